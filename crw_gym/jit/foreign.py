"""Functions that a kernel calls by address, so that the kernel is the same whatever the function is.

Each reads one array of floats and writes another, and returns 1 if it succeeded and 0 if not.
"""

import ctypes
import warnings
from collections.abc import Callable
from typing import Any, Protocol, cast

import numba
import numpy as np
from llvmlite import ir
from numba import literal_unroll
from numba.extending import intrinsic, is_jitted, overload

from crw_gym.checks import Array
from crw_gym.jit.arrays import data_of

_POINTER = ctypes.POINTER(ctypes.c_double)
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, _POINTER, _POINTER)


class Addressed(Protocol):
    """Its address can be called as long as the object lives."""

    @property
    def address(self) -> int: ...


class Callback:
    """Calls a Python function of `m` floats, which gives `size` floats, or None if it failed. It must not raise."""

    def __init__(self, function: Callable[[Array], Array | None], m: int, size: int) -> None:
        def entry(x: Any, out: Any) -> int:
            if (value := function(np.array(x[:m]))) is None:
                return 0
            np.ctypeslib.as_array(out, (size,))[:] = value
            return 1

        self._entry = _PROTOTYPE(entry)
        self.address = ctypes.cast(self._entry, ctypes.c_void_p).value or 0


def compile_function(function: Any, m: int, size: int) -> Addressed:
    """Machine code for a function from `m` floats to `size` numbers. Raises if Numba cannot compile it."""
    jitted = function if is_jitted(function) else numba.njit(boundscheck=True, error_model="numpy")(function)

    def entry(x: Any, out: Any) -> int:
        try:
            value = _as_numbers(jitted(numba.carray(x, m).copy()))
        except Exception:
            return 0
        if len(value) != size:
            return 0
        for i in range(size):
            out[i] = value[i]
        return 1

    pointer = numba.types.CPointer(numba.float64)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return cast(Addressed, numba.cfunc(numba.int64(pointer, pointer))(entry))


def _as_numbers(value: Any) -> Array:
    return np.asarray(value).ravel()


@overload(_as_numbers, strict=False)
def _as_numbers_compiled(value: Any) -> Any:
    """NumPy takes a tuple that mixes booleans with numbers, as a rule's answer often does, and Numba does not."""

    def unmixed(value: Any) -> Array:
        numbers, k = np.empty(len(value)), 0
        for entry in literal_unroll(value):
            numbers[k] = entry
            k += 1  # noqa: SIM113 (an unrolled loop cannot enumerate)
        return numbers

    return unmixed if isinstance(value, numba.types.Tuple) else _as_numbers


@intrinsic
def _call(context: Any, address: Any, x: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = [data_of(context, builder, signature, args, k) for k in (1, 2)]
        kind = ir.FunctionType(ir.IntType(64), [pointer.type for pointer in data])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), data)

    return numba.int64(address, x, out), generate


call_address: Any = _call  # in a kernel, call_address(address, x, out) calls such a function
