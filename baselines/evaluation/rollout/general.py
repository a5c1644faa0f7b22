"""The compiled loop that runs any policy on any network.

In its plain form it asks the policy for a control and applies the law, once in every slot. Two shortcuts pass over
slots without doing so, and change no trajectory: the transition cache, and, under exclusive events, the skipping of
events whose activity is idle. Nor is a deterministic policy asked again while the state stays the same.
"""

import numpy as np

from baselines.evaluation.rollout import transition_cache
from baselines.evaluation.rollout.state import (
    COST,
    DONE,
    MAX_RUN,
    STOP,
    RolloutState,
    copy,
    cost_and_backlog,
    sample_if_due,
    store_results,
)
from baselines.evaluation.rollout.transition_cache import TransitionCache
from baselines.policy.base import Rule
from crw_gym.checks import Array
from crw_gym.jit import inline, kernel, short_range
from crw_gym.law.admissibility import blocked
from crw_gym.law.distributions import slot_rng
from crw_gym.law.slot import apply_event, guided_event, needs_control
from crw_gym.law.state import Extensions, Law

UNKNOWN = -1  # the first entry of a sampled control that no loop has written


@kernel
def run_slots(
    law: Law,
    rule: Rule,
    state: RolloutState,
    cache: TransitionCache,
    first: int,
    last: int,
    samples: Array,
    controls: Array,
) -> bool:
    """Run each of n replications from slot `first` up to `last`, and write its sums to `state`.

    `samples` is (n, samples, state size), and is filled with the states at equal distances from `first` on. Where
    the loop knows the control in such a state, it writes that to the (n, samples, l) `controls`.
    Returns False if the run was told to stop, or if the policy or the cost failed in the state `state.x`.
    """
    x, u, areas = state.x, state.u, state.area
    every = (last - first) // samples.shape[1] if samples.shape[1] else 0
    for row in range(len(state.keys)):
        key, policy_key = state.keys[row, 0], state.keys[row, 1]
        copy(state.states[row], x)
        copy(x, state.previous)
        cost, backlog = cost_and_backlog(state, x)
        total, area, arrivals, lost = state.sums[row, COST], 0.0, 0, 0
        t, taken = first, 0
        cached, decided = 0, False  # the number of x in the cache, or 0; and whether u is the control for x
        while t < last:
            if state.signals[STOP]:
                return False
            taken, next_sample = sample_if_due(x, samples[row], taken, t, first, last, every)
            before, limit = t, min(next_sample, t + MAX_RUN)
            if cached:
                cached, t, total, area, arrived = transition_cache.follow(
                    law, cache, cached, key, t, limit, total, area
                )
                cost, backlog = transition_cache.load(cache, cached, x)
                arrivals, decided = arrivals + arrived, False
            elif state.skips_idle_events:
                while t < limit and _finds_idle(law, x, u, decided, guided_event(law, state.guide, slot_rng(key, t))):
                    t, total, area = t + 1, total + cost, area + backlog
                _add_area(areas, x, t - before)
            if t < limit:  # one slot by the policy and the law
                rng = slot_rng(key, t)
                event = guided_event(law, state.guide, rng) if law.exclusive else 0
                if needs_control(law.extensions, event) and not decided:
                    if not rule.decide(law, x, slot_rng(policy_key, t), u):
                        return False
                    decided = policy_key == 0  # a randomised policy decides anew in every slot
                if event >= 0 and taken > 0 and t == first + (taken - 1) * every:
                    copy(u, controls[row, taken - 1])
                arrived, dropped, charge = apply_event(law, law.extensions, x, u, event, rng)
                if _has_changed(law, law.extensions, state, event):
                    (cost, backlog), decided = cost_and_backlog(state, x), False
                if not abs(cost) < np.inf:
                    return False
                t, total, area = t + 1, total + (cost + charge), area + backlog
                arrivals, lost = arrivals + arrived, lost + dropped
                _add_area(areas, x, 1)
                cached = transition_cache.record(law, cache, cached, rng, arrived, x, cost, areas)
            transition_cache.count_slots(cache, t - before)
            state.signals[DONE] += t - before
        transition_cache.flush_visits(cache, areas)
        store_results(law, state, row, total, area, arrivals, lost)
    return True


@inline
def _add_area(areas: Array, x: Array, slots: int) -> None:
    for i in short_range(0, len(areas)):
        areas[i] += slots * x[i]


@inline
def _has_changed(law: Law, extensions: Extensions | None, state: RolloutState, event: int) -> bool:
    """Whether the slot with this event may have changed the state. If not, a deterministic control still holds."""
    if extensions is None:
        return not (state.skips_idle_events and event >= 0 and not state.u[event])
    # The event of an idle server in a pool does nothing, and so does an abandonment where few packets wait.
    changed = not law.exclusive
    for i in short_range(0, len(state.x) * law.exclusive):
        changed |= state.x[i] != state.previous[i]
        state.previous[i] = state.x[i]
    return changed


@inline
def _needs_server(extensions: Extensions | None, event: int, num_activities: int) -> bool:
    """Whether nothing at all happens in a slot with this event, unless the event's activity is running."""
    if extensions is None:
        return event >= 0
    return 0 <= event < num_activities and extensions.dispatcher[event] < 0 and len(extensions.modes.moving) == 0


@inline
def _finds_idle(law: Law, x: Array, u: Array, decided: bool, event: int) -> bool:
    """Whether the event is sure to change nothing: u does not run its activity, or no admissible control could."""
    return _needs_server(law.extensions, event, len(u)) and (u[event] == 0 if decided else blocked(law, x, event))


@kernel
def decide_samples(
    law: Law, rule: Rule, policy_keys: Array, first: int, every: int, samples: Array, controls: Array
) -> bool:
    """Fill the (n, samples, l) `controls` with the policy's decisions in the (n, samples, state size) `samples`.

    The loops skip the decisions that do not matter, so a sampled slot may still have an UNKNOWN control. `policy_keys`
    are the (n,) keys of a randomised policy's streams, or 0. Returns False if the policy failed.
    """
    for row in range(len(samples)):
        for k in range(samples.shape[1]):
            if controls[row, k, 0] != UNKNOWN:
                continue
            same = k > 0 and policy_keys[row] == 0  # a deterministic policy repeats its control in the same state
            for i in range(samples.shape[2] * same):
                same &= samples[row, k, i] == samples[row, k - 1, i]
            rng = slot_rng(policy_keys[row], first + k * every)
            if same:
                copy(controls[row, k - 1], controls[row, k])
            elif not rule.decide(law, samples[row, k], rng, controls[row, k]):
                return False
    return True
