"""The choice of the features of the state on which an approximate value function is built.

A feature is a function of one signal, and a signal is a linear function of the state. Far from the boundary, a value
function is close to quadratic in the queue lengths. It bends where a queue, a resource's backlog or its workload runs
out, and along the gaps that `workloads.py` explains. So each of those is a signal, and its features saturate at several
scales. A large pool of servers is never empty, and the bend is where it fills up, so its signals have hinges among
their usual values instead. Where service cannot be interrupted, the held servers, the waiting packets and the demand on
each pool are signals too.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from baselines.evaluation.value_function.progress import corrected_lengths
from baselines.evaluation.value_function.workloads import gaps, rounded, workloads
from crw_gym import Network
from crw_gym.checks import Array, Matrix
from crw_gym.env.model import Model
from crw_gym.jit import inline
from crw_gym.law.state import CYCLE

# The shapes of a feature of the signal y, in this order: y; y²; y / (|y| + low); a rise from 0 at `low` to 1 at `high`;
# a peak at `low` on a circle of length `high`; (y - low)⁺.
LINEAR, SQUARE, SATURATING, RAMP, TENT, HINGE = range(6)
TENTS = 12  # the number of tent features around a cycle

_MANY_QUEUES = 32  # beyond this, products of two queues are too many, and those of two resources come first
_MODE_RAMPS, _QUEUE_RAMPS = 12, 6  # the most ramps for a mode's entry of the state, and for a queue
_BELOW_FULL = [0, 0.1, 0.5, 1.2]  # the hinges of a pool's demand, in square roots of its servers below their number
_NEAR_EMPTY = 5  # packets; a pool's signal that stays at or above this gets hinges


class _Bends(NamedTuple):
    """Where the features of one kind of signal bend. The keys are the features' ranks."""

    scales: dict[int, list[float]]  # where a feature is half saturated, as a multiple of the mean; 0 means 1 packet
    hinges: dict[int, list[float]]  # as quantiles


_QUEUE = _Bends({3: [1], 4: [0], 5: [1 / 4, 4]}, {2: [0.5], 3: [0.85], 4: [0.15]})
_BACKLOG = _Bends({2: [1], 4: [0], 6: [1 / 4]}, {2: [0.15, 0.5, 0.85]})
_WORKLOAD = _Bends({2: [1 / 2], 4: [2], 6: [1 / 8]}, {4: [0.5]})
# Where packets move on from queue to queue, there are gaps too, and the bends far from the boundary matter most.
_BESIDE_GAPS = (
    _BACKLOG._replace(scales={3: [1], 4: [0], 6: [1 / 4]}),
    _WORKLOAD._replace(scales={2: [2], 4: [1 / 2], 6: [1 / 8]}),
)
_GAP_SCALE = 3  # where a gap's feature is half saturated, as a multiple of its mean size


class Feature(NamedTuple):
    """A function of one signal, with one of the shapes above and its parameters `low` and `high`."""

    signal: int
    shape: int
    rank: int  # features and their products are taken in the order of their ranks
    low: float = 0.0
    high: float = 0.0


@inline
def feature_value(shape: int, low: float, high: float, y: float) -> float:
    """Returns a feature with this shape and these parameters, where its signal has the value y."""
    if shape == LINEAR:
        return y
    if shape == SATURATING:
        return y / (abs(y) + low)
    if shape == RAMP:
        return min(max((y - low) / (high - low), 0.0), 1.0)
    if shape == HINGE:
        return max(y - low, 0.0)
    if shape == TENT:
        distance = abs(y - low) / high
        return max(1 - TENTS * min(distance, 1 - distance), 0.0)
    return y * y


def choose_features(model: Model, states: Array, controls: Array, most: int) -> tuple[Matrix, list[Feature]]:
    """Returns the (signals, state size) matrix of the signals, and about `most` features sorted by signal.

    They are scaled to the (N, state size) readings of sampled states and (N, l) controls. A signal that never varies is
    left out.
    """
    rows: dict[bytes, Array] = {}
    features: list[Feature] = []
    for row, own in _candidates(model, states, controls):
        if row.tobytes() not in rows and np.ptp(states @ row) > 0:
            features += [Feature(len(rows), *feature) for feature in own]
            rows[row.tobytes()] = row
    features.sort(key=lambda feature: feature.rank)
    most += len(_held_entries(model))  # held servers come on top, like the queues
    if len(features) > most:  # whole ranks if possible, so that no queue is favoured
        features = [feature for feature in features if feature.rank < features[most].rank] or features[:most]
    used = sorted({feature.signal for feature in features})
    signals = np.array(list(rows.values())).reshape(-1, states.shape[1])[used]
    renumbered = sorted(feature._replace(signal=used.index(feature.signal)) for feature in features)
    return sparse.csc_array(signals), renumbered


def _candidates(model: Model, states: Array, controls: Array) -> Iterator[tuple[Array, list[tuple]]]:
    """Yields each signal's weights on the state, with the shape, the rank and the parameters of its features."""
    network, size = model.network, states.shape[1]
    m, many = network.num_queues, network.num_queues > _MANY_QUEUES

    def bent(row: Array, bends: _Bends, later: int = 0) -> list[tuple]:
        values = states @ row
        if model.coding.pooled and np.quantile(values, 0.02) >= _NEAR_EMPTY:
            lows = {rank + later: np.quantile(values, own) for rank, own in bends.hinges.items()}
            return [(HINGE, rank, low) for rank, own in lows.items() for low in own]
        mean = abs(float(values.mean())) + 1
        return [(SATURATING, rank + later, scale * mean or 1.0) for rank, own in bends.scales.items() for scale in own]

    (clocks, redundant), lengths, held = _clocks(model), corrected_lengths(model), _held_entries(model)
    # Where most packets are held by the servers of pools, the demands on the pools tell more than the queue lengths.
    later = 3 if held and model.coding.pooled else 0
    for i, row in enumerate(np.eye(size)):
        if i < m:
            curved = [(SQUARE, 2)] if model.cost_function != "linear" else []
            linear = [(LINEAR, 3 if many else 1)]
            own = [*curved, *bent(row, _QUEUE, later), *_ramps(states[:, i], _QUEUE_RAMPS, 7)]
            yield from [(row, linear + own)] if np.array_equal(row, lengths[i]) else [(lengths[i], linear), (row, own)]
        elif i in clocks:
            yield row, [(TENT, 2, clocks[i] * k / TENTS, clocks[i]) for k in range(1, TENTS)]
        elif i in held:
            yield row, [(LINEAR, 2)]
        elif i not in redundant:
            rank = 3 if size - m > _MANY_QUEUES else 2  # progress comes later, as the corrected lengths allow for it
            yield row, _ramps(states[:, i], _MODE_RAMPS, 4 if lengths[:, i].any() else rank)
    if not _is_mesh(network):
        work, moves_on = workloads(network, controls), network.feeds.nnz > 0
        if moves_on:
            for row in gaps(network, work, states @ lengths.T) @ lengths:
                yield row, [(SATURATING, 2, _GAP_SCALE * np.abs(states @ row).mean())]
        sums = (network.sparse_C @ network.takes.T).toarray() > 0, rounded(work)  # the backlogs and the workloads
        for weights, bends in zip(sums, _BESIDE_GAPS if moves_on else (_BACKLOG, _WORKLOAD), strict=True):
            yield from ((row, [(LINEAR, 1)] * many + bent(row, bends, later)) for row in weights @ lengths)
    total = lengths.sum(axis=0)
    yield total, [(LINEAR, 1)] * many + bent(total, _BACKLOG)
    if later:
        waiting, demands = _waiting_and_demands(network, held, controls, size)
        yield from ((row, [(LINEAR, 1), (SATURATING, 3, 1.0 + (states @ row).mean())]) for row in waiting)
        for row, servers in zip(demands, network.servers, strict=True):  # the bend is sharpest where the pool fills up
            lows = servers - np.ceil(np.sqrt(servers) * np.array(_BELOW_FULL))
            yield row, [(LINEAR, 1), *((HINGE, 2, low) for low in np.unique(lows))]


def _is_mesh(network: Network) -> bool:
    """Whether the agent chooses the routes, and all resources may complete in one slot.

    The backlogs and the workloads of the resources then double the time of a drift, and add nothing to the fit.
    """
    has_choice = network.takes.sum(axis=1) > 1
    return network.events == "independent" and bool((has_choice @ network.takes * network.feeds.sum(axis=0)).any())


def _held_entries(model: Model) -> dict[int, int]:
    """Returns the activity of each entry of the state that counts held servers."""
    extensions = model.law().extensions
    return (
        dict(enumerate(extensions.staffing.activities.tolist(), extensions.staffing.first_held)) if extensions else {}
    )


def _waiting_and_demands(network: Network, held: dict[int, int], controls: Array, size: int) -> tuple[Array, Array]:
    """Returns the weights on the state of each queue's waiting packets, and of the demand on each resource.

    A packet waits if no server holds it. The demand is the held servers, and the waiting packets of those queues that
    the resource serves most under these controls. It does not change when such a packet starts its service.
    """
    servers = np.zeros((network.num_activities, size))
    servers[list(held.values()), list(held)] = 1
    waiting = np.eye(network.num_queues, size) - network.takes @ servers
    use = (network.sparse_C.multiply(controls.mean(axis=0) + 1e-6) @ network.takes.T).toarray()
    return waiting, network.sparse_C @ servers + ((use == use.max(axis=0)) & (use > 0)) @ waiting


def _clocks(model: Model) -> tuple[dict[int, int], set[int]]:
    """Returns the period of each entry of the state that is a cycle's clock, and the entries that others imply.

    Those are the free room, the servers that are present, and a cycle's state.

    A function of a cycle must not jump when the mode changes or the clock wraps. A sample would hardly ever fall on
    that one slot, and the drift that the others show would not average to zero.
    """
    extensions, m = model.law().extensions, model.network.num_queues
    if extensions is None:
        return {}, set()
    modes, cycles = extensions.modes, np.flatnonzero(extensions.modes.kind == CYCLE).tolist()
    periods = {int(modes.clock[k]): int(modes.stays.value[modes.stays.start[k + 1] - 1]) for k in cycles}
    return periods, {*range(m, modes.first), *(modes.first + k for k in cycles)}


def _ramps(values: Array, most: int, rank: int) -> list[tuple]:
    """Returns a ramp between each two neighbouring values, or between quantiles if that would be more than `most`."""
    knots = np.unique(values)
    if len(knots) > most + 1:
        knots = np.unique(np.quantile(values, np.linspace(0, 1, most + 1), method="nearest"))
    return [(RAMP, rank, low, high) for low, high in pairwise(knots)]
