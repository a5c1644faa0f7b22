"""A user's rule, field, h0 or cost function, in a form that kernels can call.

Kernels call it in Python, through a callback. In a run that a `Verifier` watches, they call a compiled version.
"""

import types
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from baselines.infrastructure.parallel import ForkSafeLock
from baselines.policy.call_log import TABLE_SIZE, CallLog, make_log
from crw_gym import checks
from crw_gym.checks import Array
from crw_gym.jit import Addressed, Callback, compile_function, digest, is_jitted

REPEATS = 100_000  # calls that may be spent on asking one function again, to see whether it is random or has memory
_by_callback: "weakref.WeakValueDictionary[int, UserFunction]" = weakref.WeakValueDictionary()
_compiling = ForkSafeLock()


class Version:
    """A function as it is between two edits: its machine code if it has any, and how far that has been verified."""

    def __init__(self, key: str = "", compiled: Addressed | None = None) -> None:
        self.key, self.compiled, self.repeats_left = key, compiled, REPEATS
        self.verified = np.zeros(TABLE_SIZE if compiled else 0, np.uint32)  # a hash table like `inputs_met`


class UserFunction:
    """Wraps a `function` from (m,) floats to `size` finite numbers. `name` is what error messages call it."""

    def __init__(self, name: str, function: Callable[[Array], Any], m: int, size: int) -> None:
        self.name, self.function, self.m, self.size = name, function, m, size
        self.error: BaseException | None = None
        self._callback = Callback(self._call_back, m, size)
        self._version = Version()
        self._compilable = isinstance(function, types.FunctionType) or is_jitted(function)
        _by_callback[self._callback.address] = self

    @staticmethod
    def of(log: CallLog) -> "UserFunction":
        """The function whose calls this log records."""
        return _by_callback[log.callback]

    def __call__(self, x: Array) -> Array:
        return checks.answer(self.name, self.function, x, self.size)

    def log(self, fused: bool) -> CallLog:
        """What a kernel needs to call the function. Only for a `fused` run is there space to log the calls."""
        return make_log(self._callback.address, self.m, self.size) if fused else make_log(self._callback.address)

    def version(self) -> Version:
        """The current version, compiled if Numba can do that.

        Numba freezes the values that a function refers to, so it is compiled again if one of them has changed.
        """
        with _compiling:
            try:
                if self._compilable and (key := digest(self.function)) != self._version.key:
                    self._version = Version(key, compile_function(self.function, self.m, self.size))
            except Exception:  # Numba fails in many ways on code that it does not support
                self.keep_in_python()
            return self._version

    def keep_in_python(self) -> None:
        """Drop the compiled version, and never compile the function again."""
        with _compiling:
            self._compilable, self._version = False, Version()

    def _call_back(self, x: Array) -> Array | None:
        try:
            return self(x)
        except BaseException as error:  # an exception cannot pass through a kernel, so `explain` raises it later
            self.error = error
            return None

    def explain(self, x: Array) -> None:
        """After a kernel has failed at x, raise the function's error, if it was at fault."""
        error, self.error = self.error, None
        if error:
            raise error
        self(x)  # compiled code keeps no errors

    def __reduce__(self) -> tuple[object, ...]:
        return UserFunction, (self.name, self.function, self.m, self.size)
