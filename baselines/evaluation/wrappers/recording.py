"""Recording the slots that run underneath a chain of wrappers, in the process where that chain lives."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from baselines.environments.layers import (
    SB3_VEC_ENV,
    Layer,
    default_time_limit,
    is_container,
    is_instance,
    layers_of,
)
from baselines.evaluation.transforms import Statistics, Transform
from baselines.evaluation.wrappers.known import role_of
from baselines.evaluation.wrappers.snapshot import Snapshot
from crw_gym import CRWVectorEnv
from crw_gym.checks import Array
from crw_gym.env.base import NetworkEnv
from crw_gym.env.engine import Engine

_NEVER = 2**62


class Slots(NamedTuple):
    """T consecutive slots of one environment."""

    before: Array  # (T, state size) the state at the start of each slot
    after: Array  # (T, state size) and at its end
    controls: Array  # (T, l) the controls that ran, if the engine keeps them
    clock_before: Array  # (T, clock size) the engine's clock, with its counts
    clock_after: Array  # (T, clock size)
    rewards: Array  # (T,) the true ones


class Recorder:
    """While it is open, a chain of wrappers is ready for evaluation, and every slot underneath it is recorded.

    The time limit of `gym.make` is lifted, running statistics are frozen, and SB3's monitors write no files. `close`
    puts everything back. If the chain ends in a container, each of its environments needs a recorder of its own.
    """

    def __init__(self, env: Layer, keep_controls: bool) -> None:
        self._env, self._keep_controls = env, keep_controls
        self._initial = self._snapshot(generators=True)
        self._saved: dict[int, Snapshot] = {}
        self._engine: Engine | None = None
        self._model = self._first_model = getattr(layers_of(env)[-1], "model", None)
        self._steps: list[tuple[Array, ...]] = []
        self._error: Exception | None = None
        self._replaced = False
        self.follow()

    def _snapshot(self, generators: bool) -> Snapshot:
        layers = layers_of(self._env)
        inside = vars(layers[-1]).get("envs", ()) if is_container(layers[-1]) else ()
        return Snapshot(layers, inside, generators)

    def unrestorable(self) -> list[str]:
        """The attributes of the user's own wrappers that `close` cannot put back."""
        omitted = [(layer, name) for layer, name in self._initial.omitted if name != "results_writer"]
        return [f"{type(layer).__name__}.{name}" for layer, name in omitted if not role_of(layer)]

    def follow(self) -> None:
        """Record the environment that is now underneath, as a wrapper may have replaced it or its network."""
        layers = layers_of(self._env)
        base = layers[-1]
        if isinstance(base, NetworkEnv):
            if base.engine is self._engine and base.model is self._model:
                return
            self._attach(base.engine)
        for layer in layers:
            _prepare(layer)
        if limit := default_time_limit(layers):
            limit._max_episode_steps = _NEVER

    def _attach(self, engine: Engine) -> None:
        first = self._first_model
        assert first is not None
        sizes = [(one.state_size, one.network.num_queues, one.network.num_activities) for one in (first, engine.model)]
        if sizes[0] != sizes[1]:
            raise ValueError(
                f"A wrapper replaced {first.network} by a network of another size, {engine.model.network}. Their "
                "results cannot be averaged. Evaluate on each network in turn."
            )
        self._detach()
        self._engine, self._model = engine, engine.model
        self._replaced |= engine.model is not first
        if self._keep_controls:
            engine.record_controls()
        vars(engine)["step"] = self._step_engine  # it hides the method, so an ordinary step pays nothing for this

    def _detach(self) -> None:
        if self._engine:
            vars(self._engine).pop("step", None)

    def _step_engine(self, paused: Array | None = None) -> tuple[Array, Array]:
        engine = self._engine
        assert engine is not None
        if paused is not None and paused.all():
            return Engine.step(engine, paused)
        rows = engine.rows
        x, clock = rows.x.copy(), rows.clock.copy()
        result = Engine.step(engine, paused)
        self._steps.append((x, rows.x.copy(), rows.u.copy(), clock, rows.clock.copy(), engine.rewards.copy()))
        return result

    def intercept(self, in_worker: bool) -> None:
        """For an environment that a container steps: `follow` after each of its steps and resets.

        An exception would end a worker process. So there it is kept for `collect`, and the call gets a valid result.
        """
        env = self._env

        def guarded(method: Callable[..., Any], *rest: object) -> Callable[..., Any]:
            def call(*args: object, **keywords: object) -> object:
                try:
                    result = method(*args, **keywords)
                    self.follow()
                except Exception as error:
                    if not in_worker:
                        raise
                    self._error = self._error or error
                    return env.observation_space.sample(), *rest, {}
                return result

            return call

        env.step, env.reset = guarded(env.step, 0.0, False, False), guarded(env.reset)

    def collect(self) -> list[Slots]:
        """The slots since the last call, for each row of the engine. Without an engine the list is empty."""
        if self._error:
            raise self._error
        if (engine := self._engine) is None:
            return []
        rows, steps, self._steps = engine.rows, self._steps, []
        shapes = (rows.x, rows.x, rows.u, rows.clock, rows.clock, engine.rewards)
        columns = [np.array(column) for column in zip(*steps, strict=True)] or [part[None][:0] for part in shapes]
        moved = (columns[3] != columns[4]).any(axis=2)  # a row that is being reset keeps its clock
        return [Slots(*(column[moved[:, row], row] for column in columns)) for row in range(engine.size)]

    def has_replaced_the_environment(self) -> bool:
        return self._replaced

    def observe(self) -> list[Array]:
        """The observation that each row would give without any wrapper."""
        return list(self._engine.observe()[0]) if self._engine else []

    def use_statistics(self, transforms: Sequence[Transform]) -> None:
        """Let the wrappers that normalise observations do so with the statistics of these transforms."""
        for layer in layers_of(self._env):
            for name, function, _ in transforms:
                if isinstance(function, Statistics) and role_of(layer) == name and vars(layer).get("norm_obs", True):
                    layer.__dict__.update(function.attributes)

    def save(self, key: int) -> None:
        """Keep the present state, so that this replication can go on after others have used the environment."""
        self._saved[key] = self._snapshot(generators=False)

    def load(self, key: int) -> None:
        self._saved.pop(key).restore()
        if self._engine:
            vars(self._engine)["step"] = self._step_engine
        self.follow()

    def close(self) -> None:
        self._detach()
        self._initial.restore()


def _prepare(layer: Layer) -> None:
    if hasattr(type(layer), "update_running_mean"):
        layer.update_running_mean = False
    if is_instance(layer, SB3_VEC_ENV, "VecNormalize"):
        layer.training = False
    if "results_writer" in vars(layer):  # SB3's monitors
        layer.results_writer, layer.allow_early_resets = None, True
    if isinstance(layer, CRWVectorEnv):
        layer._limit = _NEVER


_recorders: dict[int, Recorder] = {}  # by the id of their environment, so that a worker finds its own again


def open_recorder(env: Layer, keep_controls: bool, in_worker: bool) -> None:
    """For one of a container's environments."""
    recorder = _recorders[id(env)] = Recorder(env, keep_controls)
    recorder.intercept(in_worker)


def call_recorder(env: Layer, method: Callable[..., object], *args: object) -> object:
    return method(_recorders[id(env)], *args)


def close_recorder(env: Layer) -> None:
    if recorder := _recorders.pop(id(env), None):
        recorder.close()
