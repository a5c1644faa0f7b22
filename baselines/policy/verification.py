"""Checks that a run has played a user's functions as Python would.

Compiled code can differ from Python: its integers overflow, and it adds NumPy's booleans as numbers. A run also
remembers answers and skips decisions, which is right only if a function is not random and has no memory. After each
part of a run, the logged calls are therefore made again in Python, in another order.
"""

import random
import time
import warnings
from collections.abc import Iterator

import numpy as np

from baselines.policy.call_log import ADDRESS, MOST_DISTINCT, ROOM, CallLog, take_rows
from baselines.policy.user_function import REPEATS, UserFunction
from crw_gym.checks import Array, show

_ROUNDING = 1e-13  # relative. NumPy and Numba add in different orders, and have different logarithms.
_REPEAT_SECONDS = 1.0  # of processor time, after which a slow function is not asked yet again


class Verifier:
    """Watches the calls of users' functions from the named tuples that a run's threads hand to their kernels.

    Compiled code is switched on only here, so it never runs unchecked.
    """

    def __init__(self, *records: object) -> None:
        logs: dict[UserFunction, list[CallLog]] = {}
        for log in _logs_in(records):
            logs.setdefault(UserFunction.of(log), []).append(log)
        self._checks = [_FunctionCheck(function, own) for function, own in logs.items()]
        self._differences: list[str] = []

    def __bool__(self) -> bool:
        return bool(self._checks)

    def accepts(self, slots: int, finished: bool) -> bool:
        """Whether the results of the last `slots` slots are valid.

        If they are not, a compiled function has differed from Python. It is called in Python from then on, and the
        caller must run those slots again. The warning about it comes once the run has `finished`.

        Raises:
            ValueError: If a function is random or has memory.
        """
        if differences := [text for check in self._checks if (text := check.difference(slots, finished))]:
            self._differences += differences
            return False
        while finished and self._differences:
            warnings.warn(self._differences.pop(), stacklevel=2)
        return True


def _logs_in(record: object) -> Iterator[CallLog]:
    """The logs with room for calls, anywhere in these nested tuples."""
    if isinstance(record, CallLog):
        if len(record.rows):
            yield record
    elif isinstance(record, tuple):
        for member in record:
            yield from _logs_in(member)


class _FunctionCheck:
    """The verification of one function during one run, from the logs of all threads."""

    def __init__(self, function: UserFunction, logs: list[CallLog]) -> None:
        self._function, self._logs = function, logs
        self._only_sampled = False  # whether an accepted part of the run had more distinct inputs than were checked
        self._begin()

    def _begin(self) -> None:
        """Point the logs at the function's current version, compiled or in Python."""
        self._version = version = self._function.version()
        for log in self._logs:
            log.status[ADDRESS] = version.compiled.address if version.compiled else log.callback
            if not version.compiled:
                log.inputs_met[:], log.lengths_met[:], log.status[ROOM] = 0, False, MOST_DISTINCT
        self._share_verified()

    def _share_verified(self) -> None:
        """An input at which this machine code was right, in any thread or run, need not be logged again."""
        if self._version.compiled:
            verified = self._version.verified.copy()
            room = MOST_DISTINCT - np.count_nonzero(verified)
            for log in self._logs:
                log.inputs_met[:], log.status[ROOM] = verified, room

    def difference(self, slots: int, finished: bool) -> str | None:
        """Check the logged calls. Returns the text of a warning if the compiled function has differed from Python."""
        function, version = self._function, self._version
        rows = np.concatenate([take_rows(log, function.m + function.size) for log in self._logs])
        raised = function.error and not finished and not version.compiled  # the run itself reports that
        if raised or not len(rows):
            return None
        if (found := self._search(rows[:, : function.m], rows[:, function.m :], slots)) is None:
            if version.compiled:
                self._only_sampled |= any(log.status[ROOM] <= 0 for log in self._logs)
                for log in self._logs:
                    np.maximum(version.verified, log.inputs_met, out=version.verified)
                self._share_verified()
            return None
        x, logged, expected = map(show, found)
        if not version.compiled:
            raise ValueError(
                f"{function.name} gives different answers at x={x}, {logged} and {expected}, but must depend on x "
                "alone. Evaluate a random agent as a plain function, and one with memory as an object with `predict`."
            )
        function.keep_in_python()
        self._begin()
        return (
            f"{function.name} gives {expected} at x={x}, but {logged} when Numba compiles it, so it runs in Python, "
            "which is slower. Usual causes are sums of comparisons, and integers beyond 64 bits."
            + (" Earlier slots of this run were checked only by sample, so run it again." if self._only_sampled else "")
        )

    def _search(self, inputs: Array, answers: Array, slots: int) -> tuple[Array, Array, Array] | None:
        """An input at which Python does not give the logged answer, with that answer and Python's."""
        for order in self._orders(len(inputs), slots):
            expected = _answers(self._function, inputs[order])
            if (different := np.flatnonzero(_differ(answers[order], expected))).size:
                k = different[0]
                return inputs[order[k]], answers[order[k]], expected[k]
        return None

    def _orders(self, count: int, slots: int) -> Iterator[Array]:
        """The logged rows to call Python on, in shuffled batches.

        All rows come once. Then they are repeated, to expose randomness or memory, but no more often than `predict`
        would have been called in this many slots. A function that uses a global generator gets a new budget.
        """
        version, shuffle, before = self._version, np.random.default_rng(0).permutation, _global_random_state()
        yield shuffle(count)
        if _global_random_state() != before:
            version.repeats_left = REPEATS
        calls, deadline = min(slots, version.repeats_left // 2), time.thread_time() + _REPEAT_SECONDS
        version.repeats_left -= calls
        while calls > 0 and time.thread_time() < deadline:
            order = np.resize(shuffle(count), min(calls, 1000)).repeat(2)  # as a state often lasts for several slots
            calls -= len(order)
            yield order


def _global_random_state() -> object:
    _, words, *position = np.random.get_state()
    return np.asarray(words).tobytes(), position, random.getstate()


def _answers(function: UserFunction, inputs: Array) -> Array:
    """Python's answer for each row, which is NaN where the function fails."""
    answers, call = np.empty((len(inputs), function.size)), function.function
    with np.errstate(all="ignore"):
        for k, x in enumerate(inputs):
            try:
                value = call(x)
                try:
                    answers[k] = value
                except ValueError:
                    answers[k] = np.ravel(value)
            except Exception:
                answers[k] = np.nan
    return answers


def _differ(logged: Array, expected: Array) -> Array:
    """For each row, whether the answers differ by more than rounding. Two failures are alike."""
    failed, should_fail = (~np.isfinite(answers).all(axis=1) for answers in (logged, expected))
    with np.errstate(all="ignore"):
        sizes = np.where(should_fail, 0, abs(expected).max(axis=1))
        scale = np.maximum(sizes, min(1, sizes.mean()))  # an answer near 0 may be a difference of larger terms
        return (failed != should_fail) | (~failed & (abs(logged - expected).max(axis=1) > _ROUNDING * scale))
