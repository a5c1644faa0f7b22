"""The description of a queueing network, validated once and immutable."""

import contextlib
import hashlib
import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from crw_gym import checks
from crw_gym.checks import Array, Matrix, show

if TYPE_CHECKING:
    from crw_gym.controls.load import Loading

MAX_QUEUES = 2_000
MAX_ACTIVITIES = 10_000
MAX_RESOURCES = 10_000
MAX_ENTRIES = 500_000  # non-zero entries of B, and of C
MAX_PACKETS = 1_000  # in an entry of B, in a batch, and as a Poisson rate
ARRIVALS = ("bernoulli", "poisson")
EVENTS = ("independent", "exclusive")


class Network:
    """A Controlled Random Walk network of m queues and l activities.

    Args:
        B: (m, l) integers, what each activity does to the queues when it completes.
        C: (r, l) zeros and ones. Each row is a resource, which runs at most one of its activities in a slot.
        arrival_rates: (m,) mean arrivals per slot, or rates under exclusive events.
        service_rates: (l,) chances that a running activity completes, or rates under exclusive events.
        costs: (m,) the cost of holding one packet for one slot.
        arrivals: "bernoulli" or "poisson".
        events: "independent", or "exclusive" for one event per slot (a uniformised continuous-time network).
        routing: `{activity: {queue or None: share}}`. On completion the activity also puts one packet in a
            queue drawn with these shares; `None` is the exit.
        batches: `{activity: {count: share}}`. The activity completes that many times at once, as far as
            packets are waiting. A batch is routed as a whole.
        queue_names, activity_names, resource_names: by default Q1, u1 and R1 onwards.
    """

    arrival_rates: Array
    service_rates: Array
    costs: Array
    arrivals: str
    events: str
    routing: Mapping[int, Mapping[int | None, float]]
    batches: Mapping[int, Mapping[int, float]]
    queue_names: tuple[str, ...]
    activity_names: tuple[str, ...]
    resource_names: tuple[str, ...]
    num_queues: int
    num_activities: int
    sparse_B: Matrix  # B and C as sparse columns, so that memory follows the number of entries
    sparse_C: Matrix

    def __init__(
        self,
        B: ArrayLike,
        C: ArrayLike,
        arrival_rates: ArrayLike,
        *,
        service_rates: ArrayLike = 1,
        costs: ArrayLike = 1,
        arrivals: str = "bernoulli",
        events: str = "independent",
        routing: Mapping[int, Mapping[int | None, float]] | None = None,
        batches: Mapping[int, Mapping[int, float]] | None = None,
        queue_names: Sequence[str] | None = None,
        activity_names: Sequence[str] | None = None,
        resource_names: Sequence[str] | None = None,
    ) -> None:
        effects = _matrix("B", B, "queue", MAX_QUEUES, -MAX_PACKETS, MAX_PACKETS)
        resources = _matrix("C", C, "resource", MAX_RESOURCES, 0, 1)
        m, size = effects.shape
        if m == 0 or size == 0:
            raise ValueError(f"B has shape {effects.shape}; a network needs a queue and an activity.")
        if resources.shape[1] != size:
            raise ValueError(
                f"C has shape {resources.shape} but B has {effects.shape}; both need one column per activity."
            )
        vars(self).update(
            sparse_B=effects,
            sparse_C=resources,
            num_queues=m,
            num_activities=size,
            arrival_rates=_frozen(checks.vector("arrival_rates", arrival_rates, m, "queue")),
            service_rates=_frozen(checks.vector("service_rates", service_rates, size, "activity")),
            costs=_frozen(checks.vector("costs", costs, m, "queue")),
            arrivals=checks.one_of("arrivals", arrivals, ARRIVALS),
            events=checks.one_of("events", events, EVENTS),
            routing=_distributions("routing", routing, size, m - 1),
            batches=_distributions("batches", batches, size, MAX_PACKETS),
            queue_names=_names("queue_names", queue_names, "Q", m),
            activity_names=_names("activity_names", activity_names, "u", size),
            resource_names=_names("resource_names", resource_names, "R", resources.shape[0]),
        )
        self._check_rates()

    def _check_rates(self) -> None:
        if self.events == "exclusive":
            if self.arrivals == "poisson":
                raise ValueError(
                    "arrivals='poisson' needs events='independent'. Exclusive events bring one packet at a "
                    "time, which is already a Poisson process in continuous time: leave `arrivals` out."
                )
            if not 0 < self.event_rate < np.inf:
                raise ValueError(f"The rates sum to {self.event_rate}; the sum must be finite and above 0.")
            return
        for j in np.flatnonzero(self.service_rates > 1):
            raise ValueError(
                f"service_rates[{j}] ({self.activity_names[j]}) is {self.service_rates[j]}, but it is a "
                "probability per slot. Use at most 1, or events='exclusive' for rates."
            )
        most = 1 if self.arrivals == "bernoulli" else MAX_PACKETS
        for i in np.flatnonzero(self.arrival_rates > most):
            raise ValueError(
                f"arrival_rates[{i}] ({self.queue_names[i]}) is {self.arrival_rates[i]}, but {self.arrivals} "
                f"arrivals allow at most {most} per slot. Lower it"
                + (", or use arrivals='poisson'." if most == 1 else ".")
            )

    @cached_property
    def B(self) -> Array:
        """(m, l) int64: what each activity does when it completes, apart from random routing."""
        return _frozen(self.sparse_B.toarray())

    @cached_property
    def C(self) -> Array:
        """(r, l) int64: the constituency matrix."""
        return _frozen(self.sparse_C.toarray())

    @property
    def load(self) -> float:
        """The least share of slots in which real 0/1 controls balance the mean arrivals (section 3.1).

        Below 1 the network can be stabilised. Raises ValueError if some arrivals can never leave.
        """
        return self.loading.load

    def replace(self, **changes: Any) -> "Network":
        """A copy with some of the constructor's arguments changed."""
        return Network(**self._arguments() | changes)

    @cached_property
    def loading(self) -> "Loading":
        """The load with its bottleneck."""
        return self._find_load(math.inf)

    def _find_load(self, seconds: float) -> "Loading":
        from crw_gym.controls.load import find_load  # keeps SciPy out of start-up

        return find_load(self.mean_B, self.mean_arrivals, self.sparse_C, self.queue_names, seconds)

    @cached_property
    def quick_load(self) -> float:
        """The load, or NaN if it is one of the hard ones, which must not hold up a mere warning or label."""
        with contextlib.suppress(TimeoutError):
            vars(self)["loading"] = vars(self).get("loading") or self._find_load(seconds=3)
            return self.load
        return np.nan

    def at_load(self, load: float) -> "Network":
        """A copy with all arrivals scaled to that load."""
        if load != 0:
            load = checks.positive("load", load)
        if self.load == 0:
            raise ValueError(f"load={load} scales the arrivals, but there are none. Give arrival_rates.")
        # Twelve digits drop the solver's rounding, so that load=0.7 on Fig. 1.1 is the rate 0.7 exactly.
        rates = [float(f"{rate:.12g}") for rate in self.arrival_rates * (load / self.load)]
        try:
            scaled = self.replace(arrival_rates=rates)
        except ValueError as error:
            raise ValueError(f"load={load} is out of reach: {error}") from None
        vars(scaled)["loading"] = self.loading._replace(load=float(load))
        return scaled

    @property
    def event_rate(self) -> float:
        """What rates are divided by to give chances per slot."""
        return float(self.arrival_rates.sum() + self.service_rates.sum()) if self.events == "exclusive" else 1.0

    @property
    def mean_arrivals(self) -> Array:
        """α, per slot."""
        return self.arrival_rates / self.event_rate

    @cached_property
    def mean_completions(self) -> Array:
        """How often each activity completes per slot while it runs and has packets."""
        rates = self.service_rates / self.event_rate
        for j, shares in self.batches.items():
            rates[j] *= sum(count * share for count, share in shares.items())
        return rates

    @property
    def largest_batches(self) -> Array:
        """(l,): the most completions of each activity in one slot."""
        return np.array([max([1, *self.batches.get(j, ())]) for j in range(self.num_activities)])

    @cached_property
    def takes(self) -> Matrix:
        """Sparse (m, l): the packets that one completion takes."""
        return (-self.sparse_B).maximum(0)

    @cached_property
    def feeds(self) -> Matrix:
        """Sparse (m, l): the mean packets that one completion gives."""
        from scipy import sparse

        routed = sparse.dok_array(self.sparse_B.shape)
        for j, shares in self.routing.items():
            for i in shares.keys() - {None}:
                routed[i, j] = shares[i]
        return (self.sparse_B.maximum(0) + routed).tocsc()

    @cached_property
    def mean_B(self) -> Matrix:
        """Sparse B̄, the mean of B(t)."""
        return (self.feeds - self.takes).multiply(self.mean_completions).tocsc()

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments for an equal network."""
        plain = ["arrival_rates", "service_rates", "costs", "arrivals", "events"]
        names = ["queue_names", "activity_names", "resource_names"]
        return {
            "B": self.sparse_B,
            "C": self.sparse_C,
            "routing": {j: dict(shares) for j, shares in self.routing.items()},
            "batches": {j: dict(shares) for j, shares in self.batches.items()},
        } | {name: getattr(self, name) for name in plain + names}

    @cached_property
    def structure(self) -> dict[str, Any]:
        """As plain data, what a policy's actions depend on: which activities exist, and where they lead."""
        return {
            "shape": [self.num_queues, self.num_activities, len(self.resource_names)],
            "B": _entries(self.sparse_B),
            "C": _entries(self.sparse_C),
            "routes": [[j, sorted(-1 if i is None else i for i in to)] for j, to in self.routing.items()],
        }

    @cached_property
    def description(self) -> dict[str, Any]:
        """As plain data, everything but the names."""
        return self.structure | {
            "arrival_rates": self.arrival_rates.tolist(),
            "service_rates": self.service_rates.tolist(),
            "costs": self.costs.tolist(),
            "arrivals": self.arrivals,
            "events": self.events,
            "routing": [[j, [list(pair) for pair in to.items()]] for j, to in self.routing.items()],
            "batches": [[j, [list(pair) for pair in to.items()]] for j, to in self.batches.items()],
        }

    def __eq__(self, other: object) -> bool:
        """Networks are equal if they behave alike, whatever their names."""
        return isinstance(other, Network) and self.description == other.description

    def __hash__(self) -> int:
        return hash(digest(self.description))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Network is immutable. Use network.replace({name}=...) for a changed copy.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("A Network is immutable.")

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments()

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Network.__init__(self, **arguments)

    def __deepcopy__(self, memo: Any) -> "Network":
        return self

    def __repr__(self) -> str:
        return f"<Network of {self.num_queues} queues and {self.num_activities} activities, {self.events} events>"


def digest(data: Any) -> str:
    """A short key for plain data, the same in every process."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:24]


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def _entries(matrix: Matrix) -> list[list[int]]:
    entries = matrix.tocoo()
    return np.column_stack([entries.row, entries.col, entries.data]).tolist()


def _matrix(name: str, value: Any, per: str, max_rows: int, low: int, high: int) -> Matrix:
    from scipy import sparse

    array = value if sparse.issparse(value) or isinstance(value, np.ndarray) else checks.floats(name, value)
    if array.ndim != 2:
        raise ValueError(f"{name} needs a row per {per} and a column per activity, got shape {array.shape}.")
    if array.shape[0] > max_rows or array.shape[1] > MAX_ACTIVITIES:
        raise ValueError(
            f"{name} has shape {array.shape}; the limits are {max_rows:,} {per}s and {MAX_ACTIVITIES:,} activities."
        )
    entries = sparse.coo_array(array if array.dtype.kind in "biuf" else checks.floats(name, array), dtype=float)
    if entries.nnz > MAX_ENTRIES:
        raise ValueError(f"{name} has {entries.nnz:,} non-zero entries; the limit is {MAX_ENTRIES:,}.")
    data = entries.data
    for k in np.flatnonzero(~((data >= low) & (data <= high) & (data == np.round(data)))):
        raise ValueError(
            f"{name}[{entries.row[k]}, {entries.col[k]}] is {data[k]:g}; "
            f"entries must be whole numbers from {low} to {high}."
        )
    matrix = entries.astype(np.int64).tocsc()
    matrix.eliminate_zeros()
    return matrix


def _distributions(name: str, value: Any, size: int, most: int) -> Mapping[int, Mapping[Any, float]]:
    value = {} if value is None else value
    if not isinstance(value, Mapping) or not all(isinstance(shares, Mapping) for shares in value.values()):
        raise ValueError(f"{name} must map activities to {{outcome: share}}, got {show(value)}.")
    checked = {}
    for j, shares in value.items():
        where = f"{name}[{j}]"
        outcomes = [
            None if key is None and name == "routing" else checks.whole(f"Each key of {where}", key, 0, most)
            for key in shares
        ]
        numbers = checks.vector(where, list(shares.values()), len(shares), "outcome")
        if abs(numbers.sum() - 1) > 1e-9:
            raise ValueError(f"The shares of {where} sum to {numbers.sum():.10g}; make them sum to 1.")
        pairs = [(key, share) for key, share in zip(outcomes, numbers.tolist(), strict=True) if share > 0]
        pairs.sort(key=lambda pair: -1 if pair[0] is None else pair[0])
        checked[checks.whole(f"Each key of {name}", j, 0, size - 1)] = MappingProxyType(dict(pairs))
    return MappingProxyType(dict(sorted(checked.items())))


def _names(name: str, value: Sequence[str] | None, prefix: str, size: int) -> tuple[str, ...]:
    names = tuple(f"{prefix}{k + 1}" for k in range(size)) if value is None else tuple(map(str, value))
    if len(names) != size:
        raise ValueError(f"{name} needs {size} names, got {len(names)}: {show(names)}.")
    for repeated in (text for text, count in Counter(names).items() if count > 1):
        raise ValueError(f"{name} has {repeated!r} twice; give each its own name.")
    return names
