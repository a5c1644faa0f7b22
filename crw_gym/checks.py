"""Checks of user input, whose errors name the value and the remedy.

Most take the argument's `name`, for the message, and its `value`. They return the value in a standard form, or raise.
"""

import difflib
import math
import numbers
import reprlib
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy.sparse import csc_array

Array = NDArray[Any]
Matrix: TypeAlias = "csc_array"

_repr = reprlib.Repr()
_repr.maxstring = _repr.maxother = 120
_repr.maxlist = _repr.maxtuple = 12


class NotFinite(ValueError, OverflowError):
    """A user's function gave an infinity or a NaN."""


def show(value: object) -> str:
    """The value as a user would write it, cut short if it is long."""
    return _repr.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is not among the known ones, with a suggestion."""
    names = list(known)
    by_lower = {known_name.lower(): known_name for known_name in names}
    close = difflib.get_close_matches(str(name).lower()[:200], by_lower, n=1)
    hint = f" Did you mean {by_lower[close[0]]!r}?" if close else ""
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return f"Unknown {kind} {show(name)}.{hint} " + (f"Choose from: {listed}." if names else "There are none.")


def one_of(kind: str, name: object, known: Iterable[str]) -> str:
    """Return `name` if it is among the known ones. `kind` says in the message what it names, such as "queue"."""
    names = list(known)
    if not isinstance(name, str) or name not in names:
        raise ValueError(unknown(kind, name, names))
    return name


def position(kind: str, value: object, names: Sequence[str]) -> int:
    """The number of a queue or activity that is given by its number (from 0) or by its name."""
    if isinstance(value, str):
        return names.index(one_of(kind, value, names))
    return whole(f"The number of each {kind}", value, 0, len(names) - 1)


def positive(name: str, value: object) -> float:
    """`value` as a finite float above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, got {show(value)}.")
    return float(value)


def whole(name: str, value: Any, least: int = 0, most: int = 2**62) -> int:
    """`value` as an integer within its limits. A whole float such as 1e6 will do."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0 or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {show(value)}.")
    number: Any = math.floor(value)
    if number > most:
        raise ValueError(f"{name} must be at most {most:,}, got {show(value)}.")
    return number


def generator(name: str, value: object) -> np.random.Generator:
    """`value`, if it is a random generator of NumPy."""
    if not isinstance(value, np.random.Generator):
        raise TypeError(f"{name} must be a generator such as np.random.default_rng(0), got {show(value)}.")
    return value


def floats(name: str, value: Any) -> Array:
    """`value` as a new float array of any shape."""
    try:
        if np.iscomplexobj(value) or value is None:
            raise TypeError
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be numbers, in rows of equal length, got {show(value)}.") from None


def vector(name: str, value: object, size: int, per: str) -> Array:
    """`value` as (size,) finite, non-negative floats, one `per` queue or activity. A single number stands for all."""
    array = floats(name, value)
    if array.shape not in ((), (size,)):
        raise ValueError(f"{name} needs one number per {per}, shape ({size},), got shape {array.shape}: {show(value)}.")
    array = np.full(size, array)
    if (bad := np.flatnonzero(~np.isfinite(array) | (array < 0))).size:
        raise ValueError(f"{name}[{bad[0]}] is {array[bad[0]]}; it must be finite and not negative.")
    return array


def states(name: str, value: object, num_queues: int) -> Array:
    """`value` as int64 queue lengths, of shape (num_queues,) for one state or (n, num_queues) for a batch."""
    array = floats(name, value)
    if array.ndim not in (1, 2) or array.shape[-1] != num_queues:
        raise ValueError(
            f"{name} needs one length per queue, shape ({num_queues},), got shape {array.shape}: {show(value)}."
        )
    if not ((array >= 0) & (array <= 2.0**53) & (array == np.floor(array))).all():
        raise ValueError(f"{name} must be queue lengths, whole numbers from 0 to 2**53, got {show(value)}.")
    return array.astype(np.int64)


def answer(name: str, function: Callable[[Array], object], x: Array, size: int) -> Array:
    """Call a user's function at x, and return its result as (size,) floats, which must be finite."""
    value = floats(f"The result of {name}", function(x.astype(np.float64)))
    if value.size != size or not np.isfinite(value).all():
        wanted = "one finite number" if size == 1 else f"{size} finite numbers"
        error = NotFinite if value.size == size else ValueError
        raise error(f"{name} must return {wanted}, got {show(value)} at x={show(x)}.")
    return value.ravel()
