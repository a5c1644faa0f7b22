"""How a kernel calls a user's function, and logs the calls that `verification.py` checks afterwards.

A run makes too many calls to log them all. Every distinct input is logged while there is ROOM. So is every input in
which a queue, or the total backlog, has a length that it has not had in this run, and one call in every 1,024. The
latest call is always in the log too. The function maps m numbers to `size` numbers.
"""

import math
from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Scratch, call_address, inline, scratch, short_range, signed, subroutine

ADDRESS, ROOM, LOGGED, CALLS = range(4)  # the entries of `CallLog.status`
MOST_DISTINCT = 100_000
TABLE_SIZE = 2**18  # well above MOST_DISTINCT, so that the hash table always has gaps
_MOST_NUMBERS = 2**23  # in one log
_SAMPLING = 1024
_EXACT_LENGTHS, _LENGTH_CLASSES = 1024, 2048  # lengths below the first have a class each; longer ones share


class CallLog(NamedTuple):
    """One thread's calls of one function. Until a `Verifier` sets the ADDRESS, they go to Python and are not logged."""

    callback: int  # the address that calls the function in Python
    status: Scratch  # the ADDRESS to call, the ROOM for new inputs, and the counts of rows LOGGED and of CALLS
    rows: Scratch  # flat rows of m + size floats: an input and its answer, which is NaN if the function failed
    inputs_met: Scratch  # a hash table of 32-bit hashes, with 0 for a gap
    lengths_met: Scratch  # (m + 1) * _LENGTH_CLASSES flags, the last ones for the backlog


def make_log(callback: int, m: int = 0, size: int = 0) -> CallLog:
    """A log for a function from m numbers to `size`. Without those sizes it can call the function but not log.

    The arrays are large, but take up memory only as they fill.
    """
    numbers = min(4 * MOST_DISTINCT * (m + size), _MOST_NUMBERS)
    table, flags = (TABLE_SIZE, (m + 1) * _LENGTH_CLASSES) if m else (0, 0)
    return CallLog(callback, scratch(4), scratch(numbers, np.float64), scratch(table, np.uint32), scratch(flags, bool))


NO_FUNCTION = None  # in place of a log, so that none of this file is compiled


def take_rows(log: CallLog, width: int) -> Array:
    """Empty the log, and return its calls and the latest call as an array of shape (calls, width)."""
    count = log.status[LOGGED] + (log.status[CALLS] > 0)
    log.status[LOGGED] = log.status[CALLS] = 0
    return log.rows[: count * width].reshape(count, width)


@inline
def call_user(log: CallLog | None, x: Array, out: Array) -> bool:
    """Write the function's value at the float array x to `out`. Returns whether it succeeded."""
    if log is None:
        return False
    address = log.status[ADDRESS]
    succeeded = call_address(address if address else log.callback, x, out) != 0
    if address:
        _record(log, x, out, succeeded)
    return succeeded


@subroutine
def _record(log: CallLog, x: Array, out: Array, succeeded: bool) -> None:
    """Write the call to the row after the logged ones, and keep it there if it is one that should be checked."""
    status, rows, m, width = log.status, log.rows, len(x), len(x) + len(out)
    start, backlog, new_length = status[LOGGED] * width, 0.0, False
    for i in short_range(0, m):
        rows[start + i] = x[i]
        backlog += x[i]
        new_length |= _is_new_length(log, i, x[i])
    new_length |= _is_new_length(log, m, backlog)
    for i in short_range(0, len(out)):
        rows[start + m + i] = out[i] if succeeded else np.nan
    status[CALLS] += 1
    end = start + 2 * width  # where the next row would end
    if 2 * end > len(rows):  # the second half of the log is reserved for new lengths
        status[ROOM] = 0
        wanted = new_length and end + width <= len(rows)
    else:
        wanted = (status[ROOM] > 0 and _is_new_input(log, x)) or new_length or status[CALLS] % _SAMPLING == 0
    if wanted:
        for i in short_range(0, width):
            rows[start + width + i] = rows[start + i]  # the row after the logged ones holds the latest call
        status[LOGGED] += 1


@inline
def _is_new_length(log: CallLog, i: int, length: float) -> bool:
    """Whether queue i has this length for the first time. Long queues count as new if they differ by about 2%."""
    level = length if length < _EXACT_LENGTHS else _EXACT_LENGTHS + 50 * math.log(length / _EXACT_LENGTHS)
    place = i * _LENGTH_CLASSES + (int(level) if 0 <= level < _LENGTH_CLASSES else _LENGTH_CLASSES - 1)
    new = not log.lengths_met[place]
    log.lengths_met[place] = True
    return new


@inline
def _is_new_input(log: CallLog, x: Array) -> bool:
    """Whether x is missing from the hash table of inputs, to which it is then added.

    The hash multiplies by large odd constants and folds the high bits down. Collisions probe the next place.
    """
    hashed = np.uint64(1)
    for i in short_range(0, len(x)):
        hashed = (hashed ^ np.float64(x[i]).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        hashed = (hashed ^ (hashed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
        hashed ^= hashed >> np.uint64(32)
    place, fingerprint = signed(hashed >> np.uint64(40)) % TABLE_SIZE, np.uint32(hashed | np.uint64(1))
    while log.inputs_met[place]:
        if log.inputs_met[place] == fingerprint:
            return False
        place = (place + 1) % TABLE_SIZE
    log.inputs_met[place] = fingerprint
    log.status[ROOM] -= 1
    return True
