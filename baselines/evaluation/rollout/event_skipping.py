"""The fused loop for separate stations under exclusive events, whose time per slot does not grow with the network.

A slot touches one activity, and mostly finds it idle. So the loop hops to the next slot in which something happens,
only the stations around that decide again, and all sums are kept up to date by their changes.
"""

from typing import NamedTuple

import numpy as np

from baselines.evaluation.rollout.job_streams import JobStreams, luck_of, make_job_streams, passes, restart
from baselines.evaluation.rollout.state import COST, DONE, STOP, STRETCH, RolloutState, copy, hand_in, measure
from baselines.evaluation.rollout.stations import FAILED, STALE, Stations, decide, glance, is_eager
from baselines.policy.field_policy import FieldRule
from baselines.policy.paper_fields import BACKLOG, EVERYTHING
from crw_gym.checks import Array
from crw_gym.env.model import Model, queue_cost
from crw_gym.jit import Index, Scratch, column, inline, kernel, scratch, short_range, with_own_scratch
from crw_gym.law.slot import apply_event, due_events_ahead
from crw_gym.law.state import Law

_AHEAD = 256  # events that are rolled at once


class Ledger(NamedTuple):
    stations: Stations
    jobs: JobStreams | None
    exact: bool  # whether changes of the cost add up without rounding
    seen: Scratch  # (m,) the lengths that have been booked
    since: Scratch  # (m,) and from which slot on
    events: Scratch  # of the slots ahead, numbered as in `Stations`
    shares: Scratch  # and their random numbers


def make_ledger(model: Model, stations: Stations, by_job: bool) -> Ledger:
    costs, jobs = model.network.costs, with_own_scratch(make_job_streams(model)) if by_job else None
    exact = not callable(model.cost_function) and not (costs * 256 % 1).any() and costs.max() < 2**10
    work = scratch(len(costs)), scratch(len(costs)), scratch(_AHEAD), scratch(_AHEAD, np.float64)
    return Ledger(with_own_scratch(stations), jobs, bool(exact), *work)


@inline
def _book(walker: RolloutState, ledger: Ledger, rule: FieldRule, change: int, t: int) -> tuple[float, int, bool]:
    """Note what an event did to its queues. Returns the change of the cost and the backlog, and if there was any."""
    x, seen, touches, price, backlog, changed = walker.x, ledger.seen, ledger.stations.touches, 0.0, 0, False
    for entry in column(touches, change):
        i = touches.row[entry]
        if x[i] != seen[i]:
            walker.area[i] += seen[i] * (t - ledger.since[i])
            price += queue_cost(walker.weights, i, x[i]) - queue_cost(walker.weights, i, seen[i])
            rule.field.track(i, seen[i], x[i])
            backlog, changed = backlog + x[i] - seen[i], True
            seen[i], ledger.since[i] = x[i], t
    return price, backlog, changed


@kernel
def hop(law: Law, rule: FieldRule, walker: RolloutState, ledger: Ledger, first: int, last: int, samples: Array) -> bool:
    """As `walk`."""
    x, u, events, stations, m = walker.x, walker.u, ledger.events, ledger.stations, law.num_queues
    running, eager, reach, span = stations.running, is_eager(stations, rule), rule.field.reach, len(u) + 1
    every, era = (last - first) // samples.shape[1] if samples.shape[1] else 0, 0
    for part in short_range(0, len(running)):
        running[part] = STALE
    for row in range(len(walker.keys)):
        key, t, taken, fresh, roof, widest, coupled = walker.keys[row, 0], first, 0, first, -1, 0.0, False
        copy(walker.states[row], x)
        restart(ledger.jobs, key, first)
        for i in short_range(0, m):
            ledger.seen[i], ledger.since[i] = x[i], first
        price, backlog = measure(walker, x)
        total, area, arrivals, lost = walker.sums[row, COST], 0.0, 0, 0
        while t < last:
            if t >= fresh:  # before rounding can add up
                rule.field.start_tracking(x)
                for i in short_range(0, m * eager):
                    stations.mu[i] = rule.field.weight(x, i, backlog)
                fresh, era = t + STRETCH, era + span
            if walker.signals[STOP]:
                return False
            if taken < samples.shape[1] and t == first + taken * every:
                copy(x, samples[row, taken])
                taken += 1
            k, count = 0, min((first + taken * every if taken < samples.shape[1] else last) - t, _AHEAD)
            due_events_ahead(law, key, t, ledger.shares, events[:count])
            while k < count:
                if backlog > roof:
                    roof, widest, era = 2 * backlog + m, rule.widest_tolerance(2 * backlog + m), era + span
                begin, event, choice, part = k, 0, 0, 0
                while k < count:
                    event, part = events[Index(k)] - m, stations.part_of[Index(events[Index(k)])]
                    choice = running[Index(part)] - era - 1
                    if choice < -1 or not passes(ledger.jobs, choice, event):
                        break
                    k, total = k + 1, total + price
                area += float(backlog) * (k - begin)
                if k == count:
                    break
                if event >= 0:
                    if choice < -1:
                        choice, widely = decide(law, rule, x, u, part, backlog, widest)
                        if choice == FAILED:
                            return False
                        running[Index(part)], coupled = era + 1 + choice, coupled | widely
                        continue
                    event, u[Index(choice)] = choice, 1
                arrived, dropped, charge = apply_event(
                    law, law.extensions, x, u, event, luck_of(ledger.jobs, key, t + k, event)
                )
                dearer, extensions, changed = _book(walker, ledger, rule, event + m, t + k)
                arrivals, lost, price, backlog = (
                    arrivals + arrived,
                    lost + dropped,
                    price + dearer,
                    backlog + extensions,
                )
                if changed:
                    change = event + m
                    if coupled | (reach == EVERYTHING) | ((reach == BACKLOG) & (extensions != 0)):
                        change, coupled, era = m + len(u), False, era + span
                        for i in range(m * eager):
                            stations.mu[i] = rule.field.weight(x, i, backlog)
                    elif eager:
                        for entry in column(stations.touches, change):
                            i = stations.touches.row[entry]
                            stations.mu[i] = rule.field.weight(x, i, backlog)
                    else:
                        for entry in column(stations.affects, change):
                            running[stations.affects.row[entry]] = STALE
                    if eager:
                        glance(stations, rule, x, change, widest, era)
                    if not ledger.exact:
                        price = measure(walker, x)[0]
                        if not abs(price) < np.inf:
                            return False
                k, total, area = k + 1, total + (price + charge), area + backlog
            t += count
            walker.signals[DONE] += count
        for i in short_range(0, m):
            walker.area[i] += ledger.seen[i] * (last - ledger.since[i])
        hand_in(law, walker, row, total, area, arrivals, lost)
    return True
