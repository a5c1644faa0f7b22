"""One slot of the queueing law.

It is written here once. The environments, the fused rollouts, the solver and the exact drift all call `advance`.
Functions take `law.extensions` as an argument of its own, because Numba then drops the branches that None rules out.
"""

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Index, column, inline, short_range, signed
from crw_gym.law.admissibility import add, allowance
from crw_gym.law.distributions import sample, sample_ahead, substream
from crw_gym.law.modes import measure_room, move
from crw_gym.law.sampling import binomial, happens
from crw_gym.law.state import ARRIVED, CHARGE, EXIT, LOST, TOTALS, Extensions, Law
from crw_gym.law.timers import fire


@inline
def due_event(law: Law, rng: np.uint64) -> int:
    """Under exclusive events, the slot's one event: j for activity j, and i - m for an arrival at queue i.

    From l on they are the abandonments of the impatient queues, and then the moves of the chains.
    """
    return sample(law.alias_tables, law.alias_tables.enumeration, 0, rng, 0) - law.num_queues


@inline
def due_events_ahead(law: Law, key: int, slot: int, shares: Array, out: Array) -> None:
    """m + `due_event`, for each slot from this one on. `shares` is scratch space."""
    sample_ahead(law.alias_tables, 0, key, slot, shares, out)


@inline
def advance(law: Law, x: Array, u: Array, rng: np.uint64) -> tuple[int, int, float]:
    """One slot of (2.1), in place, under an admissible control. Returns the arrivals, the losses and the charge."""
    return apply_event(law, law.extensions, x, u, due_event(law, rng) if law.exclusive else 0, rng)


@inline
def apply_event(
    law: Law, extensions: Extensions | None, x: Array, u: Array, event: int, rng: np.uint64
) -> tuple[int, int, float]:
    """`advance`, for a caller who already knows the event that is `due_event`."""
    first, last, arrivals = 0, len(u), 0
    if law.exclusive:
        first, last = event, event + (0 <= event < len(u))
    if extensions is not None:
        extensions.totals[ARRIVED] = extensions.totals[LOST] = extensions.totals[CHARGE] = 0.0
        _abandon(law, extensions, x, u, event - len(u), rng)
        if law.exclusive and first < last and extensions.dispatcher[event] >= 0:
            first, last = _routed(law, extensions, u, event)
    if first < last:
        _serve(law, extensions, x, u, first, last, rng)
    for k in short_range(0, signed(event < 0) if law.exclusive else len(law.sources)):
        arrivals += _arrive(
            law, extensions, x, event + law.num_queues if law.exclusive else signed(law.sources[k]), rng
        )
    if extensions is None:
        return arrivals, 0, 0.0
    measure_room(law, extensions, x)
    modes, chain = extensions.modes, event - len(u) - len(extensions.impatient)
    for k in short_range(0, len(modes.moving) + (law.exclusive and chain >= 0)):
        move(law, modes, x, modes.moving[k] if k < len(modes.moving) else modes.chains[chain], rng)
    return arrivals + signed(extensions.totals[ARRIVED]), signed(extensions.totals[LOST]), extensions.totals[CHARGE]


@inline
def collect_counts(extensions: Extensions | None, out: Array, first: int) -> None:
    """Add the events since the last call to the vector of counts that begins at `out[first]`, apart from its totals."""
    if extensions is not None:
        counts = extensions.counters.counts
        for k in short_range(TOTALS, len(counts)):
            out[first + k] += counts[k]
            counts[k] = 0


@inline
def _arrive(law: Law, extensions: Extensions | None, x: Array, i: int, rng: np.uint64) -> int:
    if extensions is None:
        count = 1 if law.exclusive else sample(law.alias_tables, law.alias_tables.enumeration, 1 + i, rng, 1 + i)
        x[Index(i)] += count
    else:
        count = fire(law, extensions.timers, x, i, 1, rng)[1]
        x[i] += count
        if x[i] > extensions.capacity[i]:
            _lose(extensions, x, i, x[i] - extensions.capacity[i], extensions.counters.blocked[i])
    return count


@inline
def _serve(law: Law, extensions: Extensions | None, x: Array, u: Array, first: int, last: int, rng: np.uint64) -> None:
    """x = [x + B(t)u]⁺ for the activities from `first` to `last`."""
    takes, started, carried, alias_tables = law.takes, law.started, law.carried, law.alias_tables
    batched = False
    for j in short_range(first, last):
        if extensions is None:
            table = 1 + law.num_queues + j
            count = sample(alias_tables, alias_tables.enumeration, table, rng, table) if u[j] else 0
            servers = 1 if count else 0
        else:
            servers, count = _complete(law, extensions, x, u, j, rng)
        started[j], carried[j] = servers, count
        if servers:
            add(x, takes, j, -servers)
            batched |= count > servers
    for j in short_range(first, last if batched else first):  # a batch fills up from the packets that are still waiting
        extra = allowance(x, takes, j, carried[j] - started[j]) if carried[j] > started[j] else 0
        add(x, takes, j, -extra)
        carried[j] = started[j] + extra
    for j in short_range(first, last):
        if carried[j]:
            add(x, law.gives, j, carried[j])
            _route(law, extensions, x, j, 1 + law.num_queues + len(u) + j, rng)
    if law.overdraws:
        for k in short_range(takes.start[first], takes.start[last]):
            x[takes.row[k]] = x[takes.row[k]] if x[takes.row[k]] > 0 else 0


@inline
def _route(law: Law, extensions: Extensions | None, x: Array, j: int, table: int, rng: np.uint64) -> None:
    """Send what activity j carried where its die says. The servers of a pool each route their own packet."""
    alias_tables, count, routed = law.alias_tables, law.carried[Index(j)], 0
    if extensions is None or law.started[j] == 1:
        target = sample(alias_tables, alias_tables.enumeration, table, rng, table)
        if target != EXIT:
            x[Index(target)] += count
            routed = count
    if extensions is not None:
        left = count if law.started[j] > 1 else 0
        for outcome in range(signed(alias_tables.start[table]), signed(alias_tables.start[table + 1]) if left else 0):
            share = binomial(
                alias_tables.enumeration, left, alias_tables.hazard[outcome], substream(rng, table), outcome
            )
            left -= share
            if alias_tables.value[outcome] != EXIT:
                x[alias_tables.value[outcome]] += share
                routed += share
        extensions.totals[CHARGE] += extensions.price[j] * count
        extensions.counters.counts[extensions.counters.completed[j]] += count
        if extensions.brings[j]:  # what comes in and reaches no queue was turned away
            for k in column(law.gives, j):
                routed += count * law.gives.value[k]
            extensions.totals[ARRIVED] += extensions.brings[j] * count
            extensions.totals[LOST] += extensions.brings[j] * count - routed


@inline
def _complete(law: Law, extensions: Extensions, x: Array, u: Array, j: int, rng: np.uint64) -> tuple[int, int]:
    """The servers of activity j that complete, and their batches. Arrivals still come to a door with no room."""
    k, dispatcher = law.num_queues + j, extensions.dispatcher[j]
    shut = (
        dispatcher >= 0
        and extensions.non_idling.row[extensions.non_idling.start[dispatcher]] == j
        and _running_at(extensions, u, dispatcher) < 0
    )
    if not (u[j] or shut):
        return 0, 0
    servers, count = fire(law, extensions.timers, x, k, extensions.timers.servers[k] if shut else signed(u[j]), rng)
    if not shut:
        return servers, count
    extensions.totals[ARRIVED] += extensions.brings[j] * count
    extensions.totals[LOST] += extensions.brings[j] * count
    extensions.totals[CHARGE] += extensions.shut_price[j] * count
    extensions.counters.counts[extensions.counters.refused[j]] += count
    return 0, 0


@inline
def _running_at(extensions: Extensions, u: Array, dispatcher: int) -> int:
    for k in column(extensions.non_idling, dispatcher):
        if u[extensions.non_idling.row[k]]:
            return signed(extensions.non_idling.row[k])
    return -1


@inline
def _routed(law: Law, extensions: Extensions, u: Array, j: int) -> tuple[int, int]:
    """Where a door's activities share their luck, the event of the first is that of whichever runs."""
    m, lead = law.num_queues, extensions.timers.lead
    if lead[m + j] != m + j:
        return j, j
    running = _running_at(extensions, u, extensions.dispatcher[j])
    j = running if running >= 0 and lead[m + running] == m + j else j
    return j, j + 1


@inline
def _abandon(law: Law, extensions: Extensions, x: Array, u: Array, event: int, rng: np.uint64) -> None:
    for n in short_range(0, len(extensions.impatient)):
        if not law.exclusive or n == event:
            i = extensions.impatient[n]
            waiting = x[i]
            for k in column(extensions.takers, i):
                waiting -= extensions.takers.value[k] * u[extensions.takers.row[k]]
            if law.exclusive:
                count = happens(
                    law.alias_tables.enumeration, extensions.abandonment[i] * waiting, rng, extensions.stream + n
                )
            else:
                count = binomial(
                    law.alias_tables.enumeration, waiting, extensions.abandonment[i], rng, extensions.stream + n
                )
            _lose(extensions, x, i, count, extensions.counters.abandoned[i])


@inline
def _lose(extensions: Extensions, x: Array, i: int, count: int, counter: int) -> None:
    x[i] -= count
    extensions.counters.counts[counter] += count
    extensions.totals[LOST] += count
    extensions.totals[CHARGE] += extensions.loss_price[i] * count
