"""The compiled loop for a field policy on separate stations under exclusive events.

Under exclusive events each slot brings one arrival or one potential completion, and most potential completions find
their activity idle. This loop skips ahead to the next slot in which something happens. After it, only the stations
next to the changed queues decide again (`stations.py`), and the sums are updated by what has changed. So the time per
slot does not grow with the network. Without job streams, the trajectories are those of `general.py`.
"""

from typing import NamedTuple

import numpy as np

from baselines.evaluation.rollout import job_streams
from baselines.evaluation.rollout.job_streams import JobStreams
from baselines.evaluation.rollout.journal import Journal, date_moves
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
from baselines.evaluation.rollout.stations import (
    FAILED,
    STALE,
    Stations,
    decide,
    prepare_activities,
    refresh_weights,
    update_decisions,
)
from baselines.policy.field_policy import NO_ACTIVITY, FieldRule
from baselines.policy.paper_fields import BACKLOG, EVERYTHING
from crw_gym.checks import Array
from crw_gym.controls.parts import FIRST, LAST
from crw_gym.env.model import Model, queue_cost
from crw_gym.env.shortcuts import JOB_STREAMS
from crw_gym.jit import Index, Scratch, column, inline, kernel, scratch, short_range, with_own_scratch
from crw_gym.law.distributions import slot_rng
from crw_gym.law.moves import RUN, note
from crw_gym.law.slot import apply_event, guided_event
from crw_gym.law.state import Law

_AHEAD = 256  # the number of slots whose events are sampled at once


class Tracker(NamedTuple):
    """What the loop keeps up to date from one event to the next."""

    stations: Stations
    jobs: JobStreams | None
    exact: bool  # whether changes of the cost add up without rounding; otherwise it is computed anew after each
    lengths: Scratch  # (m,) the queue lengths before the present event
    events: Scratch  # (_AHEAD,) the events of the coming slots, numbered as in `Stations`
    journal: Journal | None = None  # only if single jobs are being followed


def make_tracker(model: Model, stations: Stations, by_job: bool) -> Tracker:
    costs, jobs = model.network.costs, None
    if by_job and JOB_STREAMS.applies_to(model):
        jobs = with_own_scratch(job_streams.make_job_streams(model))
    # Small multiples of 1/256 have so few binary digits that their sums are exact.
    exact = not callable(model.cost_function) and not (costs * 256 % 1).any() and costs.max() < 2**10
    work = scratch(len(costs)), scratch(_AHEAD)
    return Tracker(with_own_scratch(stations), jobs, bool(exact), *work)


@kernel
def run_events(
    law: Law, rule: FieldRule, state: RolloutState, tracker: Tracker, first: int, last: int, samples: Array
) -> bool:
    """Run each of n replications from slot `first` up to `last`, and write its sums to `state`.

    `samples` is (n, samples, state size), and is filled with the states at equal distances from `first` on.
    Returns False if the run was told to stop, or if the policy or the cost failed in the state `state.x`.
    """
    prepare_activities(tracker.stations, law, rule)
    for row in range(len(state.keys)):
        copy(state.states[row], state.x)
        job_streams.restart(tracker.jobs, state.keys[row, 0], first)
        for station in short_range(0, len(tracker.stations.running)):
            tracker.stations.running[station] = STALE
        for i in short_range(0, law.num_queues):
            # A queue's area counts its first length for all slots, and then each change for the slots that are left.
            tracker.lengths[i], state.area[i] = state.x[i], float(state.x[i]) * (last - first)
        if not _run_replication(law, rule, state, tracker, row, first, last, samples[row]):
            return False
    return True


@inline
def _run_replication(
    law: Law, rule: FieldRule, state: RolloutState, tracker: Tracker, row: int, first: int, last: int, samples: Array
) -> bool:
    """Run one replication, in blocks of up to `_AHEAD` slots. Slot k of the block that begins at t is slot t + k."""
    x, u, stations, m = state.x, state.u, tracker.stations, law.num_queues
    key, policy_key = state.keys[row, 0], state.keys[row, 1]
    every = (last - first) // len(samples) if len(samples) else 0
    cost, backlog = cost_and_backlog(state, x)
    total, area, arrivals, lost = state.sums[row, COST], 0.0, 0, 0
    t, taken, next_refresh = first, 0, first
    generation, stride = 0, len(u) + 1  # adding the stride makes all decisions out of date, as `Stations` explains
    backlog_bound, tolerance = -1, 0.0  # the widest tolerance for ties, which holds up to that backlog
    coupled = False  # whether some station's present decision depended on queues elsewhere
    noted, last_event = -1, 0  # the generation whose decisions are in the journal, and the event since then
    while t < last:
        if state.signals[STOP]:
            return False
        if t >= next_refresh:  # compute the weights from scratch, before rounding errors add up
            rule.field.start_tracking(x)
            refresh_weights(stations, rule, x, backlog)
            next_refresh, generation = t + MAX_RUN, generation + stride
        taken, next_sample = sample_if_due(x, samples, taken, t, first, last, every)
        k, count = 0, min(next_sample - t, _AHEAD)
        _sample_events(law, state.guide, key, t, tracker.events[:count])
        while k < count:
            if backlog > backlog_bound:
                backlog_bound, generation = 2 * backlog + m, generation + stride
                tolerance = rule.widest_tolerance(backlog_bound)
            affected = last_event if noted == generation else len(stations.station_of)
            decided, used_all_queues = _note_decisions(
                tracker.journal, law, rule, state, stations, affected, generation, backlog, tolerance
            )
            if not decided:
                return False
            date_moves(tracker.journal, t + k)
            before, noted, coupled = k, generation, coupled | used_all_queues
            k, total, event, station, activity = _skip_idle(tracker, m, k, count, generation, total, cost)
            area += float(backlog) * (k - before)
            if k == count:
                break
            if activity < NO_ACTIVITY and event >= 0:  # a potential completion, for which the station must decide
                rng = slot_rng(policy_key, t + k)
                activity, used_all_queues = decide(law, rule, x, u, station, backlog, tolerance, rng)
                if activity == FAILED:
                    return False
                if policy_key == 0:  # keep the decision, and look at the slot again
                    stations.running[Index(station)], coupled = generation + 1 + activity, coupled | used_all_queues
                    continue
                if activity != event:  # a decision with random ties holds for this slot alone
                    k, total, area = k + 1, total + cost, area + backlog
                    continue
            event = _start(u, event, activity)
            rng = job_streams.event_rng(tracker.jobs, key, t + k, event)
            arrived, dropped, charge = apply_event(law, law.extensions, x, u, event, rng)
            arrivals, lost = arrivals + arrived, lost + dropped
            cost_change, backlog_change, changed = _track_queues(state, tracker, rule, event + m, last - t - k)
            cost, backlog, last_event = cost + cost_change, backlog + backlog_change, event + m
            if changed:
                depends_on = rule.field.depends_on
                everywhere = coupled | (depends_on == EVERYTHING) | ((depends_on == BACKLOG) & (backlog_change != 0))
                generation, coupled = generation + stride * everywhere, False
                update_decisions(stations, rule, x, event + m, everywhere, backlog, tolerance, generation)
                cost = cost if tracker.exact else cost_and_backlog(state, x)[0]
                if not abs(cost) < np.inf:
                    return False
            k, total, area = k + 1, total + (cost + charge), area + backlog
        t += count
        state.signals[DONE] += count
    date_moves(tracker.journal, last)
    store_results(law, state, row, total, area, arrivals, lost)
    return True


@inline
def _start(u: Array, event: int, activity: int) -> int:
    """Return the event that takes place: an arrival as it is, or else the station's activity, which is set in u."""
    if event < 0:
        return event
    u[Index(activity)] = 1
    return activity


@inline
def _note_decisions(
    journal: Journal | None,
    law: Law,
    rule: FieldRule,
    state: RolloutState,
    stations: Stations,
    event: int,
    generation: int,
    backlog: int,
    tolerance: float,
) -> tuple[bool, bool]:
    """If there is a journal, decide now at the stations that the event affects, and note what they stop and start.

    Returns whether all could decide, and whether any of them used the queues elsewhere.
    """
    coupled, parts, members = False, rule.weight_solver.parts, rule.weight_solver.members
    if journal is not None:
        for entry in column(stations.affects, event):
            station = stations.affects.row[entry]
            activity = stations.running[station] - generation - 1
            if activity < NO_ACTIVITY:
                activity, used_all_queues = decide(
                    law, rule, state.x, state.u, station, backlog, tolerance, np.uint64(0)
                )
                if activity == FAILED:
                    return False, coupled
                stations.running[station], coupled = generation + 1 + activity, coupled | used_all_queues
            if activity == NO_ACTIVITY or not journal.log.busy[activity]:
                for k in short_range(parts[station, FIRST], parts[station, LAST]):
                    if journal.log.busy[members[k]]:
                        note(journal.log, RUN, members[k], 0, 0, 0)
                if activity != NO_ACTIVITY:
                    note(journal.log, RUN, activity, 1, 0, 0)
    return True, coupled


@inline
def _sample_events(law: Law, guide: Array, key: int, t: int, events: Array) -> None:
    """Fill the (n,) array with the events of the n slots from t on, numbered as in `Stations`."""
    rng, step = slot_rng(key, t), slot_rng(0, 1)
    for k in short_range(0, len(events)):
        events[k], rng = guided_event(law, guide, rng) + law.num_queues, rng + step


@inline
def _skip_idle(
    tracker: Tracker, m: int, k: int, count: int, generation: int, total: float, cost: float
) -> tuple[int, float, int, int, int]:
    """Pass over the slots from k on in which nothing happens, adding `cost` to `total` for each.

    Returns the slot at which it stopped, or `count`, and the new total. Then come that slot's event as `due_event`
    numbers it, its station, and the station's activity, which is below NO_ACTIVITY if the decision is out of date.
    """
    event, station, activity = 0, 0, 0
    while k < count:
        event, station = tracker.events[Index(k)] - m, tracker.stations.station_of[Index(tracker.events[Index(k)])]
        activity = tracker.stations.running[Index(station)] - generation - 1
        if activity < NO_ACTIVITY or not job_streams.nothing_happens(tracker.jobs, activity, event):
            break
        k, total = k + 1, total + cost
    return k, total, event, station, activity


@inline
def _track_queues(
    state: RolloutState, tracker: Tracker, rule: FieldRule, event: int, slots_left: int
) -> tuple[float, int, bool]:
    """Bring the areas and the field up to date after an event, whose effect counts for `slots_left` slots.

    Returns the changes of the cost and of the backlog, and whether any queue has changed.
    """
    x, lengths, touches = state.x, tracker.lengths, tracker.stations.touches
    cost, backlog, changed = 0.0, 0, False
    for entry in column(touches, event):
        i = touches.row[entry]
        if x[i] != lengths[i]:
            state.area[i] += (float(x[i]) - float(lengths[i])) * slots_left
            cost += queue_cost(state.weights, i, x[i]) - queue_cost(state.weights, i, lengths[i])
            rule.field.track(i, lengths[i], x[i])
            backlog, changed = backlog + x[i] - lengths[i], True
            lengths[i] = x[i]
    return cost, backlog, changed
