"""Finds the activities that can never run under any policy, for `Network.starved` and the environment's warning."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from crw_gym.checks import Array, Matrix
from crw_gym.network import bounds
from crw_gym.network.arguments import ROUNDING
from crw_gym.network.structure import NetworkStructure, column
from crw_gym.network.tokens import Pools, Tokens

_NAMED = 3  # the most activities that a warning names


def never_running(tokens: Tokens) -> dict[int, str]:
    """Return `{activity: reason}` for the activities that can never run from the initial lengths.

    An activity of rate 0 is taken to be switched off on purpose. A network that is empty and stays so has no entries
    either, as it can only be meant to start from other lengths.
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
    filled = (network.mean_arrivals > 0) | (network.feeds @ runs > 0) | bounds.reached_by_abandonment(network)
    return reasons | {j: _why_waiting(network, j, filled) for j in np.flatnonzero(possible & ~runs).tolist()}


def short_of_packets(tokens: Tokens, pools: Pools) -> dict[int, str]:
    """Return `{activity: reason}` for the activities that need more packets than one of these pools can offer.

    A pool offers its total, less what the non-idling resources always claim first.
    """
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
    resources: set[int] = set()
    for rival in {rival for queue in left for rival in column(claimants, queue)}:
        if all(count <= left.get(i, 0) for i, count in column(network.takes, rival).items()):
            resources.update(column(network.sparse_C, rival))
    return sorted(resources)


def _least_claim(network: NetworkStructure, needs: Matrix, r: int) -> Array:
    """(pools,): what resource r holds at least, when all its servers are busy."""
    servers = min(network.shifts[r].values) if r in network.shifts else network.servers[r]
    return servers * needs[:, network.sparse_C[[r]].nonzero()[1]].toarray().min(axis=1)


def _why_waiting(network: NetworkStructure, j: int, filled: Array) -> str:
    """Explain which packets or room activity j waits for in vain. `filled` marks the queues that can grow."""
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
    """Put the first few reasons into sentences for a warning or an error."""
    sentences = [f"Activity {network.activity_names[j]!r} can never run: {why}" for j, why in reasons.items()]
    if (more := len(sentences) - _NAMED) > 0:
        sentences[_NAMED:] = [f"There are {more:,} more that can never run."]
    return " ".join(sentences)
