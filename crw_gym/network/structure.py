"""The attributes of a `Network`, and the quantities that follow from them by simple arithmetic."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from crw_gym.checks import Array, Matrix
from crw_gym.network.arguments import MAX_SERVERS, frozen
from crw_gym.network.modes import Mode, Modulated
from crw_gym.network.timing import Batch, Mix, Timing

# The optional array arguments that files of format 1 lack, each with the default that leaves its feature unused.
UNUSED = {
    "stages": 1,
    "arrival_stages": 1,
    "servers": 1,
    "idle": True,
    "activity_costs": 0,
    "capacity": math.inf,
    "abandonment": 0,
    "loss_cost": 0,
    "initial": 0,
    "preemptive": True,
    "waiting_cost": 0,
}


class NetworkStructure:
    """The base class of `Network`, whose constructor fills in these attributes and documents them.

    The modules that validate, analyse and save a network depend on this class only, so that `Network` can import them.
    """

    arrival_rates: Array
    service_rates: Array
    costs: Array
    arrivals: str
    events: str
    routing: Mapping[int, Mapping[int | None, float]]
    batches: Mapping[int, Mapping[Any, object]]
    modes: tuple[Mode, ...]
    stages: Array
    mix: Mapping[int, Mix]
    arrival_stages: Array
    arrival_mix: Mapping[int, Mix]
    arrival_batch: Mapping[int, Batch]
    arrival_timings: tuple[Timing, ...]
    service_timings: tuple[Timing, ...]
    servers: Array
    idle: Array
    activity_costs: Array
    capacity: Array
    abandonment: Array
    loss_cost: Array
    initial: Array
    preemptive: Array
    waiting_cost: Array
    abandon_to: Mapping[int, int]
    shifts: Mapping[int, Modulated[int]]
    queue_names: tuple[str, ...]
    activity_names: tuple[str, ...]
    resource_names: tuple[str, ...]
    num_queues: int
    num_activities: int
    sparse_B: Matrix  # B and C as sparse columns, so that memory follows the number of entries
    sparse_C: Matrix

    @cached_property
    def B(self) -> Array:
        """(m, l) int64: what one completion of each activity adds to each queue, apart from random routing."""
        return frozen(self.sparse_B.toarray())

    @cached_property
    def C(self) -> Array:
        """(r, l) int64: the constituency matrix, which is 1 where an activity needs a server of a resource."""
        return frozen(self.sparse_C.toarray())

    @cached_property
    def extended(self) -> bool:
        """Whether the network has modes, or any other feature that files of format 1 cannot describe."""
        mappings = self.mix, self.arrival_mix, self.arrival_batch, self.abandon_to
        return bool(self.modes or any(mappings) or self.used(*UNUSED))

    @cached_property
    def holding_weights(self) -> Array:
        """(m,) the cost per slot by which the baselines weigh a packet in each queue.

        It is `costs` plus `waiting_cost`. Where `costs` is 0, the expected cost of abandonment is added too.
        """
        return frozen(self.costs + self.waiting_cost + (self.costs == 0) * self.abandonment * self.loss_cost)

    @cached_property
    def is_held(self) -> Array:
        """(l,) bool: the activities of non-preemptive resources, which hold a server until its packet is complete."""
        return frozen(self.sparse_C.T @ ~self.preemptive > 0)

    @cached_property
    def transfers(self) -> Matrix:
        """Sparse (m, m): column i is the change that a packet makes by abandoning queue i for another queue."""
        from scipy import sparse

        changes = sparse.dok_array((self.num_queues, self.num_queues), dtype=np.int64)
        for i, to in self.abandon_to.items():
            if self.abandonment[i] > 0:
                changes[i, i], changes[to, i] = -1, 1
        return changes.tocsc()

    @cached_property
    def most_servers(self) -> Array:
        """(l,) int: the most servers that can run each activity, which is the fewest that any of its resources has."""
        most, entries = np.full(self.num_activities, MAX_SERVERS), self.sparse_C.tocoo()
        np.minimum.at(most, entries.col, self.servers[entries.row])
        return frozen(np.where(np.diff(self.sparse_C.indptr) > 0, most, 1))

    @cached_property
    def dispatchers(self) -> tuple[int, ...]:
        """The numbers of the non-idling resources that take from no queue. Each is an arrival stream to be routed."""
        return tuple(np.flatnonzero(~self.idle & (self.sparse_C @ self.takes.sum(axis=0) == 0)).tolist())

    @cached_property
    def is_dispatched(self) -> Array:
        """(l,) bool: the activities of the `dispatchers`, each of which is one way to route an arrival."""
        return frozen(self.sparse_C[list(self.dispatchers)].sum(axis=0) > 0)

    @cached_property
    def is_non_idling(self) -> Array:
        """(l,) bool: the activities of the resources that may not idle."""
        return frozen(self.sparse_C.T @ ~self.idle > 0)

    @cached_property
    def must_run(self) -> Array:
        """(l,) bool: the activities of non-idling resources, except those that a full queue can block."""
        return frozen(self.is_non_idling & (self.room.T @ np.isfinite(self.capacity) == 0))

    @property
    def blocks(self) -> bool:
        """Whether a full queue can block an activity, rather than only turn arrivals away."""
        return bool((self.room.T @ np.isfinite(self.capacity))[~self.is_dispatched].any())

    @cached_property
    def event_rate(self) -> float:
        """The uniformisation rate: the number of slots per unit of time. It is 1 under independent events.

        Under exclusive events it is the sum of all rates at their peaks, with every server busy and every queue full. A
        rate divided by it is a probability per slot.
        """
        if self.events != "exclusive":
            return 1.0
        arrivals, services = (np.array([t.peak for t in ts]) for ts in (self.arrival_timings, self.service_timings))
        impatient = self.abandonment > 0
        with np.errstate(over="ignore"):
            return float(
                arrivals.sum()
                + (services * self.most_servers).sum()
                + self.abandonment[impatient] @ self.capacity[impatient]
                + sum(mode.moves.sum(axis=1).max() for mode in self.modes if mode.kind == "moves")
            )

    @cached_property
    def mean_arrivals(self) -> Array:
        """(m,) the mean packets that arrive at each queue per slot, lost ones included. This is the paper's α."""
        return frozen(self.arrival_rates / self.event_rate * [t.mean_size(self.modes) for t in self.arrival_timings])

    @cached_property
    def mean_completions(self) -> Array:
        """(l,) the mean completions of each activity per slot and server, while it runs and has packets."""
        return frozen(self.service_rates / self.event_rate * [t.mean_size(self.modes) for t in self.service_timings])

    @cached_property
    def inflow(self) -> float:
        """The mean packets that arrive per slot in all, including those that the agent routes."""
        dispatchers = self.sparse_C[list(self.dispatchers)].multiply(self.mean_completions * self.most_servers)
        return float(self.mean_arrivals.sum() + dispatchers.toarray().max(axis=1).sum())

    @cached_property
    def largest_batches(self) -> Array:
        """(l,): the most completions of each activity by one server in one slot."""
        return frozen(np.array([timing.largest_batch for timing in self.service_timings]))

    @cached_property
    def takes(self) -> Matrix:
        """Sparse (m, l): the packets that one completion of each activity takes from each queue."""
        return (-self.sparse_B).maximum(0)

    @cached_property
    def feeds(self) -> Matrix:
        """Sparse (m, l): the mean packets that one completion gives to each queue, random routing included."""
        return (self.sparse_B.maximum(0) + self._routed()).tocsc()

    @cached_property
    def room(self) -> Matrix:
        """Sparse (m, l): the free places that one server needs, for its largest batch by any route."""
        return (self.sparse_B + (self._routed() > 0)).maximum(0).multiply(self.largest_batches).tocsc()

    def _routed(self) -> Matrix:
        """Return the sparse (m, l) probabilities with which each activity routes a packet to each queue."""
        from scipy import sparse

        routed = sparse.dok_array(self.sparse_B.shape)
        for j, shares in self.routing.items():
            for i in shares.keys() - {None}:
                routed[i, j] = shares[i]
        return routed.tocsc()

    @cached_property
    def mean_B(self) -> Matrix:
        """Sparse (m, l): the mean change of each queue per slot and running server. This is the paper's B̄."""
        return (self.feeds - self.takes).multiply(self.mean_completions).tocsc()

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments with which `Network` builds an equal network with the same names."""
        plain = ["costs", "arrivals", "events", "queue_names", "activity_names", "resource_names", *UNUSED]
        mappings = ["routing", "batches", "mix", "arrival_mix", "arrival_batch"]
        shifts = {r: servers.argument(self.modes) for r, servers in self.shifts.items()}
        return {
            "B": self.sparse_B,
            "C": self.sparse_C,
            "modes": {mode.name: mode.argument for mode in self.modes},
            "arrival_rates": [timing.rate.argument(self.modes) for timing in self.arrival_timings],
            "service_rates": [timing.rate.argument(self.modes) for timing in self.service_timings],
            **{name: {k: dict(entry) for k, entry in getattr(self, name).items()} for name in mappings},
            **{name: getattr(self, name) for name in plain},
            **({"servers": dict(enumerate(self.servers.tolist())) | shifts} if shifts else {}),
            "abandon_to": dict(self.abandon_to),
        }

    def used(self, *names: str) -> dict[str, list[list[float]]]:
        """Find which of the named optional features the network uses.

        Args:
            *names: Array arguments among the keys of `UNUSED`, such as "servers" or "capacity".

        Returns:
            For each array that is not all default, the pairs `[index, entry]` of the entries that differ. The result is
            empty if none of the features is used.
        """
        arrays = {name: getattr(self, name).tolist() for name in names}
        pairs = {name: [[k, v] for k, v in enumerate(array) if v != UNUSED[name]] for name, array in arrays.items()}
        return {name: entries for name, entries in pairs.items() if entries}

    @cached_property
    def structure(self) -> dict[str, object]:
        """All that a policy's actions and observations depend on, as plain data. An unused feature adds no key."""
        seen = [[mode.kind, len(mode.states)] for mode in self.modes if mode.observed]
        return {
            "shape": [self.num_queues, self.num_activities, len(self.resource_names)],
            "B": _entries(self.sparse_B),
            "C": _entries(self.sparse_C),
            "routes": [[j, sorted(-1 if i is None else i for i in to)] for j, to in self.routing.items()],
            **self.used("servers", "idle", "capacity", "preemptive"),
            **({"observed_modes": seen} if seen else {}),
        }

    @cached_property
    def description(self) -> dict[str, Any]:
        """The whole network except its names, as plain data. Equality and the keys of stored results rest on it.

        An unused feature adds no key, so that a new feature leaves the keys of existing networks as they are.
        """
        batches = {j: self.service_timings[j].batch for j in self.batches}
        modulated = {j: batch for j, batch in batches.items() if batch.mode >= 0}
        rates = [timing.rate for timing in self.arrival_timings + self.service_timings]
        optional = {
            "modes": [[mode.kind, mode.numbers.tolist(), mode.observed] for mode in self.modes],
            "rates_by_mode": [[k, rate.mode, list(rate.values)] for k, rate in enumerate(rates) if rate.mode >= 0],
            "batches_by_mode": [[j, b.mode, _pairs(dict(enumerate(b.values)))] for j, b in modulated.items()],
            **{name: _pairs(getattr(self, name)) for name in ("mix", "arrival_mix", "arrival_batch")},
            "servers_by_mode": [[r, servers.mode, list(servers.values)] for r, servers in self.shifts.items()],
            "abandon_to": [list(pair) for pair in self.abandon_to.items()],
        }
        return self.structure | {
            "arrival_rates": self.arrival_rates.tolist(),
            "service_rates": self.service_rates.tolist(),
            "costs": self.costs.tolist(),
            "arrivals": self.arrivals,
            "events": self.events,
            "routing": _pairs(self.routing),
            "batches": _pairs({j: batch.values[0] for j, batch in batches.items() if batch.mode < 0}),
            **self.used(*UNUSED),
            **{key: value for key, value in optional.items() if value},
        }


def column(matrix: Matrix, j: int) -> dict[int, Any]:
    """Return column j of a matrix in compressed sparse column form, as `{row: entry}`."""
    span = slice(matrix.indptr[j], matrix.indptr[j + 1])
    return dict(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))


def _entries(matrix: Matrix) -> list[list[int]]:
    entries = matrix.tocoo()
    return np.column_stack([entries.row, entries.col, entries.data]).tolist()


def _pairs(distributions: Mapping[int, Mapping[Any, float]]) -> list[list[object]]:
    return [[k, [list(pair) for pair in shares.items()]] for k, shares in distributions.items()]
