"""The size limits of a network, and the functions that turn its arguments into checked arrays and mappings.

Each check takes a `label` that names the value in error messages, such as "costs[2]", and raises ValueError.
"""

import contextlib
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from crw_gym import checks
from crw_gym.checks import Array, Matrix, show

MAX_QUEUES = 2_000
MAX_ACTIVITIES = 10_000
MAX_RESOURCES = 10_000
MAX_ENTRIES = 500_000  # non-zero entries of B, and of C
MAX_PACKETS = 1_000  # in an entry of B, in a batch, and as a Poisson rate
MAX_LENGTH = 10**9  # a capacity, and an initial length
MAX_SERVERS = 100_000
ROUNDING = 1e-9  # the tolerance for rounding errors, as when probabilities must sum to 1

FORMAT = 3  # the newest format of network files
MAX_BYTES = 8_000_000
MAX_VALUES = 2_000_000  # in a file, with its YAML aliases expanded
EXIT = "exit"
FILE_KEYS = {  # the section and the key under which a file has the entries of each keyword
    "arrival_rates": ("queues", "arrival_rate"),
    "costs": ("queues", "cost"),
    **{key: ("queues", key) for key in ("arrival_stages", "arrival_mix", "arrival_batch")},
    **{key: ("queues", key) for key in ("capacity", "abandonment", "abandon_to", "loss_cost", "initial")},
    "waiting_cost": ("queues", "waiting_cost"),
    "service_rates": ("activities", "rate"),
    "batches": ("activities", "batch"),
    "stages": ("activities", "stages"),
    "mix": ("activities", "mix"),
    "activity_costs": ("activities", "cost"),
    "servers": ("resources", "servers"),
    "idle": ("resources", "idle"),
    "preemptive": ("resources", "preemptive"),
}

T = TypeVar("T")
Check = Callable[[str, object], T]  # takes a label for its error messages and a user's value, and returns it checked


class Invalid(ValueError):
    """A bad argument. `place` is its keyword and then the keys within it, from which a file's line is found."""

    def __init__(self, message: str, *place: str | int) -> None:
        super().__init__(message)
        self.place = place


@contextlib.contextmanager
def at(*place: str | int) -> Iterator[None]:
    """Prefix these keys to the `place` of any ValueError that is raised inside, and raise it as `Invalid`."""
    try:
        yield
    except ValueError as error:
        raise Invalid(str(error), *place, *getattr(error, "place", ())) from None


class Axis(NamedTuple):
    """The queues, the activities or the resources: what an argument has one entry for."""

    kind: str
    names: tuple[str, ...]

    def each(self, keyword: str, value: object, default: object, check: Check[T]) -> list[T]:
        """Return `check(label, entry)` for every entry of the argument `keyword`.

        The value may be one entry for all, a sequence, or a mapping by number or name whose gaps get `default`.
        """
        entries = self._broadcast(keyword, value, default)
        checked, usual = [], check(keyword, default)
        for k, entry in enumerate(entries):
            try:  # like `with at(keyword, k)`, which would be slow for thousands of entries
                checked.append(usual if entry is default else check(f"{keyword}[{k}]", entry))
            except ValueError as error:
                raise Invalid(str(error), keyword, k, *getattr(error, "place", ())) from None
        return checked

    def array(self, keyword: str, value: object, default: object, check: Check[object]) -> Array:
        """Return the entries that `each` gives as a read-only array."""
        return frozen(np.array(self.each(keyword, value, default, check), type(check(keyword, default))))

    def selected(self, keyword: str, value: object, check: Check[T]) -> dict[int, T]:
        """Check the entries of an argument that is a mapping or None, and return them by ascending number."""
        if value is not None and not isinstance(value, Mapping):
            raise ValueError(f"{keyword} must be a mapping such as {{{self.kind}: ...}}, got {show(value)}.")
        checked = {}
        for k, entry in sorted(self._numbered(keyword, value or {}).items()):
            with at(keyword, k):
                checked[k] = check(f"{keyword}[{k}]", entry)
        return checked

    def _numbered(self, keyword: str, value: Mapping[object, object]) -> dict[int, object]:
        """Replace each key that is a name by its number."""
        numbers = {name: k for k, name in enumerate(self.names)}
        entries = {}
        for key, entry in value.items():
            if isinstance(key, str) and key not in numbers:
                raise ValueError(f"In {keyword}: {checks.unknown(self.kind, key, numbers)}")
            number = numbers[key] if isinstance(key, str) else key
            k = checks.whole(f"Each key of {keyword}", number, 0, len(numbers) - 1)
            if k in entries:
                raise ValueError(f"{keyword} has {self.names[k]!r} by name and by number. Give it once.")
            entries[k] = entry
        return entries

    def _broadcast(self, keyword: str, value: object, default: object) -> list[object]:
        size = len(self.names)
        if isinstance(value, Mapping):
            given = self._numbered(keyword, value)
            return [given.get(k, default) for k in range(size)]
        array = np.asarray(value, dtype=object)
        if array.shape not in ((), (size,)):
            raise ValueError(
                f"{keyword} needs one number per {self.kind}, shape ({size},), got shape {array.shape}: {show(value)}."
            )
        return [array.item()] * size if array.ndim == 0 else array.tolist()


def frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def signed(label: str, value: object) -> float:
    """Check that the value is one finite number, of either sign."""
    number = value if type(value) is float else checks.floats(label, value)
    if np.ndim(number) or not math.isfinite(number):
        raise ValueError(f"{label} is {show(value)}; it must be one finite number.")
    return float(number)


def amount(label: str, value: object) -> float:
    """Check that the value is one finite number that is not negative."""
    if (number := signed(label, value)) < 0:
        raise ValueError(f"{label} is {number}; it must be finite and not negative.")
    return number


def flag(label: str, value: object) -> bool:
    if not isinstance(value, int | np.integer | np.bool_) or value not in (0, 1):
        raise ValueError(f"{label} must be True or False, got {show(value)}.")
    return bool(value)


def limit(label: str, value: object) -> float:
    """Check a queue's capacity. No limit is returned as infinity."""
    if value is None or value == math.inf:
        return math.inf
    if value == 0:
        raise ValueError(f"{label} is 0, but a capacity counts the packets in service too. Give at least 1.")
    return float(checks.whole(label, value, 1, MAX_LENGTH))


def shares(label: str, value: object, outcome: Callable[[object], T]) -> Mapping[T, float]:
    """Check a discrete distribution `{outcome: probability}`, whose keys the function `outcome` checks.

    The result is sorted by outcome, with None first, and leaves out the outcomes of probability 0.
    """
    if not isinstance(value, Mapping):
        raise ValueError(f"{label} must be a mapping {{outcome: share}}, got {show(value)}.")
    checked: dict[Any, float] = {outcome(key): amount(f"{label}[{show(key)}]", share) for key, share in value.items()}
    if len(checked) < len(value):
        raise ValueError(f"{label} has an outcome twice: {show(list(value))}. Give each once.")
    if abs((total := sum(checked.values())) - 1) > ROUNDING:
        raise ValueError(f"The shares of {label} sum to {total:.10g}; make them sum to 1.")
    order = sorted(checked, key=lambda key: -1 if key is None else key)
    return MappingProxyType({key: checked[key] for key in order if checked[key] > 0})


def matrix(name: str, value: Any, per: str, max_rows: int, low: int, high: int) -> Matrix:
    """Check B or C, whose rows are each one `per` and whose entries run from `low` to `high`, and make it sparse."""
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
    if not (valid := (data >= low) & (data <= high) & (data == np.round(data))).all():
        k = valid.argmin()
        raise ValueError(
            f"{name}[{entries.row[k]}, {entries.col[k]}] is {data[k]:g}; "
            f"entries must be whole numbers from {low} to {high}."
        )
    columns = entries.astype(np.int64).tocsc()
    columns.eliminate_zeros()
    return columns


def names(name: str, value: Sequence[str] | None, prefix: str, size: int) -> tuple[str, ...]:
    """Check that there are `size` distinct names. Without any, number them after the prefix: Q1, Q2 and so on."""
    texts = tuple(f"{prefix}{k + 1}" for k in range(size)) if value is None else tuple(map(str, value))
    if len(texts) != size:
        raise ValueError(f"{name} needs {size} names, got {len(texts)}: {show(texts)}.")
    if repeated := [text for text, count in Counter(texts).items() if count > 1]:
        raise ValueError(f"{name} has {repeated[0]!r} twice; give each its own name.")
    return texts
