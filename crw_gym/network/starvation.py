"""Activities that can never run, whatever the policy, each with the reason."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from crw_gym.checks import Array, Matrix
from crw_gym.network import bounds
from crw_gym.network.arguments import ROUNDING
from crw_gym.network.structure import NetworkStructure, column
from crw_gym.network.tokens import Pools, Tokens

_NAMED = 3  # activities in a warning


def never_running(tokens: Tokens) -> dict[int, str]:
    """The reason for each such activity, from the initial lengths on. One whose rate is 0 is taken to be meant.

    A network that is empty and stays so has none, as it can only be meant to start from other lengths.
    """
    network = tokens.network
    able = network.mean_completions > 0
    supplied = (network.feeds @ (able & (network.takes.sum(axis=0) == 0))).any()
    if not (tokens.needed and (supplied or network.mean_arrivals.any() or network.initial.any())):
        return {}
    capped = np.flatnonzero(np.isfinite(network.capacity))
    buffers = Pools(sparse.eye_array(network.num_queues, format="csr")[capped], network.capacity[capped])
    reasons = short_of_packets(tokens, buffers) | short_of_packets(tokens, tokens.pools)
    possible = able & ~np.isin(np.arange(network.num_activities), list(reasons))
    runs = bounds.may_run(network, network.initial, possible)
    filled = (network.mean_arrivals > 0) | (network.feeds @ runs > 0)
    return reasons | {j: _waiting(network, j, filled) for j in np.flatnonzero(possible & ~runs).tolist()}


def short_of_packets(tokens: Tokens, pools: Pools) -> dict[int, str]:
    """The activities that need more than a pool has, or has left once the resources that cannot idle have claimed."""
    network, reasons = tokens.network, dict[int, str]()
    needs = (pools.weights @ network.takes).tocsc()
    claimants = network.takes.multiply(network.must_run & tokens.held).T.tocsc()
    claimants.eliminate_zeros()
    for j in np.flatnonzero(np.diff(needs.indptr) * (network.mean_completions > 0)).tolist():
        claims = {r: _least_claim(network, needs, r) for r in _busy_before(network, claimants, j)}
        for pool, need in column(needs, j).items():
            total, rivals = pools.totals[pool], [r for r, claim in claims.items() if claim[pool]]
            if need + sum(claims[r][pool] for r in rivals) > total + ROUNDING:
                where = ", ".join(repr(network.queue_names[i]) for i in np.sort(pools.queues(pool)))
                reasons[j] = (
                    f"it needs {need:g} of the packets in {where}, and there are never more than {total:g}. "
                    "Raise `initial`, or let it take fewer."
                    if need > total + ROUNDING
                    else f"resource {network.resource_names[rivals[0]]!r} cannot idle, and always claims the packets "
                    f"in {where} first. Let it idle, or make its activity a random outcome of this one."
                )
    return reasons


def _busy_before(network: NetworkStructure, claimants: Matrix, j: int) -> list[int]:
    """The resources that cannot idle, and have all their servers busy whenever enough is left for activity j.

    Column i of `claimants` has the activities that claim from queue i before the others.
    """
    if not claimants.nnz or not network.idle[list(column(network.sparse_C, j))].all():
        return []
    left = column(network.takes, j)
    return sorted(
        {
            r
            for rival in {rival for queue in left for rival in column(claimants, queue)}
            if all(count <= left.get(i, 0) for i, count in column(network.takes, rival).items())
            for r in column(network.sparse_C, rival)
        }
    )


def _least_claim(network: NetworkStructure, needs: Matrix, r: int) -> Array:
    """(pools,): what resource r holds at least, when all its servers are busy."""
    return network.servers[r] * needs[:, network.sparse_C[[r]].nonzero()[1]].toarray().min(axis=1)


def _waiting(network: NetworkStructure, j: int, filled: Array) -> str:
    for i, count in column(network.takes, j).items():
        if count > network.initial[i] and not filled[i]:
            return (
                f"it needs {count} from queue {network.queue_names[i]!r}, which starts with {network.initial[i]} and "
                "is never filled. Give that queue arrivals, an `initial` length, or an activity that can feed it."
            )
    free = network.capacity - network.initial
    full = ", ".join(repr(network.queue_names[i]) for i, room in column(network.room, j).items() if room > free[i])
    return f"it needs room in {full}, which nothing ever makes. Raise the capacity, or lower `initial`."


def explain(network: NetworkStructure, reasons: Mapping[int, str]) -> str:
    """The first few reasons, as sentences."""
    sentences = [f"Activity {network.activity_names[j]!r} can never run: {why}" for j, why in reasons.items()]
    more = len(sentences) - _NAMED
    return " ".join(sentences[:_NAMED]) + f" There are {more:,} more that can never run." * (more > 0)
