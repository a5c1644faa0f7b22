"""What follows from a network's graph alone: which queues stay bounded, and which activities can still run."""

import numpy as np
from scipy import sparse

from crw_gym.checks import Array, Matrix
from crw_gym.network.structure import NetworkStructure


def bounded(network: NetworkStructure) -> Array:
    """(m,) bool: the queues with a capacity or abandonment, and those whose packets are conserved."""
    unlimited = _fed_from_outside(network)
    result = np.isfinite(network.capacity) | _drained_by_abandonment(network)
    if not (result | unlimited).all():
        result[~unlimited] |= _never_raised(outcomes(network)[~unlimited])
    return result


def _drained_by_abandonment(network: NetworkStructure) -> Array:
    """Return (m,) bool: the queues with abandonment, except those on a loop that their packets never leave."""
    drained = network.abandonment > 0
    passes_on = {i: to for i, to in network.abandon_to.items() if drained[i] and np.isinf(network.capacity[i])}
    on_loop = set(passes_on)
    while on_loop != (successors := {passes_on[i] for i in on_loop} & on_loop):
        on_loop = successors
    drained[list(on_loop)] = False
    return drained


def reached_by_abandonment(network: NetworkStructure, sources: Array | None = None) -> Array:
    """Return (m,) bool: the queues that packets join when they abandon one of the `sources`, or else any queue."""
    return network.transfers.maximum(0) @ (np.ones(network.num_queues) if sources is None else sources) > 0


def conserved(network: NetworkStructure) -> Array:
    """Return (m,) bool: the queues in some weighted sum of lengths that no arrival or completion changes."""
    result = ~_fed_from_outside(network) & ((network.takes + network.feeds) @ network.mean_completions > 0)
    if result.any():
        changes = outcomes(network)[result]
        result[result] = _never_raised(sparse.hstack([changes, -changes]))
    return result


def _fed_from_outside(network: NetworkStructure) -> Array:
    """Return (m,) bool: the queues that arrivals and supplies can fill, directly or through other such queues."""
    able, unlimited = network.mean_completions > 0, network.mean_arrivals > 0
    while True:
        fed = (network.feeds @ (able & (network.takes.T @ ~unlimited == 0)) > 0) | reached_by_abandonment(
            network, unlimited
        )
        if not (fed & ~unlimited).any():
            return unlimited
        unlimited |= fed


def outcomes(network: NetworkStructure) -> Matrix:
    """Return the changes that moving packets can make to the m queues, as sparse columns.

    There is one for each activity and route, and one for each queue whose packets abandon for another.
    """
    ways = [(j, i) for j in np.flatnonzero(network.mean_completions).tolist() for i in network.routing.get(j, [None])]
    routed = sparse.dok_array((network.num_queues, len(ways)))
    for k, (_, i) in enumerate(ways):
        if i is not None:
            routed[i, k] = 1
    completions = network.sparse_B[:, [j for j, _ in ways]] + routed
    return sparse.hstack([completions, network.transfers[:, list(network.abandon_to)]], format="csr")


def _never_raised(changes: Matrix) -> Array:
    """Mark the rows i for which some weights w >= 0 have w[i] > 0 and `w @ changes <= 0`.

    No completion raises such a weighted sum of queue lengths, so every queue in it is bounded.
    """
    from crw_gym.controls import highs  # keeps scipy.optimize out of start-up

    size, ways = changes.shape
    # Each weight is the sum of a part in [0, 1], which is maximised, and a free part. Weights can be scaled up, so the
    # first part reaches 1 for every queue that can have a positive weight at all.
    objective, limits = np.repeat([-1, 0], size), [(0, 1)] * size + [(0, None)] * size
    weights = highs.linprog(objective, sparse.hstack([changes.T] * 2), np.zeros(ways), bounds=limits).x
    return np.zeros(size, bool) if weights is None else weights[:size] > 0.5


def deadlocked(network: NetworkStructure, lengths: Array) -> bool:
    """Whether some activity will never run again, and would if there were no capacities."""
    able, lacking_room = network.mean_completions > 0, _lacking_room(network, lengths)
    if not lacking_room.nnz:
        return False
    without_capacities = _may_run(network, lengths, able, 0 * lacking_room)
    return not np.array_equal(_may_run(network, lengths, able, lacking_room), without_capacities)


def may_run(network: NetworkStructure, lengths: Array, able: Array) -> Array:
    """(l,) bool: those of the `able` activities that may yet get their packets and their room, from these lengths."""
    return _may_run(network, lengths, able, _lacking_room(network, lengths))


def _lacking_room(network: NetworkStructure, lengths: Array) -> Matrix:
    """Return sparse (m, l) ones where an activity needs more free places than a queue has at these lengths."""
    room = network.room
    return _where(room, room.data > (network.capacity - lengths)[room.indices])


def _may_run(network: NetworkStructure, lengths: Array, able: Array, lacking_room: Matrix) -> Array:
    """Find the activities that may run, by adding those whose missing packets or room others can provide.

    The answer is optimistic: a queue that can rise or fall at all is taken to do so as far as is needed.
    """
    takes, feeds = network.takes, network.feeds
    lacking_packets = _where(takes, takes.data > lengths[takes.indices])
    runs = np.zeros(network.num_activities, bool)
    while True:
        rises = (network.mean_arrivals > 0) | (feeds @ runs > 0) | reached_by_abandonment(network)
        falls = (network.abandonment > 0) | (takes @ runs > 0)
        possible = able & (lacking_packets.T @ ~rises == 0) & (lacking_room.T @ ~falls == 0)
        if (possible == runs).all():
            return runs
        runs = possible


def _where(matrix: Matrix, chosen: Array) -> Matrix:
    """Return a matrix with ones at the stored entries that `chosen`, a mask over `matrix.data`, marks."""
    ones = sparse.csc_array((chosen.astype(np.int64), matrix.indices, matrix.indptr), matrix.shape, copy=True)
    ones.eliminate_zeros()
    return ones
