"""A network as the flat arrays that the law runs on."""

import numpy as np
from scipy import sparse

from crw_gym.checks import Matrix
from crw_gym.jit import Index, Sparse, scratch
from crw_gym.law.dice import make_dice, poisson
from crw_gym.law.slot import EXIT, Law
from crw_gym.network.description import Network


def distributions(network: Network) -> list[dict[int, float]]:
    """The network's dice: the exclusive event, then per queue its arrivals, then per activity the number
    of its completions, and then per activity its route."""
    exclusive = network.events == "exclusive"
    rates = np.concatenate([network.arrival_rates, network.service_rates]) / network.event_rate
    dice = [dict(enumerate(rates.tolist())) if exclusive else {0: 1.0}]
    for rate in network.arrival_rates.tolist():
        if network.arrivals == "poisson":
            dice.append(poisson(rate))
        else:
            dice.append({0: 1.0} if exclusive else {0: 1 - rate, 1: rate})
    for j, rate in enumerate(network.service_rates.tolist()):
        chance = 1.0 if exclusive else rate
        counts = {count: chance * share for count, share in network.batches.get(j, {1: 1.0}).items()}
        dice.append(counts | {0: counts.get(0, 0.0) + (1 - chance)})
    for j in range(network.num_activities):
        dice.append({EXIT if i is None else i: p for i, p in network.routing.get(j, {None: 1.0}).items()})
    return [{value: chance for value, chance in die.items() if chance > 0} for die in dice]


def flatten(network: Network, law: str) -> Law:
    """The arrays that drive the kernels."""
    m, size = network.num_queues, network.num_activities
    dice = distributions(network)
    exclusive = network.events == "exclusive"
    takes, gives = network.takes, network.sparse_B.maximum(0)
    nothing = sparse.csc_array((m, size), dtype=np.int64)
    needs = nothing if law == "reflected" else takes
    claims = _contended(needs, network.sparse_C)
    relays = False
    if law == "constrained" and exclusive:
        claims = nothing  # only one activity completes, so each needs no more than its own packets
    elif law == "constrained":
        certain = np.array([0 not in die for die in dice[1 + m : 1 + m + size]])
        credits = gives.multiply(certain).multiply((takes.sum(axis=1) > 0)[:, None])
        if relays := bool(credits.count_nonzero()):
            claims = takes - credits
    return Law(
        takes=Sparse.of(takes),
        gives=Sparse.of(gives),
        needs=Sparse.of(needs),
        claims=Sparse.of(claims),
        dice=make_dice(dice),
        sources=np.flatnonzero(network.arrival_rates).astype(Index),
        exclusive=exclusive,
        relays=relays,
        left=scratch(m),
        carried=scratch(size),
    )


def _contended(needs: Matrix, C: Matrix) -> Matrix:
    """The rows of `needs` for queues with several takers, unless one resource holds them all."""
    takers = (needs > 0).astype(np.int64)
    count = takers.sum(axis=1)
    together = (takers @ C.T).max(axis=1).toarray().ravel() if C.shape[0] else 0
    return needs.multiply((count > np.maximum(together, 1))[:, None])
