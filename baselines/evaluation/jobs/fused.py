"""Compiled rollouts of our own policies that keep a journal.

A rollout of `evaluate` puts a decision off until it matters to the law. The start of a service ends a wait, so these
rollouts decide as soon as the state has changed. They take the same shortcuts, and have the same trajectories.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from baselines.evaluation.jobs.cohort import Cohort
from baselines.evaluation.rollout import journal as journals
from baselines.evaluation.rollout import transition_cache
from baselines.evaluation.rollout.event_skipping import Tracker, run_events
from baselines.evaluation.rollout.fused import Rollout, RolloutThread
from baselines.evaluation.rollout.journal import date_moves, has_undated_moves, make_journal, note_control
from baselines.evaluation.rollout.state import (
    AREA,
    COST,
    DONE,
    STOP,
    RolloutState,
    copy,
    cost_and_backlog,
    store_results,
)
from baselines.evaluation.rollout.transition_cache import TransitionCache, make_transition_cache
from baselines.policy.base import Policy, Rule
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.jit import bind, inline, kernel, pack, short_range
from crw_gym.law.distributions import slot_rng
from crw_gym.law.slot import advance
from crw_gym.law.state import Law


class WatchedRollout(Rollout):
    """A `Rollout` whose jobs the cohort follows. It samples no states, and of the areas it sums only the backlog's.

    A replication stands still once the cohort is done with it.

    `is_spoilt` tells whether slots had to be run again, because a user's function was wrong when compiled. The cohort
    has then followed wrong moves, and the whole run must be repeated.
    """

    def __init__(self, policy: Policy, model: Model, seeds: Sequence[int], cohort: Cohort) -> None:
        self.cohort, self.is_spoilt = cohort, False
        super().__init__(policy, model, seeds)

    def new_thread(self, rule: Rule, rows: slice) -> RolloutThread:
        return _WatchedThread(self, rule, rows)


class _WatchedThread(RolloutThread):
    """Runs one replication at a time until the journal is full, and then lets the cohort read it."""

    def __init__(self, rollout: WatchedRollout, rule: Rule, rows: slice) -> None:
        super().__init__(rollout, rule, rows)
        self._rollout, model, state = rollout, rollout.model, self.state
        # Under the other laws, two stations may serve the same packet. Random ties need a decision in every slot.
        is_simple = model.law_name == "buffered" and not rollout.policy.randomised
        self._by_station = isinstance(self.unpacked_workspace, Tracker) and is_simple
        if not self._by_station and isinstance(self.unpacked_workspace, Tracker):
            self.unpacked_workspace = make_transition_cache(model, not rollout.policy.randomised)
        cache = self.unpacked_workspace
        self._journal = make_journal(model, cache.successor.size if isinstance(cache, TransitionCache) else 0)
        self._use(cache)
        self._readers = rollout.cohort.readers(self._journal)[rows]
        law = model.law()._replace(log=self._journal.log)
        self.law, self._counts = pack(law), law.extensions.counters.counts if law.extensions else np.zeros(0)
        # A kernel gets one replication at a time, as a view of its row in each array.
        self._single_rows = [
            pack(state._replace(keys=keys, states=states, sums=sums, areas=areas))
            for keys, states, sums, areas in zip(*(array[:, None] for array in state[:4]), strict=True)
        ]

    def _use(self, workspace: Tracker | TransitionCache) -> None:
        self.unpacked_workspace = workspace._replace(journal=self._journal)
        self.workspace = pack(self.unpacked_workspace)

    def clear(self, rollout: Rollout) -> None:
        self._rollout.is_spoilt = True
        self._forget_transitions()

    def _forget_transitions(self) -> None:
        if isinstance(self.unpacked_workspace, TransitionCache):
            self._use(make_transition_cache(self._rollout.model, not self._rollout.policy.randomised))
        journals.clear(self._journal)

    def job(self, first: int, last: int, samples: Array, controls: Array) -> Callable[[], bool]:
        no_samples, step, cohort = samples[:1], self._journal.slots, self._rollout.cohort
        loop: Callable[..., bool] = run_events if self._by_station else _run_slots
        loop = bind(loop, self.law, self.rule, self._single_rows[0], self.workspace, first, last, no_samples)
        self.state.signals[:] = self._counts[:] = 0

        def work() -> bool:
            for k, (row, sums) in enumerate(zip(self._single_rows, self.state.sums[:, AREA:], strict=True)):
                number, totals = self.rows.start + k, 0.0  # each call of the loop starts its sums anew
                for begin in () if cohort.is_done[number] else range(first, last, step):
                    self._journal.log.busy[:] = cohort.serving(number)
                    if not loop(self.law, self.rule, row, self.workspace, begin, min(begin + step, last), no_samples):
                        return False
                    totals = totals + sums
                    self._read_journal(k)
                sums[:] = totals
            return True

        return work

    def _read_journal(self, k: int) -> None:
        if not self._rollout.is_spoilt:
            self._readers[k]()
        cache = self.unpacked_workspace
        journals.clear(self._journal, isinstance(cache, TransitionCache) and transition_cache.is_in_use(cache))
        if journals.is_crowded(self._journal):
            self._forget_transitions()


@kernel
def _run_slots(
    law: Law, rule: Rule, state: RolloutState, cache: TransitionCache, first: int, last: int, samples: Array
) -> bool:
    """Run one replication from slot `first` up to `last`, as `general.run_slots` does, and keep the cache's journal.

    The moves of a transition are those of the law, followed by the change to the control of the next state.
    """
    x, u, key, policy_key = state.x, state.u, state.keys[0, 0], state.keys[0, 1]
    journal: Any = cache.journal  # it is not None here
    copy(state.states[0], x)
    cost, backlog = cost_and_backlog(state, x)
    t, total, area, arrivals, lost = first, state.sums[0, COST], 0.0, 0, 0
    changed, followed = True, False  # whether x is new, and whether the cache led to it
    cached, rng, arrived = 0, np.uint64(0), 0  # the number in the cache of the state before x, and what led on from it
    while True:
        decides = changed or policy_key != 0
        if decides and not rule.decide(law, x, slot_rng(policy_key, t), u):
            return False
        if followed:  # the cached moves have started this control already
            copy(u, journal.log.busy)
        if decides or has_undated_moves(journal):
            note_control(journal, u)
        cached = transition_cache.record(law, cache, cached, rng, arrived, x, cost, state.area)
        date_moves(journal, t)
        if t == last:
            break
        before = t
        if cached and not followed:
            cached, t, total, area, arrived = transition_cache.follow(law, cache, cached, key, t, last, total, area)
            cost, backlog = transition_cache.load(cache, cached, x)
            arrivals += arrived
        followed = t > before
        if followed:
            cached, changed = 0, True
            continue
        rng = slot_rng(key, t)
        copy(x, state.previous)
        arrived, dropped, charge = advance(law, x, u, rng)
        changed = _differ(x, state.previous)
        if changed:
            cost, backlog = cost_and_backlog(state, x)
        if not abs(cost) < np.inf or state.signals[STOP]:
            return False
        t, total, area, arrivals, lost = (
            t + 1,
            total + (cost + charge),
            area + backlog,
            arrivals + arrived,
            lost + dropped,
        )
    transition_cache.count_slots(cache, last - first)
    transition_cache.flush_visits(cache, state.area)
    state.signals[DONE] += last - first
    store_results(law, state, 0, total, area, arrivals, lost)
    return not state.signals[STOP]


@inline
def _differ(one: Array, other: Array) -> bool:
    different = False
    for i in short_range(0, len(one)):
        different |= one[i] != other[i]
    return different
