"""A network as a graph: the features of its nodes and edges, and those that an observation changes."""

from collections.abc import Sequence

import numpy as np
from gymnasium.spaces import Box, Graph, GraphInstance
from numpy.typing import ArrayLike

from crw_gym.checks import Array
from crw_gym.network.description import Network
from crw_gym.network.modes import Modulated
from crw_gym.network.timing import Timing

Graphs = tuple[GraphInstance, ...]  # Gymnasium's batch of graphs

# Users' policies index these columns, so their order is fixed. `GraphObservation` says what they mean.
NODE_FEATURES = (
    *("is_queue", "is_activity", "is_resource", "length", "cost", "rate", "batch", "mean_rate", "variability"),
    *("has_capacity", "capacity", "abandonment", "loss_cost", "servers", "non_idling"),
    *("waiting_cost", "on_duty", "non_preemptive", "held"),
)
EDGE_FEATURES = (
    "is_taken_by",
    "takes_from",
    "feeds",
    "is_fed_by",
    "runs",
    "is_run_by",
    "abandons_to",
    "is_joined_from",
)
_LENGTH, _COST, _RATE, _BATCH = map(NODE_FEATURES.index, ("length", "cost", "rate", "batch"))
_ON_DUTY, _HELD = map(NODE_FEATURES.index, ("on_duty", "held"))


def graph_space() -> Graph:
    """The space of the graphs of all networks."""
    least = np.zeros(len(NODE_FEATURES), np.float32)
    least[_COST] = -np.inf  # an activity may earn a reward
    return Graph(Box(least, np.inf), Box(0, np.inf, (len(EDGE_FEATURES),)))


class GraphFeatures:
    """Turns the observations of one network into graphs. The nodes are its queues, activities and resources."""

    def __init__(self, network: Network) -> None:
        self.network = network
        timings = network.arrival_timings + network.service_timings  # one for each queue and each activity
        self._timed = slice(len(timings))
        self._chances = _ByMode(network, [_chance(network, timing) for timing in timings])
        self._batches = _ByMode(network, [_batch(network, timing) for timing in timings])
        self._holding = network.num_queues + np.flatnonzero(network.is_held)  # the nodes that can hold servers
        self._on_shifts = len(timings) + np.array(list(network.shifts), np.int64)
        self._on_duty = _ByMode(network, list(network.shifts.values())) if network.shifts else None
        self._has_modes = any(mode.observed for mode in network.modes)
        self._nodes = _constant_features(network)
        if not self._has_modes:
            self._write_rates(self._nodes, np.zeros(network.num_queues))
        self._edges, self._links = _edges(network)

    def graph(self, observation: Array) -> GraphInstance:
        """The graph of one observation. Its arrays are new."""
        nodes = self._nodes.copy()
        self._write_state(nodes, observation)
        return GraphInstance(nodes, self._edges.copy(), self._links.copy())

    def graphs(self, observations: Array) -> Graphs:
        """The graph of each row. Their arrays are new, but they have the same two arrays for the edges."""
        nodes, edges, links = self._nodes[None].repeat(len(observations), 0), self._edges.copy(), self._links.copy()
        self._write_state(nodes, observations)
        return tuple([GraphInstance(row, edges, links) for row in nodes])

    def _write_state(self, nodes: Array, observations: Array) -> None:
        m = self.network.num_queues
        nodes[..., :m, _LENGTH] = observations[..., :m]
        if self._has_modes:
            self._write_rates(nodes, observations)
        if self._on_duty:
            nodes[..., self._on_shifts, _ON_DUTY] = self._on_duty.at(observations.astype(np.int64))
        if len(self._holding):
            nodes[..., self._holding, _HELD] = observations[..., -len(self._holding) :]

    def _write_rates(self, nodes: Array, observations: Array) -> None:
        states = observations.astype(np.int64)  # this drops the share of a cycle's state that has passed
        nodes[..., self._timed, _BATCH] = batches = self._batches.at(states)
        nodes[..., self._timed, _RATE] = batches * self._chances.at(states)


class _ByMode:
    """A table of values, each of which is constant or depends on one observed mode."""

    def __init__(self, network: Network, values: Sequence[Modulated]) -> None:
        observed = [k for k, mode in enumerate(network.modes) if mode.observed]
        entries = {k: entry for entry, k in enumerate(observed, network.num_queues)}
        self._entry = np.array([entries.get(value.mode, 0) for value in values])  # of its mode in an observation
        self._step = np.array([value.mode >= 0 for value in values], np.int64)
        self._first = np.cumsum([0, *(len(value.values) for value in values[:-1])])
        self._table = np.concatenate([value.values for value in values], dtype=np.float64)

    def at(self, observations: Array) -> Array:
        """(..., values), for observations of whole numbers."""
        return self._table[self._first + self._step * observations.take(self._entry, axis=-1)]


def _is_observed(network: Network, value: Modulated) -> bool:
    return value.mode >= 0 and network.modes[value.mode].observed


def _chance(network: Network, timing: Timing) -> Modulated:
    """The mean number of arrivals or completions per slot, where a batch counts as one. A hidden mode is averaged."""
    rate = timing.rate if _is_observed(network, timing.rate) else Modulated(-1, (timing.rate.mean(network.modes),))
    return rate._replace(values=tuple(value / network.event_rate for value in rate.values))


def _batch(network: Network, timing: Timing) -> Modulated:
    """The mean size of a batch. A hidden mode is averaged."""
    return timing.sizes if _is_observed(network, timing.batch) else Modulated(-1, (timing.mean_size(network.modes),))


def _variability(timing: Timing) -> float:
    """The squared coefficient of variation of a time with these stages and this mix, in continuous time."""
    return (1 + 1 / timing.stages) * sum(chance * multiple**2 for multiple, chance in timing.mix.items()) - 1


def _constant_features(network: Network) -> Array:
    """(nodes, features), with zeros for the length, the rate, the batch and the held servers."""
    is_capped = np.isfinite(network.capacity)
    queues = _rows(
        network.num_queues,
        is_queue=1,
        cost=network.costs,
        mean_rate=network.mean_arrivals,
        variability=[_variability(timing) for timing in network.arrival_timings],
        has_capacity=is_capped,
        capacity=np.where(is_capped, network.capacity, 0),
        abandonment=network.abandonment / network.event_rate,
        loss_cost=network.loss_cost * network.event_rate,
        waiting_cost=network.waiting_cost,
    )
    activities = _rows(
        network.num_activities,
        is_activity=1,
        cost=network.activity_costs * network.event_rate,
        mean_rate=network.mean_completions,
        variability=[_variability(timing) for timing in network.service_timings],
        servers=network.most_servers,
        non_preemptive=network.is_held,
    )
    resources = _rows(
        len(network.servers),
        is_resource=1,
        servers=network.servers,
        non_idling=~network.idle,
        on_duty=network.servers,
        non_preemptive=~network.preemptive,
    )
    return np.vstack([queues, activities, resources])


def _rows(count: int, **features: ArrayLike) -> Array:
    rows = np.zeros((count, len(NODE_FEATURES)), np.float32)
    for name, values in features.items():
        rows[:, NODE_FEATURES.index(name)] = values
    return rows


def _edges(network: Network) -> tuple[Array, Array]:
    """The (edges, features) and the (edges, 2) sources and targets. Each relation has an edge in both directions."""
    first_activity, first_resource = network.num_queues, network.num_queues + network.num_activities
    relations = [
        (network.takes, 0, first_activity, "is_taken_by", "takes_from"),
        (network.feeds, 0, first_activity, "is_fed_by", "feeds"),
        (network.sparse_C, first_resource, first_activity, "runs", "is_run_by"),
        (network.transfers.maximum(0), 0, 0, "is_joined_from", "abandons_to"),
    ]
    edges, links = [], []
    for matrix, first_row, first_column, to_column, from_column in relations:
        entries = matrix.tocoo(copy=True)
        entries.eliminate_zeros()
        pairs = np.column_stack([first_row + entries.row, first_column + entries.col])
        for name, ends in ((to_column, pairs), (from_column, pairs[:, ::-1])):
            edges.append(np.outer(entries.data, np.array(EDGE_FEATURES) == name))
            links.append(ends)
    return np.vstack(edges, dtype=np.float32), np.vstack(links, dtype=np.int64)
