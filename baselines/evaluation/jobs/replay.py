"""Journals for agents that are called from Python, and for wrapped environments.

These runs keep the state and the control of each slot. The random numbers depend on the seed and the slot alone, so
the law makes the same moves when it is given that slot again, and this time it notes them.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from baselines.evaluation.jobs.cohort import Cohort
from baselines.evaluation.rollout import Segment
from baselines.evaluation.rollout import journal as journals
from baselines.evaluation.rollout.journal import Journal, date_moves, make_journal, note_control
from baselines.evaluation.setting import Setting
from baselines.evaluation.stepping import Batched, WrappedRuns
from baselines.evaluation.trace import Progress, shifted
from baselines.evaluation.wrappers.recording import Slots
from baselines.evaluation.wrappers.replications import WrappedReplications
from baselines.evaluation.wrappers.stack import Stack
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.env.steps import KEY, SLOT
from crw_gym.jit import kernel, pack
from crw_gym.law.distributions import key_of, slot_rng
from crw_gym.law.slot import advance
from crw_gym.law.state import Law

_ENTRIES = 2**20  # about as many numbers of states and controls are kept at a time


class _Replayer:
    """Replays slots that have been run, and lets the cohort follow their moves."""

    def __init__(self, model: Model, cohort: Cohort) -> None:
        self.cohort, self._journal = cohort, make_journal(model)
        self._arguments = pack(model.law()._replace(log=self._journal.log)), pack(self._journal)
        self._readers = cohort.readers(self._journal)

    def replay(self, row: int, time: int, before: Array, controls: Array, clocks: Array, after: Array) -> None:
        """Replay T slots of one replication, of which the first begins at `time`.

        The states `before` and `after` them are (T, state size), and the `controls` are (T, l). Each row of `clocks`
        begins as an engine's does, with the KEY of the episode and the SLOT within it.
        """
        for first in range(0, len(before), self._journal.slots):
            part = slice(first, first + self._journal.slots)
            states = before[part].copy()
            self._journal.log.busy[:] = self.cohort.serving(row)
            _replay(*self._arguments, time + first, states, controls[part].copy(), clocks[part].copy())
            if not np.array_equal(states, after[part]):
                raise ValueError(
                    "A wrapper replaced the network by another, or changed its load. The times of their jobs cannot "
                    "be mixed. Measure them on each network in turn."
                )
            self._readers[row]()
            journals.clear(self._journal)


@kernel
def _replay(law: Law, journal: Journal, time: int, states: Array, controls: Array, clocks: Array) -> None:
    """Advance each of the states by its slot, in place."""
    for t in range(len(states)):
        note_control(journal, controls[t])
        date_moves(journal, time + t)
        advance(law, states[t], controls[t], slot_rng(clocks[t, KEY], clocks[t, SLOT]))
    date_moves(journal, time + len(states))


class WatchedBatch:
    """A `Simulation` of an agent that gets batches of observations, whose jobs the cohort follows."""

    def __init__(self, setting: Setting, seeds: Sequence[int], cohort: Cohort) -> None:
        model = setting.model
        self._batch, self._replayer = Batched(setting.agent, model, seeds, True, None), _Replayer(model, cohort)
        self._keys, self._slot = list(map(key_of, seeds)), 0
        self._step = max(_ENTRIES // (len(seeds) * (model.state_size + model.network.num_activities)), 1)
        self.states, self.total = self._batch.states, self._batch.total

    def run(self, slots: int, every: int = 0, report_progress: Progress = lambda done: None) -> Segment:
        """Run that many more slots. No states are sampled."""
        sums: list[Array] = [np.zeros(())] * 4
        for done in range(0, slots, self._step):
            count = min(self._step, slots - done)
            segment = self._batch.run(count, 1, shifted(report_progress, done * len(self._keys)))
            clocks = np.zeros((count, 2), np.int64)
            for row, (before, controls) in enumerate(zip(segment.states, segment.controls, strict=True)):
                clocks[:, KEY], clocks[:, SLOT] = self._keys[row], self._slot + np.arange(count)
                after = np.vstack([before[1:], self.states[row]])
                self._replayer.replay(row, self._slot, before, controls, clocks, after)
            sums, self._slot = [total + part for total, part in zip(sums, segment, strict=False)], self._slot + count
        cost, area, counts, areas = sums
        return Segment(cost, area, counts, areas, segment.states[:, :0].copy(), segment.controls[:, :0].copy())


class WatchedWrappedRuns(WrappedRuns):
    """Replications in a stack of wrappers, whose jobs the cohort follows."""

    def __init__(self, setting: Setting, wrappers: Stack, seeds: Sequence[int], cohort: Cohort) -> None:
        super().__init__(setting, wrappers, seeds, resumable=True)
        self._replayer = _Replayer(setting.model, cohort)

    def start(self, first: int, seeds: Sequence[int]) -> WrappedReplications:
        return _WatchedReplications(self._setting, self._wrappers, seeds, self._replayer, first)


class _WatchedReplications(WrappedReplications):
    def __init__(self, setting: Setting, stack: Stack, seeds: Sequence[int], replayer: _Replayer, first: int) -> None:
        super().__init__(setting.agent, setting.model, stack, seeds)
        self._replayer, self._first, self._time = replayer, first, 0

    def next_slots(self, count: int) -> list[Slots]:
        rows = super().next_slots(count)
        for row, slots in enumerate(rows):
            self._follow(row, slots)
        self._time += count
        return rows

    def _follow(self, row: int, slots: Slots) -> None:
        """Replay the slots. Where a wrapper has changed the queues between two of them, the jobs start over."""
        m = self._model.network.num_queues
        jumps = (slots.before != np.vstack([self.states[row], slots.after[:-1]]))[:, :m].any(axis=1)
        for begin, end in pairwise(np.unique([0, *np.flatnonzero(jumps), len(jumps)]).tolist()):
            if jumps[begin]:
                self._replayer.cohort.start_over(self._first + row, slots.before[begin])
            recorded = (array[begin:end] for array in (slots.before, slots.controls, slots.clock_before, slots.after))
            self._replayer.replay(self._first + row, self._time + begin, *recorded)
