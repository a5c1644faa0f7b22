"""One slot of the queueing law, Q(t+1) = [Q(t) + B(t+1)u]⁺ + A(t+1), which is the paper's equation (2.1).

The environments, the compiled rollouts, the solver and the exact drift all call `advance`. A slot has four phases:

1. The control's services start. Waiting packets are charged for, and may abandon.
2. Running activities complete, take their packets and pass them on. This is [Q + Bu]⁺.
3. Packets arrive, from the queues that they abandoned and then from outside. Those that find a queue full are lost.
   This is A.
4. The modes take a step, and with them the shifts.

Under independent events, every process is sampled in every slot. Under exclusive events (uniformisation), one event is
sampled for the slot, and only the phase that it belongs to acts.

In every function, x is the (state size,) int64 state, which is changed in place, u is the (l,) control, and `rng` is
the slot's `slot_rng`. `law.extensions` is passed as an argument of its own, because Numba then leaves out the branches
that None rules out. To read the paper's model alone, follow the branches in which `extensions is None`.
"""

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Index, column, inline, short_range, signed
from crw_gym.law.admissibility import add, allowance
from crw_gym.law.distributions import guided_outcome, sample, substream
from crw_gym.law.modes import measure_room, move
from crw_gym.law.moves import ABANDON, ARRIVE, COMPLETE, OVERFLOW, REJECT, TRANSFER, note
from crw_gym.law.sampling import bernoulli, binomial
from crw_gym.law.staffing import add_held, count_present, hold, reserved_room
from crw_gym.law.state import ARRIVED, CHARGE, EXIT, LOST, TOTALS, Extensions, Law
from crw_gym.law.timers import run_timer


@inline
def due_event(law: Law, rng: np.uint64) -> int:
    """Sample the slot's one event, under exclusive events.

    With m queues and l activities, the events are numbered as follows. An arrival at queue i is i - m, which is
    negative. A completion of activity j is j. From l on come the abandonments, one per impatient queue, and then the
    transitions of the modes that are Markov chains.
    """
    return sample(law.alias_tables, law.alias_tables.enumeration, 0, rng, 0) - law.num_queues


@inline
def guided_event(law: Law, guide: Array, rng: np.uint64) -> int:
    """The `due_event`, found more quickly. `guide` is that of table 0, from `make_guide`."""
    return law.alias_tables.value[Index(guided_outcome(law.alias_tables, 0, guide, rng))] - law.num_queues


@inline
def advance(law: Law, x: Array, u: Array, rng: np.uint64) -> tuple[int, int, float]:
    """Advance the state x by one slot, in place, under the admissible control u.

    Returns:
        The number of packets that arrived, the number that were lost, and the charge: the prices of the slot's
        waiting packets, completions and losses, which come on top of the holding cost.
    """
    return apply_event(law, law.extensions, x, u, due_event(law, rng) if law.exclusive else 0, rng)


@inline
def apply_event(
    law: Law, extensions: Extensions | None, x: Array, u: Array, event: int, rng: np.uint64
) -> tuple[int, int, float]:
    """Do what `advance` does, given the slot's `due_event`. Under independent events, `event` is ignored."""
    first, last = 0, len(u)  # the activities in range(first, last) may complete
    if law.exclusive:  # only the event's own activity may, if the event is a completion at all
        first, last = event, event + (0 <= event < len(u))
    if extensions is not None:
        extensions.totals[ARRIVED] = extensions.totals[LOST] = extensions.totals[CHARGE] = 0.0
        hold(extensions.staffing, x, u)
        for k in short_range(0, len(extensions.costly_waits)):
            i = extensions.costly_waits[k]
            extensions.totals[CHARGE] += extensions.waiting_cost[i] * waiting_packets(extensions, x, u, i)
        _abandon(law, extensions, x, u, event - len(u), rng)
        if law.exclusive and first < last and extensions.dispatcher[event] >= 0:
            first, last = _dispatched_range(law, extensions, u, event)
    if first < last:
        _serve(law, extensions, x, u, first, last, rng)
    if extensions is not None:
        _transfer(law, extensions, x)
    # One loop serves both kinds of events, here and for the modes, so that its body is compiled only once.
    # Under exclusive events it runs once if the event is an arrival, and otherwise not at all.
    arrivals = 0
    for k in short_range(0, signed(event < 0) if law.exclusive else len(law.sources)):
        queue = event + law.num_queues if law.exclusive else signed(law.sources[k])
        arrivals += _arrive(law, extensions, x, queue, rng)
    if extensions is None:
        return arrivals, 0, 0.0
    measure_room(law, extensions, x)
    modes, chain = extensions.modes, event - len(u) - len(extensions.impatient)
    # The modes that move in every slot come first, and then the Markov chain whose event this is, if any.
    for k in short_range(0, len(modes.moving) + (law.exclusive and chain >= 0)):
        move(law, modes, x, modes.moving[k] if k < len(modes.moving) else modes.chains[chain], rng)
    count_present(extensions.staffing, x)
    return arrivals + signed(extensions.totals[ARRIVED]), signed(extensions.totals[LOST]), extensions.totals[CHARGE]


@inline
def needs_control(extensions: Extensions | None, event: int) -> bool:
    """Whether the control matters in a slot with this `due_event`. For an arrival it usually does not."""
    if extensions is None:
        return event >= 0
    return event >= 0 or extensions.always_decides


@inline
def waiting_packets(extensions: Extensions, x: Array, u: Array, i: int) -> int:
    """The packets in queue i that are not in service under u."""
    waiting = x[i]
    for k in column(extensions.takers, i):
        waiting -= extensions.takers.value[k] * u[extensions.takers.row[k]]
    return max(waiting, 0)


@inline
def collect_counts(extensions: Extensions | None, out: Array, first: int) -> None:
    """Add the events since the last call to the vector of counts that begins at `out[first]`.

    The vector's `TOTALS` are left to the caller, who has them from `advance`.
    """
    if extensions is not None:
        counts = extensions.counters.counts
        for k in short_range(TOTALS, len(counts)):
            out[first + k] += counts[k]
            counts[k] = 0


@inline
def _arrive(law: Law, extensions: Extensions | None, x: Array, i: int, rng: np.uint64) -> int:
    """Add the slot's arrivals to queue i, and drop those above its capacity. Returns how many came, lost or not."""
    if extensions is None:
        count = 1 if law.exclusive else sample(law.alias_tables, law.alias_tables.enumeration, 1 + i, rng, 1 + i)
        x[Index(i)] += count
        note(law.log, ARRIVE, i, count, 0, 0)
    else:
        count = run_timer(law, extensions.timers, x, i, 1, rng)[1]
        x[i] += count
        note(law.log, ARRIVE, i, count, 0, 0)
        excess = _excess(extensions, x, i) if count else 0
        if excess > 0:
            note(law.log, OVERFLOW, i, excess, 0, 0)
            _lose(extensions, x, i, excess, extensions.counters.blocked[i])
    return count


@inline
def _excess(extensions: Extensions, x: Array, i: int) -> int:
    """By how many packets queue i is above its capacity, counting the room that held servers keep free."""
    return x[i] + reserved_room(extensions.staffing, x, i) - extensions.capacity[i]


@inline
def _serve(law: Law, extensions: Extensions | None, x: Array, u: Array, first: int, last: int, rng: np.uint64) -> None:
    """Set x = [x + B(t)u]⁺, for the activities in range(first, last).

    All activities take their packets before any passes them on, so that a batch cannot pick up a packet that reaches
    its queue in this same slot.
    """
    takes, started, carried, tables = law.takes, law.started, law.carried, law.alias_tables
    batched = False
    # Sample which servers complete, and remove the packets that they had in service.
    for j in short_range(first, last):
        if extensions is None:
            table = 1 + law.num_queues + j
            count = sample(tables, tables.enumeration, table, rng, table) if u[j] else 0
            servers = 1 if count else 0
        else:
            servers, count = _complete(law, extensions, x, u, j, rng)
        started[j], carried[j] = servers, count
        if servers:
            add(x, takes, j, -servers)
            batched |= count > servers
            if extensions is not None:  # noqa: SIM102 (Numba removes a test for None only if it stands alone)
                if extensions.staffing.held_at[j] >= 0:
                    x[extensions.staffing.held_at[j]] -= servers
    if batched:
        _fill_batches(law, extensions, x, first, last)
    # Pass the packets on, to their fixed destinations and then to their random ones.
    for j in short_range(first, last):
        if carried[j]:
            add(x, law.gives, j, carried[j])
            _route(law, extensions, x, j, 1 + law.num_queues + len(u) + j, rng)
    if law.overdraws:  # take the positive part, [·]⁺
        for k in short_range(takes.start[first], takes.start[last]):
            x[takes.row[k]] = x[takes.row[k]] if x[takes.row[k]] > 0 else 0


@inline
def _fill_batches(law: Law, extensions: Extensions | None, x: Array, first: int, last: int) -> None:
    """Fill up each completed batch from the packets that are left in its queues, except those of held servers."""
    takes, started, carried = law.takes, law.started, law.carried
    if extensions is not None:
        add_held(extensions.staffing, x, takes, -1)
    for j in short_range(first, last):
        extra = allowance(x, takes, j, carried[j] - started[j]) if carried[j] > started[j] else 0
        add(x, takes, j, -extra)
        carried[j] = started[j] + extra
    if extensions is not None:
        add_held(extensions.staffing, x, takes, 1)


@inline
def _route(law: Law, extensions: Extensions | None, x: Array, j: int, table: int, rng: np.uint64) -> None:
    """Route the packets that activity j completed at random, by the distribution `table`, and charge for them.

    The batch of one server goes to a single destination. If several servers of a pool completed, each packet is routed
    independently.
    """
    tables, count, routed = law.alias_tables, law.carried[Index(j)], 0
    if extensions is None or law.started[j] == 1:
        target = sample(tables, tables.enumeration, table, rng, table)
        note(law.log, COMPLETE, j, count, 1, target)
        if target != EXIT:
            x[Index(target)] += count
            routed = count
    if extensions is not None:
        # A multinomial split is sampled as one binomial per destination, among the packets that are left.
        left = count if law.started[j] > 1 else 0
        for outcome in range(signed(tables.start[table]), signed(tables.start[table + 1]) if left else 0):
            share = binomial(tables.enumeration, left, tables.hazard[outcome], substream(rng, table), outcome)
            left -= share
            note(law.log, COMPLETE, j, share, min(share, law.started[j]), tables.value[outcome])
            if tables.value[outcome] != EXIT:
                x[tables.value[outcome]] += share
                routed += share
        extensions.totals[CHARGE] += extensions.price[j] * count
        extensions.counters.counts[extensions.counters.completed[j]] += count
        if extensions.brings[j]:  # packets that come from outside and reach no queue count as lost
            for k in column(law.gives, j):
                routed += count * law.gives.value[k]
            extensions.totals[ARRIVED] += extensions.brings[j] * count
            extensions.totals[LOST] += extensions.brings[j] * count - routed


@inline
def _complete(law: Law, extensions: Extensions, x: Array, u: Array, j: int, rng: np.uint64) -> tuple[int, int]:
    """Sample how many servers of activity j complete, and how many completions their batches add up to.

    A dispatcher runs no activity only if none of its destinations has room. Its arrivals come all the same, so its
    first activity samples them, and counts them as lost.
    """
    k, dispatcher = law.num_queues + j, extensions.dispatcher[j]
    rejects = (
        dispatcher >= 0
        and extensions.non_idling.row[extensions.non_idling.start[dispatcher]] == j
        and _chosen_route(extensions, u, dispatcher) < 0
    )
    if not (u[j] or rejects):
        return 0, 0
    running = extensions.timers.servers[k] if rejects else signed(u[j])
    servers, count = run_timer(law, extensions.timers, x, k, running, rng)
    if not rejects:
        return servers, count
    note(law.log, REJECT, j, extensions.brings[j] * count, 0, 0)
    extensions.totals[ARRIVED] += extensions.brings[j] * count
    extensions.totals[LOST] += extensions.brings[j] * count
    extensions.totals[CHARGE] += extensions.rejection_price[j] * count
    extensions.counters.counts[extensions.counters.refused[j]] += count
    return 0, 0


@inline
def _chosen_route(extensions: Extensions, u: Array, dispatcher: int) -> int:
    """The activity that this dispatcher runs under u, or -1 if it runs none."""
    for k in column(extensions.non_idling, dispatcher):
        if u[extensions.non_idling.row[k]]:
            return signed(extensions.non_idling.row[k])
    return -1


@inline
def _dispatched_range(law: Law, extensions: Extensions, u: Array, j: int) -> tuple[int, int]:
    """The range of activities that may complete when the exclusive event is that of a dispatcher's activity j.

    Where the dispatcher's activities share a random stream, the event of the first stands for an arrival, and goes to
    whichever of them runs. The events of the others do nothing.
    """
    m, lead = law.num_queues, extensions.timers.lead
    if lead[m + j] != m + j:
        return j, j
    running = _chosen_route(extensions, u, extensions.dispatcher[j])
    j = running if running >= 0 and lead[m + running] == m + j else j
    return j, j + 1


@inline
def _abandon(law: Law, extensions: Extensions, x: Array, u: Array, event: int, rng: np.uint64) -> None:
    """Let waiting packets abandon. Those in service under u stay.

    Under exclusive events, `event` is a position among the impatient queues, and at most one packet leaves.
    """
    for n in short_range(0, len(extensions.impatient)):
        if not law.exclusive or n == event:
            i = extensions.impatient[n]
            waiting, enumeration = waiting_packets(extensions, x, u, i), law.alias_tables.enumeration
            if law.exclusive:
                count = bernoulli(enumeration, extensions.abandonment[i] * waiting, rng, extensions.stream + n)
            else:
                count = binomial(enumeration, waiting, extensions.abandonment[i], rng, extensions.stream + n)
            note(law.log, ABANDON, i, count, 0, extensions.abandon_to[i])
            if extensions.abandon_to[i] == EXIT:
                _lose(extensions, x, i, count, extensions.counters.abandoned[i])
            else:
                x[i], extensions.in_transit[i] = x[i] - count, count


@inline
def _transfer(law: Law, extensions: Extensions, x: Array) -> None:
    """Put the packets that have abandoned for another queue into it.

    Those that find it full are lost, and are counted and charged for as abandonments of the queue that they left.
    """
    for k in short_range(0, len(extensions.transferring)):
        i = extensions.transferring[k]
        count, to = extensions.in_transit[i], extensions.abandon_to[i]
        joining = min(count, -_excess(extensions, x, to))
        if count:
            note(law.log, TRANSFER, i, joining, 0, to)
        x[to], extensions.in_transit[i] = x[to] + joining, 0
        x[i] += count - joining
        _lose(extensions, x, i, count - joining, extensions.counters.abandoned[i])


@inline
def _lose(extensions: Extensions, x: Array, i: int, count: int, counter: int) -> None:
    """Remove `count` packets from queue i, count them as lost under `counter`, and charge for them."""
    x[i] -= count
    extensions.counters.counts[counter] += count
    extensions.totals[LOST] += count
    extensions.totals[CHARGE] += extensions.loss_price[i] * count
