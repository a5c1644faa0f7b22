"""One slot of the queueing law.

It is written here once. The environments, the fused rollouts, the solver and the exact drift all call `advance`.
Functions take `law.more` as an argument of its own, because Numba then drops the branches that None rules out.
"""

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Index, column, few, inline, signed
from crw_gym.law.admissibility import add, allowance
from crw_gym.law.distributions import branch_off, roll, roll_ahead
from crw_gym.law.modes import measure_room, move
from crw_gym.law.sampling import binomial, happens
from crw_gym.law.state import ARRIVED, CHARGE, EXIT, LOST, TOTALS, Extensions, Law
from crw_gym.law.timers import fire


@inline
def due(law: Law, luck: np.uint64) -> int:
    """Under exclusive events, the slot's one event: j for activity j, and i - m for an arrival at queue i.

    From l on they are the abandonments of the impatient queues, and then the moves of the chains.
    """
    return roll(law.dice, law.dice.script, 0, luck, 0) - law.num_queues


@inline
def due_ahead(law: Law, key: int, slot: int, shares: Array, out: Array) -> None:
    """m + `due`, for each slot from this one on. `shares` is scratch space."""
    roll_ahead(law.dice, 0, key, slot, shares, out)


@inline
def advance(law: Law, x: Array, u: Array, luck: np.uint64) -> tuple[int, int, float]:
    """One slot of (2.1), in place, under an admissible control. Returns the arrivals, the losses and the charge."""
    return play(law, law.more, x, u, due(law, luck) if law.exclusive else 0, luck)


@inline
def play(law: Law, more: Extensions | None, x: Array, u: Array, event: int, luck: np.uint64) -> tuple[int, int, float]:
    """`advance`, for a caller who already knows the event that is `due`."""
    first, last, arrivals = 0, len(u), 0
    if law.exclusive:
        first, last = event, event + (0 <= event < len(u))
    if more is not None:
        more.books[ARRIVED] = more.books[LOST] = more.books[CHARGE] = 0.0
        _abandon(law, more, x, u, event - len(u), luck)
        if law.exclusive and first < last and more.door[event] >= 0:
            first, last = _routed(law, more, u, event)
    if first < last:
        _serve(law, more, x, u, first, last, luck)
    for k in few(0, signed(event < 0) if law.exclusive else len(law.sources)):
        arrivals += _arrive(law, more, x, event + law.num_queues if law.exclusive else signed(law.sources[k]), luck)
    if more is None:
        return arrivals, 0, 0.0
    measure_room(law, more, x)
    modes, chain = more.modes, event - len(u) - len(more.impatient)
    for k in few(0, len(modes.moving) + (law.exclusive and chain >= 0)):
        move(law, modes, x, modes.moving[k] if k < len(modes.moving) else modes.chains[chain], luck)
    return arrivals + signed(more.books[ARRIVED]), signed(more.books[LOST]), more.books[CHARGE]


@inline
def collect_counts(more: Extensions | None, out: Array, first: int) -> None:
    """Add the events since the last call to the vector of counts that begins at `out[first]`, apart from its totals."""
    if more is not None:
        counts = more.counters.counts
        for k in few(TOTALS, len(counts)):
            out[first + k] += counts[k]
            counts[k] = 0


@inline
def _arrive(law: Law, more: Extensions | None, x: Array, i: int, luck: np.uint64) -> int:
    if more is None:
        count = 1 if law.exclusive else roll(law.dice, law.dice.script, 1 + i, luck, 1 + i)
        x[Index(i)] += count
    else:
        count = fire(law, more.timers, x, i, 1, luck)[1]
        x[i] += count
        if x[i] > more.capacity[i]:
            _lose(more, x, i, x[i] - more.capacity[i], more.counters.blocked[i])
    return count


@inline
def _serve(law: Law, more: Extensions | None, x: Array, u: Array, first: int, last: int, luck: np.uint64) -> None:
    """x = [x + B(t)u]⁺ for the activities from `first` to `last`."""
    takes, started, carried, dice = law.takes, law.started, law.carried, law.dice
    batched = False
    for j in few(first, last):
        if more is None:
            die = 1 + law.num_queues + j
            count = roll(dice, dice.script, die, luck, die) if u[j] else 0
            servers = 1 if count else 0
        else:
            servers, count = _complete(law, more, x, u, j, luck)
        started[j], carried[j] = servers, count
        if servers:
            add(x, takes, j, -servers)
            batched |= count > servers
    for j in few(first, last if batched else first):  # a batch fills up from the packets that are still waiting
        extra = allowance(x, takes, j, carried[j] - started[j]) if carried[j] > started[j] else 0
        add(x, takes, j, -extra)
        carried[j] = started[j] + extra
    for j in few(first, last):
        if carried[j]:
            add(x, law.gives, j, carried[j])
            _route(law, more, x, j, 1 + law.num_queues + len(u) + j, luck)
    if law.overdraws:
        for k in few(takes.start[first], takes.start[last]):
            x[takes.row[k]] = x[takes.row[k]] if x[takes.row[k]] > 0 else 0


@inline
def _route(law: Law, more: Extensions | None, x: Array, j: int, die: int, luck: np.uint64) -> None:
    """Send what activity j carried where its die says. The servers of a pool each route their own packet."""
    dice, count, routed = law.dice, law.carried[Index(j)], 0
    if more is None or law.started[j] == 1:
        target = roll(dice, dice.script, die, luck, die)
        if target != EXIT:
            x[Index(target)] += count
            routed = count
    if more is not None:
        left = count if law.started[j] > 1 else 0
        for face in range(signed(dice.start[die]), signed(dice.start[die + 1]) if left else 0):
            share = binomial(dice.script, left, dice.hazard[face], branch_off(luck, die), face)
            left -= share
            if dice.value[face] != EXIT:
                x[dice.value[face]] += share
                routed += share
        more.books[CHARGE] += more.price[j] * count
        more.counters.counts[more.counters.completed[j]] += count
        if more.brings[j]:  # what comes in and reaches no queue was turned away
            for k in column(law.gives, j):
                routed += count * law.gives.value[k]
            more.books[ARRIVED] += more.brings[j] * count
            more.books[LOST] += more.brings[j] * count - routed


@inline
def _complete(law: Law, more: Extensions, x: Array, u: Array, j: int, luck: np.uint64) -> tuple[int, int]:
    """The servers of activity j that complete, and their batches. Arrivals still come to a door with no room."""
    k, door = law.num_queues + j, more.door[j]
    shut = door >= 0 and more.tireless.row[more.tireless.start[door]] == j and _running_at(more, u, door) < 0
    if not (u[j] or shut):
        return 0, 0
    servers, count = fire(law, more.timers, x, k, more.timers.servers[k] if shut else signed(u[j]), luck)
    if not shut:
        return servers, count
    more.books[ARRIVED] += more.brings[j] * count
    more.books[LOST] += more.brings[j] * count
    more.books[CHARGE] += more.shut_price[j] * count
    more.counters.counts[more.counters.refused[j]] += count
    return 0, 0


@inline
def _running_at(more: Extensions, u: Array, door: int) -> int:
    for k in column(more.tireless, door):
        if u[more.tireless.row[k]]:
            return signed(more.tireless.row[k])
    return -1


@inline
def _routed(law: Law, more: Extensions, u: Array, j: int) -> tuple[int, int]:
    """Where a door's activities share their luck, the event of the first is that of whichever runs."""
    m, lead = law.num_queues, more.timers.lead
    if lead[m + j] != m + j:
        return j, j
    running = _running_at(more, u, more.door[j])
    j = running if running >= 0 and lead[m + running] == m + j else j
    return j, j + 1


@inline
def _abandon(law: Law, more: Extensions, x: Array, u: Array, event: int, luck: np.uint64) -> None:
    for n in few(0, len(more.impatient)):
        if not law.exclusive or n == event:
            i = more.impatient[n]
            waiting = x[i]
            for k in column(more.takers, i):
                waiting -= more.takers.value[k] * u[more.takers.row[k]]
            if law.exclusive:
                count = happens(law.dice.script, more.abandonment[i] * waiting, luck, more.stream + n)
            else:
                count = binomial(law.dice.script, waiting, more.abandonment[i], luck, more.stream + n)
            _lose(more, x, i, count, more.counters.abandoned[i])


@inline
def _lose(more: Extensions, x: Array, i: int, count: int, counter: int) -> None:
    x[i] -= count
    more.counters.counts[counter] += count
    more.books[LOST] += count
    more.books[CHARGE] += more.loss_price[i] * count
