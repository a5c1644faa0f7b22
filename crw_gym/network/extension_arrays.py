"""The arrays for a network's optional features: modes, durations, pools, shifts, capacities and costs of events.

`law_arrays.py` calls this, and `crw_gym/law/state.py` says what each array holds.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy import sparse

from crw_gym.checks import Array
from crw_gym.jit import Index, Sparse, scratch
from crw_gym.law.distributions import poisson
from crw_gym.law.state import EXIT, Extensions, Modes, Staffing, Timers
from crw_gym.network.counters import make_counters
from crw_gym.network.description import Network
from crw_gym.network.modes import KINDS, Mode, Modulated
from crw_gym.network.timing import SINGLY, Timing

Distribution = Mapping[int, float]
_NO_LIMIT = 2**62  # an infinite capacity, as an int64
_TICKS = 4_096  # steps of a cycle's clock per slot, where its states do not last whole numbers of slots


def needs_extensions(network: Network) -> bool:
    return network.extended or bool(_packets_from_outside(network).any())


def make_extensions(
    network: Network, alias_tables: list[Distribution], like: Extensions | None
) -> tuple[Extensions, int]:
    """Return the network's `Extensions` and the length of its state vector.

    The discrete distributions that they refer to by number are appended to `alias_tables`. `like` may be the
    `Extensions` of the same network at another load above 0, whose matrices are then shared.
    """
    m, exclusive, stream = network.num_queues, network.events == "exclusive", len(alias_tables)
    capped = np.flatnonzero(np.isfinite(network.capacity))
    first_mode = like.modes.first if like else m + len(capped) + len(staffed_resources(network))
    modes = _modes(network, alias_tables, first_mode, stream)
    clocks_end = first_mode + len(network.modes) + sum(mode.kind == "cycle" for mode in network.modes)
    non_idling = np.flatnonzero(~network.idle).tolist()
    if like:
        takers, busy_servers, brings, staffing = like.takers, like.non_idling, like.brings, like.staffing
    else:
        takers, brings = Sparse.of(network.takes.T), _packets_from_outside(network)
        busy_servers = Sparse.of(network.sparse_C.tocsr()[non_idling].multiply(network.servers[non_idling, None]).T)
        staffing = _staffing(network, first_mode, clocks_end)
    dispatcher, lead = np.full(network.num_activities, -1), np.arange(m + network.num_activities)
    for k, r in enumerate(non_idling):
        if r in network.dispatchers:
            own = np.sort(busy_servers.row[busy_servers.start[k] : busy_servers.start[k + 1]]).astype(np.int64)
            dispatcher[own], first = k, network.service_timings[own[0]]
            # Routes that are timed alike share their random numbers, so that routing does not change the arrivals.
            if first.memoryless and network.servers[r] == 1 and all(network.service_timings[j] == first for j in own):
                lead[m + own] = m + own[0]
    timers, state_size = _timers(network, alias_tables, lead, first_mode, clocks_end + len(staffing.activities))
    abandon_to = _integers(network.abandon_to.get(i, EXIT) for i in range(m))
    extensions = Extensions(
        modes=modes,
        timers=timers,
        staffing=staffing,
        capped=capped,
        capacity=np.minimum(network.capacity, _NO_LIMIT).astype(np.int64),
        impatient=np.flatnonzero(network.abandonment),
        abandonment=1 / np.maximum(network.capacity, 1) if exclusive else network.abandonment.astype(np.float64),
        abandon_to=abandon_to,
        transferring=np.flatnonzero((abandon_to != EXIT) & (network.abandonment > 0)),
        in_transit=scratch(m),
        costly_waits=np.flatnonzero(network.waiting_cost),
        waiting_cost=network.waiting_cost.astype(np.float64),
        always_decides=bool(network.waiting_cost.any() or len(staffing.activities)),
        takers=takers,
        stream=stream + len(network.modes),
        non_idling=busy_servers,
        dispatcher=dispatcher,
        brings=brings,
        price=network.activity_costs * network.event_rate,
        loss_price=network.loss_cost * network.event_rate,
        rejection_price=network.loss_cost @ network.feeds * network.event_rate,
        counters=make_counters(network),
        totals=scratch(3, np.float64),
    )
    return extensions, state_size


def staffed_resources(network: Network) -> Array:
    """The resources whose available servers change with the state, because of shifts or of held servers."""
    varies = network.sparse_C @ network.is_held > 0
    varies[list(network.shifts)] = True
    return np.flatnonzero(varies)


def _staffing(network: Network, first_mode: int, first_held: int) -> Staffing:
    """Build the arrays of shifts and held servers. In x, the servers that are present come just before the modes."""
    resources, activities = staffed_resources(network), np.flatnonzero(network.is_held)
    shifts = [network.shifts.get(r, Modulated(-1, (network.servers[r],))) for r in resources.tolist()]
    # Multiplying by this matrix turns the row of a held activity into the row of its position in x.
    places = sparse.eye_array(first_held + len(activities), len(activities), k=-first_held, dtype=np.int64)
    finite_room = network.room.multiply(np.isfinite(network.capacity)[:, None]).tocsc()
    return Staffing(
        resources=resources,
        first_present=first_mode - len(resources),
        shift_mode=_integers(-1 if shift.mode < 0 else first_mode + shift.mode for shift in shifts),
        on_duty=_ragged([shift.values for shift in shifts], np.int64),
        most=network.servers[resources].astype(np.int64),
        holders=Sparse.of(places @ network.sparse_C[:, activities].tocsr()[resources].T),
        activities=activities,
        first_held=first_held,
        held_at=np.where(network.is_held, first_held + np.cumsum(network.is_held) - 1, -1),
        reserved=Sparse.of(places @ finite_room[:, activities].T),
    )


def _packets_from_outside(network: Network) -> Array:
    """Return (l,): the packets that count as arrivals when each activity completes.

    These are what a dispatcher admits or turns away, or what is drawn from a supply if nothing else arrives.
    """
    delivers = network.sparse_B.maximum(0).sum(axis=0) + [j in network.routing for j in range(network.num_activities)]
    if network.dispatchers:
        return np.maximum(delivers, 1) * network.is_dispatched
    return delivers * (network.takes.sum(axis=0) == 0) * (not network.arrival_rates.any())


def _append(alias_tables: list[Distribution], added: Iterable[Distribution]) -> int:
    """Append distributions to the list, and return the number of the first of them."""
    first = len(alias_tables)
    alias_tables.extend(added)
    return first


def _integers(values: Iterable[int]) -> Array:
    return np.fromiter(values, np.int64)


def _ragged(rows: Sequence[Sequence[float] | Array], dtype: type) -> Sparse:
    """Store rows of unequal length as the columns of a `Sparse`, of which only `start` and `value` are used."""
    values: Array = np.array([value for row in rows for value in row], dtype)
    return Sparse(np.cumsum([0, *map(len, rows)], dtype=Index), np.zeros(0, Index), values)


def _modes(network: Network, alias_tables: list[Distribution], first: int, stream: int) -> Modes:
    """Build the modes' arrays. Their states begin at index `first` of x, and their random streams at `stream`."""
    modes, exclusive = network.modes, network.events == "exclusive"
    kind = _integers(KINDS.index(mode.kind) for mode in modes)
    cycles, chains = kind == KINDS.index("cycle"), (kind == KINDS.index("moves")) & exclusive
    ends = [np.cumsum(mode.lengths) * network.event_rate for mode in modes]
    tick = 1 if all(np.allclose(end, end.round(), rtol=1e-12, atol=0) for end in ends) else _TICKS
    starts = [{0: 1.0} if mode.kind == "cycle" else dict(enumerate(mode.chances.tolist())) for mode in modes]
    return Modes(
        first=first,
        stream=stream,
        kind=kind,
        states=_integers(len(mode.states) for mode in modes),
        start_table=_append(alias_tables, starts) + np.arange(len(modes)),
        move_table=_integers(_append(alias_tables, _transitions(mode, exclusive)) for mode in modes),
        clock=first + len(modes) + np.cumsum(cycles) - 1,
        stays=_ragged([(tick * end).round() for end in ends], np.int64),
        tick=tick,
        moving=np.flatnonzero(~chains),
        chains=np.flatnonzero(chains),
        observed=np.flatnonzero([mode.observed for mode in modes]),
    )


def _transitions(mode: Mode, exclusive: bool) -> list[Distribution]:
    """Return the distribution of a Markov chain's next state, from each of its states.

    Under exclusive events the chain is uniformised: its event comes at its largest rate, and a slower state may stay.
    """
    moves = mode.moves / (mode.moves.sum(axis=1).max(initial=0) or 1) if exclusive else mode.moves
    stay = 1 - moves.sum(axis=1)
    return [dict(enumerate(row)) for row in (moves + np.diag(stay * (stay > 1e-12))).tolist()]


def _timers(
    network: Network, alias_tables: list[Distribution], lead: Array, first_mode: int, place: int
) -> tuple[Timers, int]:
    """Build a timer for each queue's arrivals and then for each activity's completions.

    In the state vector the modes begin at `first_mode`, and the timers' progress at `place`. The second result is where
    the progress ends, which is the length of the vector.
    """
    m, timings = network.num_queues, (*network.arrival_timings, *network.service_timings)
    servers = np.concatenate([np.ones(m, np.int64), network.most_servers])
    is_poisson = [k < m and network.arrivals == "poisson" for k in range(len(timings))]
    # The entries of a state that each timer needs: one per server, if there is progress to remember.
    tracked = servers * [not timing.memoryless for timing in timings]
    mixes = [dict(enumerate(timing.mix.values())) for timing in timings]
    simple = [
        t.memoryless and n == 1 and t.rate.mode < 0 and t.batch.mode < 0 and (t.batch == SINGLY or not by_poisson)
        for t, n, by_poisson in zip(timings, servers, is_poisson, strict=True)
    ]

    timers = Timers(
        simple=np.array(simple),
        lead=lead,
        servers=servers,
        rate_mode=_integers(-1 if t.rate.mode < 0 else first_mode + t.rate.mode for t in timings),
        rates=_ragged([_stage_chances(t, network.events == "exclusive") for t in timings], np.float64),
        poisson_table=_integers(
            _append(alias_tables, map(poisson, t.rate.values)) if by_poisson else -1
            for t, by_poisson in zip(timings, is_poisson, strict=True)
        ),
        batch_mode=_integers(-1 if t.batch.mode < 0 else first_mode + t.batch.mode for t in timings),
        batch_table=_integers(_append(alias_tables, t.batch.values) for t in timings),
        stages=_integers(t.stages for t in timings),
        mix_table=_integers(_append(alias_tables, [mix] if len(mix) > 1 else []) for mix in mixes),
        speeds=_ragged([[1 / multiple for multiple in t.mix] for t in timings], np.float64),
        progress=np.where(tracked > 0, place + np.cumsum(tracked) - tracked, -1),
    )
    return timers, place + int(tracked.sum())


def _stage_chances(timing: Timing, exclusive: bool) -> list[float]:
    """Return, for each state of the rate's mode, the probability that a stage of mean length ends.

    Under exclusive events it is conditional on the timer's event. A value within rounding of 1 is made exactly 1.
    """
    chances = [rate * timing.stages / (timing.peak or 1 if exclusive else 1) for rate in timing.rate.values]
    return [1.0 if abs(chance - 1) < 1e-12 else chance for chance in chances]
