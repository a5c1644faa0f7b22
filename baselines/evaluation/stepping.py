"""One interface to the three ways of running an agent.

A "fused" run compiles one of our policies together with the transition law (`rollout/`). A "batched" run calls any
agent from Python on the observations of all replications at once. A "wrapped" run steps a user's own stack of wrappers
(`wrappers/`). `runs_for` chooses among them, and each gives a `Trace`.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from baselines.evaluation.agent import Actor, Agent
from baselines.evaluation.rollout import Rollout, Segment, fuses
from baselines.evaluation.setting import Setting
from baselines.evaluation.trace import Progress, Simulation, Trace, join_traces, record_trace, shifted
from baselines.evaluation.wrappers.replications import WrappedReplications
from baselines.evaluation.wrappers.stack import Stack, borrowed
from crw_gym.env.engine import Engine
from crw_gym.env.model import Model
from crw_gym.env.steps import COUNTS
from crw_gym.law.distributions import key_of


def kind_of_run(setting: Setting) -> str:
    """Returns the fastest way to run that the setting allows: "fused", "batched" or "wrapped"."""
    if setting.stack is not None:
        return "wrapped"
    return "fused" if fuses(setting.agent, setting.model) else "batched"


@contextlib.contextmanager
def runs_for(
    setting: Setting, seeds: Sequence[int], resumable: bool, start: ArrayLike | None = None
) -> Iterator["Runs | WrappedRuns"]:
    """Sets up one replication per seed, for the duration of a `with` block.

    Only `resumable` runs can be recorded more than once, or have their states sampled. `start` replaces the network's
    initial queue lengths, except in a wrapped run.
    """
    agent, model = setting.agent, setting.model
    if setting.stack is not None:
        with borrowed(setting.stack, keep_controls=resumable) as wrappers:
            yield WrappedRuns(setting, wrappers, seeds, resumable)
    elif fuses(agent, model):
        yield Runs(model, Rollout(agent, model, seeds, start))
    else:
        yield Runs(model, Batched(agent, model, seeds, resumable, start))


class Runs:
    """Replications that run side by side. Each call of `record` continues where the last one ended."""

    def __init__(self, model: Model, simulation: Simulation) -> None:
        self._network, self._simulation, self._slot = model.network, simulation, 0

    def record(self, slots: int, report_progress: Progress, every: int = 0, warmup: int = 0) -> Trace:
        """Run each replication for `warmup + slots` more slots, and sample one slot in `every` after the warm-up."""
        if warmup:
            self._simulation.run(warmup, 0, report_progress)
        start, self._slot = self._slot + warmup, self._slot + warmup + slots
        report_progress = shifted(report_progress, warmup * len(self._simulation.states))
        return record_trace(self._simulation, self._network, start, slots, report_progress, every)

    def run_on(self, slots: int) -> None:
        """Run each replication for that many more slots, and keep no trace of them."""
        self._simulation.run(slots)
        self._slot += slots


class WrappedRuns:
    """Replications that take turns in a stack of wrappers, as many at a time as it has environments."""

    def __init__(self, setting: Setting, wrappers: Stack, seeds: Sequence[int], resumable: bool) -> None:
        self._setting, self._wrappers, self._resumable = setting, wrappers, resumable
        self._seeds = [seeds[first : first + wrappers.size] for first in range(0, len(seeds), wrappers.size)]
        self._suspended: dict[int, tuple[WrappedReplications, Runs]] = {}
        wrappers.use_statistics(setting.statistics)

    def start(self, first: int, seeds: Sequence[int]) -> WrappedReplications:
        """Starts the group of replications whose first has this number."""
        return WrappedReplications(self._setting.agent, self._setting.model, self._wrappers, seeds)

    def record(self, slots: int, report_progress: Progress, every: int = 0, warmup: int = 0) -> Trace:
        """Runs each group of replications in turn, as `Runs.record` does, and returns one trace of them all."""
        traces, interrupted = [], False
        for turn, seeds in enumerate(self._seeds):
            if turn in self._suspended:
                replications, runs = self._suspended[turn]
                replications.resume()
            else:
                replications = self.start(turn * self._wrappers.size, seeds)
                runs = Runs(self._setting.model, replications)
            done = turn * self._wrappers.size * (warmup + slots)
            traces.append(runs.record(slots, shifted(report_progress, done), every, warmup))
            interrupted |= replications.interrupted
            if self._resumable:
                replications.suspend()
                self._suspended[turn] = replications, runs
        return join_traces(traces, interrupted)

    def run_on(self, slots: int) -> None:
        """Runs each replication for that many more slots, and keeps no trace of them."""
        self.record(slots, lambda done: None)


class Batched:
    """A `Simulation` that steps all replications on the vector engine, and asks the agent once per slot."""

    def __init__(
        self, agent: Agent, model: Model, seeds: Sequence[int], keep_controls: bool, start: ArrayLike | None
    ) -> None:
        check_spaces(agent, model)
        self._engine, self._act = Engine(model, len(seeds), keep_controls), Actor(agent, len(seeds))
        lengths = None if start is None else np.asarray(start)
        self._engine.restart(slice(None), [key_of(seed) for seed in seeds], lengths)
        self._observed = self._engine.observe()
        self.states, self.total = self._engine.rows.x, np.zeros(len(seeds))

    def run(self, slots: int, every: int = 0, report_progress: Progress = lambda done: None) -> Segment:
        engine, (obs, masks), n = self._engine, self._observed, len(self.states)
        x, u, clock, *_ = engine.rows  # the engine updates these in place
        lengths, samples = x[:, : engine.model.network.num_queues], slots // every if every else 0
        states, controls = (np.zeros((n, samples, array.shape[1]), array.dtype) for array in (x, u))
        total_before, counts_before = self.total.copy(), clock[:, COUNTS].copy()
        areas = np.zeros(lengths.shape)
        for t in range(slots):
            engine.load(self._act(obs.reshape(n, -1), masks.reshape(n, -1).view(np.bool_) if masks.size else None))
            if is_sampled := every and t % every == 0:
                states[:, t // every] = x
            obs, masks = engine.step()
            self.total -= engine.rewards
            areas += lengths
            if is_sampled:
                controls[:, t // every] = u
            if t % 64 == 0:
                report_progress(t * n)
        self._observed = obs, masks
        cost, counts = self.total - total_before, clock[:, COUNTS] - counts_before
        return Segment(cost, areas.sum(axis=1), counts, areas, states, controls)


def check_spaces(agent: Agent, model: Model) -> None:
    """Refuses one of our policies if it was made for another network or another encoding of the actions."""
    own = getattr(agent, "env_model", None)
    if isinstance(own, Model) and (own.encoding, own.network.structure) != (model.encoding, model.network.structure):
        raise ValueError(
            f"The agent was made for {own.network} with {own.encoding} actions, but the environment has "
            f"another: {model.network} with {model.encoding} actions. Make the agent from this environment."
        )
