"""The compiled loops that fuse a policy's rule with the law."""

from typing import NamedTuple

import numpy as np

from baselines.evaluation.rollout import chain_memo
from baselines.evaluation.rollout.chain_memo import ChainMemo, age, flush, in_use, number
from baselines.policy.base import Rule
from baselines.policy.field_policy import DOUBT, FieldRule
from baselines.policy.paper_fields import BACKLOG, EVERYTHING
from baselines.policy.user_function import call_user
from crw_gym.checks import Array
from crw_gym.env.model import queue_cost
from crw_gym.jit import Index, Scratch, Sparse, column, few, inline, kernel, subroutine
from crw_gym.law.admissibility import blocked, covers
from crw_gym.law.dice import outcome, slot_luck
from crw_gym.law.slot import due, play
from crw_gym.law.state import Extensions, Law

COST, AREA, ARRIVALS, LOST = range(4)
DONE, STOP = range(2)
AHEAD = 128  # events that `hop` rolls at once
_STRETCH = 2**14  # slots between two looks at the stop flag, at most


class Walker(NamedTuple):
    """One thread's replications, and its scratch space."""

    keys: Array  # (n, 2) of the luck, and of a randomised policy's stream or 0
    states: Array  # (n, state size)
    sums: Array  # (n, 4) to which COST, AREA, ARRIVALS and LOST are added
    areas: Array  # (n, m) to which the queue lengths are added
    weights: Array  # of `queue_cost`
    hook: int  # the address of the user's cost function, or 0
    x: Scratch  # on failure, the state at fault
    u: Scratch
    area: Scratch  # (m,)
    point: Scratch  # the argument of the user's cost function
    value: Scratch  # and its result
    signals: Scratch  # the slots DONE, and a flag that tells it to STOP


class Ledger(NamedTuple):
    """What `hop` keeps up to date by its changes."""

    touches: Sparse  # per event: the queues that it can change
    watchers: Sparse  # per queue: the stations whose gains it enters
    exact: bool  # whether changes of the cost add up without rounding
    seen: Scratch  # (m,) the lengths that have been booked
    since: Scratch  # (m,) and from which slot on
    running: Scratch  # per station: its activity, as last decided
    decided: Scratch  # per station: the era in which that still holds
    events: Scratch  # (AHEAD,)


@inline
def _measure(walker: Walker, x: Array) -> tuple[float, int]:
    """The cost of x, which is not finite if the user's function failed, and its backlog."""
    total, backlog = 0.0, 0
    for i in few(0, len(walker.area)):
        total += queue_cost(walker.weights, i, x[i])
        backlog += x[i]
    if walker.hook:
        for i in few(0, len(walker.area)):
            walker.point[i] = x[i]
        total = walker.value[0] if call_user(walker.hook, walker.point, walker.value) else np.nan
    return total, backlog


@inline
def _copy(source: Array, target: Array) -> None:
    for i in few(0, len(target)):
        target[i] = source[i]


@inline
def _hand_in(walker: Walker, row: int, total: float, area: float, arrivals: int, lost: int) -> None:
    _copy(walker.x, walker.states[row])
    sums = walker.sums[row]
    sums[COST], sums[AREA], sums[ARRIVALS], sums[LOST] = total, area, arrivals, lost
    for i in few(0, len(walker.area)):
        walker.areas[row, i], walker.area[i] = walker.area[i], 0.0


@inline
def _needs_server(more: Extensions | None, event: int, size: int) -> bool:
    """Whether nothing at all happens in a slot with this event, unless its activity runs."""
    if more is None:
        return event >= 0
    return 0 <= event < size and more.door[event] < 0 and len(more.modes.moving) == 0


@kernel
def walk(law: Law, rule: Rule, walker: Walker, memo: ChainMemo, first: int, last: int, samples: Array) -> bool:
    """Run each replication from slot `first` to `last`, and fill its row of `samples` at equal distances."""
    x, u, areas, signals = walker.x, walker.u, walker.area, walker.signals
    every = (last - first) // samples.shape[1] if samples.shape[1] else 0
    for row in range(len(walker.keys)):
        key, stream, t, taken = walker.keys[row, 0], walker.keys[row, 1], first, 0
        _copy(walker.states[row], x)
        price, backlog = _measure(walker, x)
        total, area, state, arrivals, lost, decided = walker.sums[row, COST], 0.0, 0, 0, 0, False
        while t < last:
            if signals[STOP]:
                return False
            if taken < samples.shape[1] and t == first + taken * every:
                _copy(x, samples[row, taken])
                taken += 1
            before, limit = t, min(first + taken * every if taken < samples.shape[1] else last, t + _STRETCH)
            if state:  # follow the remembered chain as far as it goes
                facts, visited = memo.facts, memo.status[chain_memo.VISITED]
                while t < limit:
                    fall = Index(outcome(law.dice, slot_luck(key, t)))
                    if not memo.successor[Index(state), fall]:
                        break
                    state, t = memo.successor[Index(state), fall], t + 1
                    total += facts[Index(state), chain_memo.COST]
                    area += facts[Index(state), chain_memo.BACKLOG]
                    if facts[Index(state), chain_memo.VISITS] == 0:
                        memo.visited[visited], visited = state, visited + 1
                    facts[Index(state), chain_memo.VISITS] += 1
                    arrivals += memo.arrivals[fall]
                memo.status[chain_memo.VISITED] = visited
                price, backlog, decided = facts[state, chain_memo.COST], int(facts[state, chain_memo.BACKLOG]), False
                _copy(memo.states[state], x)
            elif law.exclusive:  # pass over the slots whose event finds its activity idle
                while t < limit:
                    event = due(law, slot_luck(key, t))
                    if not _needs_server(law.more, event, len(u)) or (
                        u[event] if decided else not blocked(law, x, event)
                    ):
                        break
                    t, total, area = t + 1, total + price, area + backlog
                for i in few(0, len(areas)):
                    areas[i] += (t - before) * x[i]
            if t < limit:  # ask the policy and the law
                luck = slot_luck(key, t)
                event = due(law, luck) if law.exclusive else 0  # an arrival needs no decision
                if event >= 0 and not decided and not rule.decide(law, x, slot_luck(stream, t), u):
                    return False
                still = law.exclusive and _needs_server(law.more, event, len(u)) and not u[event]
                decided = still and stream == 0  # u stands until x changes, unless the policy is randomised
                arrived, dropped, charge = play(law, law.more, x, u, event, luck)
                if not still:
                    price, backlog = _measure(walker, x)
                if not abs(price) < np.inf:
                    return False
                t, total, area = t + 1, total + (price + charge), area + backlog
                arrivals, lost = arrivals + arrived, lost + dropped
                for i in few(0, len(areas)):
                    areas[i] += x[i]
                if in_use(memo):
                    previous, state = state, number(memo, x, price, areas)
                    if previous and state:
                        fall = Index(outcome(law.dice, luck))
                        memo.successor[previous, fall], memo.arrivals[fall] = state, arrived
            age(memo, t - before)
            signals[DONE] += t - before
        flush(memo, areas)
        _hand_in(walker, row, total, area, arrivals, lost)
    return True


@subroutine
def _decide_all(law: Law, rule: FieldRule, x: Array, u: Array) -> bool:
    return rule.decide(law, x, np.uint64(0), u)


@kernel
def hop(law: Law, rule: FieldRule, walker: Walker, ledger: Ledger, first: int, last: int, samples: Array) -> bool:
    """`walk` for separate stations under exclusive events, in a time per slot that does not grow with the network.

    A slot touches one activity. So only its station decides, and all sums are kept up to date by their changes.
    """
    x, u, seen, since, events, m = walker.x, walker.u, ledger.seen, ledger.since, ledger.events, law.num_queues
    every, era = (last - first) // samples.shape[1] if samples.shape[1] else 0, 0
    for part in range(len(ledger.decided)):
        ledger.decided[part] = -1
    for row in range(len(walker.keys)):
        key, t, taken, fresh, roof, widest = walker.keys[row, 0], first, 0, first, -1, 0.0
        _copy(walker.states[row], x)
        for i in few(0, m):
            seen[i], since[i] = x[i], first
        price, backlog = _measure(walker, x)
        total, area, arrivals, lost = walker.sums[row, COST], 0.0, 0, 0
        while t < last:
            if t >= fresh:  # before rounding can add up
                rule.field.start_tracking(x)
                fresh, era = t + _STRETCH, era + 1
            if walker.signals[STOP]:
                return False
            if taken < samples.shape[1] and t == first + taken * every:
                _copy(x, samples[row, taken])
                taken += 1
            count = min((first + taken * every if taken < samples.shape[1] else last) - t, AHEAD)
            for k in range(count):  # apart from the branches below, the rolls overlap
                events[k] = due(law, slot_luck(key, t + k))
            for k in range(count):
                event, charge = events[k], 0.0
                moves = event < 0
                if not moves:
                    part = rule.chooser.part_of[Index(event)]
                    if backlog > roof:
                        roof, widest, era = 2 * backlog + m, rule.widest_tolerance(2 * backlog + m), era + 1
                    if ledger.decided[part] != era and covers(x, law.needs, event):
                        ledger.running[part] = rule.decide_station(law, x, part, backlog, widest, u)
                        ledger.decided[part] = era
                        if ledger.running[part] == DOUBT:
                            if not _decide_all(law, rule, x, u):
                                return False
                            ledger.decided[part], moves = -1, u[Index(event)] != 0
                    moves |= (ledger.decided[part] == era) & (ledger.running[part] == event)
                    u[Index(event)] = moves
                if moves:
                    arrived, dropped, charge = play(law, law.more, x, u, event, slot_luck(key, t))
                    arrivals, lost, before, changed = arrivals + arrived, lost + dropped, backlog, False
                    for entry in column(ledger.touches, event + m):
                        i = ledger.touches.row[entry]
                        if x[i] != seen[i]:
                            walker.area[i] += seen[i] * (t - since[i])
                            price += queue_cost(walker.weights, i, x[i]) - queue_cost(walker.weights, i, seen[i])
                            rule.field.track(i, seen[i], x[i])
                            backlog, changed = backlog + x[i] - seen[i], True
                            seen[i], since[i] = x[i], t
                            for watcher in column(ledger.watchers, i):
                                ledger.decided[ledger.watchers.row[watcher]] = -1
                    reach = rule.field.reach
                    era += changed & ((reach == EVERYTHING) | ((reach == BACKLOG) & (backlog != before)))
                    if changed and not ledger.exact:
                        price = _measure(walker, x)[0]
                        if not abs(price) < np.inf:
                            return False
                t, total, area = t + 1, total + (price + charge), area + backlog
            walker.signals[DONE] += count
        for i in few(0, m):
            walker.area[i] += seen[i] * (last - since[i])
        _hand_in(walker, row, total, area, arrivals, lost)
    return True


@kernel
def decide_samples(law: Law, rule: Rule, streams: Array, first: int, every: int, samples: Array, out: Array) -> bool:
    """The controls that the rule played, or would have, in the sampled states."""
    for row in range(len(samples)):
        for k in range(samples.shape[1]):
            same = k > 0 and streams[row] == 0
            for i in range(samples.shape[2] * same):
                same &= samples[row, k, i] == samples[row, k - 1, i]
            if same:
                _copy(out[row, k - 1], out[row, k])
            elif not rule.decide(law, samples[row, k], slot_luck(streams[row], first + k * every), out[row, k]):
                return False
    return True
