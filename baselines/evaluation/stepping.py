"""The three ways to run an agent behind one face: fused, batched from Python, and through a user's wrappers."""

from collections.abc import Sequence

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from baselines.evaluation.agent import Agent, Soloist, actor
from baselines.evaluation.rollout import Leg, Rollout, fuses
from baselines.evaluation.trace import Bar, Simulation, Trace, record, shifted, stack
from baselines.evaluation.wrapped import Setting
from crw_gym.checks import Array
from crw_gym.env.engine import Engine
from crw_gym.env.model import Model
from crw_gym.env.steps import COUNTS, SLOT
from crw_gym.law.dice import key_of


class Runs:
    """One replication per seed, run in the fastest way that the setting allows, which `kind` names.

    A wrapped environment can hold only one at a time. If `resumable`, it therefore runs a single one, whose consecutive
    batches stand for the replications. Only resumable runs can be sampled. Wrapped ones cannot `start` elsewhere.
    """

    def __init__(self, setting: Setting, seeds: Sequence[int], resumable: bool, start: ArrayLike | None = None) -> None:
        agent, model, env = setting
        self._network, self._seeds, self._resumable, self._slot = model.network, seeds, resumable, 0
        self._simulation: Simulation
        if env is not None:
            self.kind, self._simulation = "wrapped", _Wrapped(agent, env, seeds[0] if resumable else None)
        elif fuses(agent, model):
            self.kind, self._simulation = "fused", Rollout(agent, model, seeds, start)
        else:
            self.kind, self._simulation = "batched", _Batched(agent, model, seeds, resumable, start)

    def record(self, slots: int, bar: Bar, every: int = 0, warmup: int = 0) -> Trace:
        """Run each replication for `warmup + slots` more slots, with a sample each `every`."""
        simulation = self._simulation

        def turn(before: int) -> Trace:
            if warmup:
                simulation.run(warmup, 0, shifted(bar, before))
            begun = before + warmup * len(simulation.states)
            return record(simulation, self._network, start, slots, shifted(bar, begun), every)

        start = self._slot + warmup
        if not isinstance(simulation, _Wrapped):
            self._slot = start + slots
            return turn(0)
        traces = []
        for row, seed in enumerate(self._seeds):
            if not self._resumable:
                simulation.reset(seed)
            traces.append(turn(row * (warmup + slots)))
        self._slot += len(traces) * (warmup + slots)
        return stack(traces, self._resumable, simulation.interrupted)


class _Batched:
    """All replications side by side, on the vector engine."""

    def __init__(
        self, agent: Agent, model: Model, seeds: Sequence[int], keep_controls: bool, start: ArrayLike | None
    ) -> None:
        _check_spaces(agent, model)
        self._engine, self._act = Engine(model, len(seeds), keep_controls), actor(agent, len(seeds))
        self._engine.restart(
            slice(None), [key_of(seed) for seed in seeds], None if start is None else np.asarray(start)
        )
        self._seen = self._engine.observe()
        self.states, self.total = self._engine.rows.x, np.zeros(len(seeds))

    def run(self, slots: int, every: int = 0, advance_bar: Bar = lambda done: None) -> Leg:
        engine, (obs, masks), n = self._engine, self._seen, len(self.states)
        tally = _Tally(engine, self.total, slots, every)
        for t in range(slots):
            engine.load(self._act(obs.reshape(n, -1), masks.reshape(n, -1).view(np.bool_) if masks.size else None))
            tally.before(t)
            obs, masks = engine.step()
            tally.after(t)
            if t % 64 == 0:
                advance_bar(t * n)
        self._seen = obs, masks
        return tally.leg()


class _Wrapped:
    """One run through the user's wrappers. Costs are read underneath them, so they are true."""

    def __init__(self, agent: Agent, env: gym.Env, seed: int | None) -> None:
        self._env, self._act = env, Soloist(agent, env.action_space.shape)
        self._engine: Engine = env.unwrapped.engine  # type: ignore[attr-defined]
        self._masked = self._engine.mask_size and env.action_space == env.unwrapped.action_space
        self.states, self.total, self.interrupted = self._engine.rows.x, np.zeros(1), False
        if seed is not None:
            self._engine.record_controls()
            self.reset(seed)

    def reset(self, seed: int | None = None) -> None:
        self._obs, _ = self._env.reset(seed=seed)
        self._act.forget()

    def run(self, slots: int, every: int = 0, advance_bar: Bar = lambda done: None) -> Leg:
        env, clock = self._env, self._engine.rows.clock[0]
        tally, expected = _Tally(self._engine, self.total, slots, every), clock[SLOT] + slots
        masks = env.get_wrapper_attr("action_masks") if self._masked else lambda: None
        for t in range(slots):
            action = self._act(self._obs, masks())
            tally.before(t)
            self._obs, _, terminated, truncated, _ = env.step(action)
            tally.after(t)
            if terminated or truncated:  # a wrapper ended the episode
                tally.bank()
                self.reset()
            if t % 1024 == 0:
                advance_bar(t)
        self.interrupted |= bool(clock[SLOT] != expected)
        return tally.leg()


class _Tally:
    """The sums and samples of one leg, read from an engine around each step."""

    def __init__(self, engine: Engine, total: Array, slots: int, every: int) -> None:
        self._engine, self._every, (x, u, clock, *_) = engine, every, engine.rows
        self._lengths, count = x[:, : engine.model.network.num_queues], slots // every if every else 0
        self._total, self._earlier, self._areas = total, total.copy(), np.zeros(self._lengths.shape)
        self._states, self._controls = (np.zeros((len(x), count, a.shape[1]), a.dtype) for a in (x, u))
        self._counts = -clock[:, COUNTS]

    def before(self, t: int) -> None:
        if self._every and t % self._every == 0:
            self._states[:, t // self._every] = self._engine.rows.x

    def after(self, t: int) -> None:
        self._total -= self._engine.rewards
        self._areas += self._lengths
        if self._every and t % self._every == 0:
            self._controls[:, t // self._every] = self._engine.rows.u

    def bank(self) -> None:
        """Take the clock's counts, before a reset clears them."""
        self._counts += self._engine.rows.clock[:, COUNTS]

    def leg(self) -> Leg:
        self.bank()
        cost = self._total - self._earlier
        return Leg(cost, self._areas.sum(axis=1), self._counts, self._areas, self._states, self._controls)


def _check_spaces(agent: Agent, model: Model) -> None:
    own = getattr(agent, "env_model", None)
    if isinstance(own, Model) and (own.encoding, own.network.structure) != (model.encoding, model.network.structure):
        raise ValueError(
            f"The agent was made for {own.network} with {own.encoding} actions, but the environment has "
            f"another: {model.network} with {model.encoding} actions. Make the agent from this environment."
        )
