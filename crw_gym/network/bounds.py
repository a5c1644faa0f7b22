"""What a network's shape rules out: queues that cannot grow without bound, and activities that cannot run again."""

import numpy as np
from scipy import sparse

from crw_gym.checks import Array, Matrix
from crw_gym.network.structure import NetworkStructure


def bounded(network: NetworkStructure) -> Array:
    """(m,) bool: the queues with a capacity or abandonment, and those whose packets are conserved."""
    endless = _endless(network)
    result = np.isfinite(network.capacity) | (network.abandonment > 0)
    if not (result | endless).all():
        result[~endless] |= _never_raised(outcomes(network)[~endless])
    return result


def conserved(network: NetworkStructure) -> Array:
    """(m,) bool: the queues with a part in some weighted sum of lengths that no arrival or completion changes."""
    result = ~_endless(network) & ((network.takes + network.feeds) @ network.mean_completions > 0)
    if result.any():
        changes = outcomes(network)[result]
        result[result] = _never_raised(sparse.hstack([changes, -changes]))
    return result


def _endless(network: NetworkStructure) -> Array:
    """(m,) bool: the queues that arrivals and supplies can fill with no help from any other queue."""
    able, endless = network.mean_completions > 0, network.mean_arrivals > 0
    while (fed := (network.feeds @ (able & (network.takes.T @ ~endless == 0)) > 0) & ~endless).any():
        endless |= fed
    return endless


def outcomes(network: NetworkStructure) -> Matrix:
    """A column for each way in which an activity can complete."""
    ways = [(j, i) for j in np.flatnonzero(network.mean_completions).tolist() for i in network.routing.get(j, [None])]
    routed = sparse.dok_array((network.num_queues, len(ways)))
    for k, (_, i) in enumerate(ways):
        if i is not None:
            routed[i, k] = 1
    return (network.sparse_B[:, [j for j, _ in ways]] + routed).tocsr()


def _never_raised(changes: Matrix) -> Array:
    """The queues with a part in some weighted sum of lengths that no outcome raises."""
    from crw_gym.controls import highs  # keeps scipy.optimize out of start-up

    size, ways = changes.shape
    # Each weight is a part up to 1, which is maximised, plus a free rest.
    objective, limits = np.repeat([-1, 0], size), [(0, 1)] * size + [(0, None)] * size
    weights = highs.linprog(objective, sparse.hstack([changes.T] * 2), np.zeros(ways), bounds=limits).x
    return np.zeros(size, bool) if weights is None else weights[:size] > 0.5


def deadlocked(network: NetworkStructure, lengths: Array) -> bool:
    """Whether some activity will never run again, and would if there were no capacities."""
    able, cramped = network.mean_completions > 0, _cramped(network, lengths)
    if not cramped.nnz:
        return False
    return bool((_may_run(network, lengths, able, cramped) != _may_run(network, lengths, able, 0 * cramped)).any())


def may_run(network: NetworkStructure, lengths: Array, able: Array) -> Array:
    """(l,) bool: those of the `able` activities that may yet get their packets and their room, from these lengths."""
    return _may_run(network, lengths, able, _cramped(network, lengths))


def _cramped(network: NetworkStructure, lengths: Array) -> Matrix:
    room = network.room
    return _where(room, room.data > (network.capacity - lengths)[room.indices])


def _may_run(network: NetworkStructure, lengths: Array, able: Array, cramped: Matrix) -> Array:
    """It assumes the best: a queue that can rise or fall at all does so as far as is needed."""
    takes, feeds = network.takes, network.feeds
    starved = _where(takes, takes.data > lengths[takes.indices])
    runs = np.zeros(network.num_activities, bool)
    while True:
        rises = (network.mean_arrivals > 0) | (feeds @ runs > 0)
        falls = (network.abandonment > 0) | (takes @ runs > 0)
        more = able & (starved.T @ ~rises == 0) & (cramped.T @ ~falls == 0)
        if (more == runs).all():
            return runs
        runs = more


def _where(matrix: Matrix, chosen: Array) -> Matrix:
    """Ones at the chosen entries."""
    ones = sparse.csc_array((chosen.astype(np.int64), matrix.indices, matrix.indptr), matrix.shape, copy=True)
    ones.eliminate_zeros()
    return ones
