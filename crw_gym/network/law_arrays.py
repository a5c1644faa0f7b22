"""Turns a `Network` into a `Law`: the flat arrays on which the compiled kernels of `crw_gym.law` simulate a slot."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from crw_gym.checks import Matrix
from crw_gym.jit import Index, Sparse, scratch
from crw_gym.law.distributions import make_alias_tables, poisson
from crw_gym.law.state import EXIT, Law
from crw_gym.network.description import Network
from crw_gym.network.extension_arrays import Distribution, make_extensions, needs_extensions, staffed_resources
from crw_gym.network.timing import Timing


def distributions(network: Network) -> list[Distribution]:
    """List the discrete distributions that every network has, in the order in which the kernels number them.

    First comes the choice of the slot's one event under exclusive events. Then come the number of arrivals at each
    queue, the number of completions of each activity, and the route of each activity. Stages, mixes and modes need
    further distributions, which `make_extensions` appends.
    """
    exclusive = network.events == "exclusive"
    alias_tables: list[Distribution] = [dict(enumerate(_event_chances(network))) if exclusive else {0: 1.0}]
    for timing in network.arrival_timings:
        rate = timing.rate.values[0]
        if network.arrivals == "poisson":
            alias_tables.append(poisson(rate))
        elif timing.batch.values[0] == {1: 1.0} and not exclusive:
            alias_tables.append({0: 1 - rate, 1: rate})
        else:
            alias_tables.append(_count_distribution(timing, exclusive))
    alias_tables += [_count_distribution(timing, exclusive) for timing in network.service_timings]
    for j in range(network.num_activities):
        alias_tables.append({EXIT if i is None else i: p for i, p in network.routing.get(j, {None: 1.0}).items()})
    return alias_tables


def _event_chances(network: Network) -> list[float]:
    """Return the probability of each exclusive event: arrivals, completions, abandonments and moves of modes."""
    impatient = network.abandonment > 0
    rates: list[ArrayLike] = [
        [timing.peak for timing in network.arrival_timings],
        [timing.peak for timing in network.service_timings] * network.most_servers,
        network.abandonment[impatient] * network.capacity[impatient],
        [mode.moves.sum(axis=1).max() for mode in network.modes if mode.kind == "moves"],
    ]
    return (np.concatenate(rates) / network.event_rate).tolist()


def _count_distribution(timing: Timing, exclusive: bool) -> Distribution:
    """Return the distribution of the arrivals or completions in a slot; under exclusive events, given their event."""
    chance = 1.0 if exclusive else timing.rate.values[0]
    counts = {count: chance * share for count, share in timing.batch.values[0].items()}
    return counts | {0: counts.get(0, 0.0) + (1 - chance)}


def flatten(network: Network, law: str, like: Law | None = None) -> tuple[Law, int]:
    """Return the `Law` of the network under the named law, and the length of its state vector.

    `like` may be the `Law` of the same network at another load above 0, whose matrices are then shared.
    """
    m, size = network.num_queues, network.num_activities
    alias_tables, exclusive = distributions(network), network.events == "exclusive"
    is_extended = like.extensions is not None if like else needs_extensions(network)
    shared = like.extensions if like else None
    extensions, state_size = make_extensions(network, alias_tables, shared) if is_extended else (None, m)
    tables = make_alias_tables([{value: p for value, p in table.items() if p > 0} for table in alias_tables])
    if like and not (law == "constrained" and network.dispatchers):  # there the claims depend on the arrival rates
        return like._replace(alias_tables=tables, extensions=extensions), state_size
    takes, gives = network.takes, network.sparse_B.maximum(0)
    room = network.room.tocsr()[np.flatnonzero(np.isfinite(network.capacity))]
    servers = network.sparse_C.tocsr()[staffed_resources(network)]
    needs = sparse.vstack([0 * takes if law == "reflected" else takes, room, servers], format="csc")
    claims, relays = _contended(needs, network), False
    if law == "constrained" and exclusive:
        # Only one activity completes, so each needs no more than its own packets and room.
        claims = _contended(sparse.vstack([0 * takes, 0 * room, servers], format="csc"), network)
    elif law == "constrained":
        # A packet that is certain to be delivered may be taken again in the same slot, so it offsets a claim.
        credits = gives.multiply(list(map(_is_certain, network.service_timings)))
        credits = credits.multiply((takes.sum(axis=1) > 0)[:, None])
        if relays := bool(credits.count_nonzero()):
            claims = sparse.vstack([takes - credits, room, servers])
    flat = Law(
        num_queues=m,
        takes=Sparse.of(takes),
        gives=Sparse.of(gives),
        needs=Sparse.of(needs),
        claims=Sparse.of(claims),
        alias_tables=tables,
        sources=np.flatnonzero([timing.peak for timing in network.arrival_timings]).astype(Index),
        exclusive=exclusive,
        relays=relays,
        overdraws=law == "reflected",
        extensions=extensions,
        left=scratch(needs.shape[0]),
        started=scratch(size),
        carried=scratch(size),
    )
    return flat, state_size


def _is_certain(timing: Timing) -> bool:
    """Tell whether a running activity completes at least once in every slot."""
    return timing.memoryless and min(timing.rate.values) == 1 and all(0 not in batch for batch in timing.batch.values)


def _contended(needs: Matrix, network: Network) -> Matrix:
    """Keep the rows of `needs` that several running activities could draw on at once, and zero the others.

    Activities that all belong to one resource with a single server never run together, and so do not contend.
    """
    takers, singles = (needs > 0).astype(np.int64), network.sparse_C.tocsr()[network.servers == 1]
    together = (takers @ singles.T).max(axis=1).toarray().ravel() if singles.shape[0] else 0
    return needs.multiply((takers.sum(axis=1) > np.maximum(together, 1))[:, None])
