"""Functions that a kernel calls by address, so that one compiled kernel serves every function that a user gives.

The function at such an address reads one array of floats and writes another, and returns 1 if it succeeded and 0 if
not. `Callback` makes one that calls into Python, and `compile_function` one that is machine code.
"""

import ctypes
import warnings
from collections.abc import Callable
from typing import Protocol, TypeAlias, cast

import numba
import numpy as np
from llvmlite import ir
from numba import literal_unroll
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, is_jitted, overload

from crw_gym.checks import Array
from crw_gym.jit.intrinsics import Definition, Values, data_of

_Floats: TypeAlias = "ctypes._Pointer[ctypes.c_double]"
_POINTER = ctypes.POINTER(ctypes.c_double)
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, _POINTER, _POINTER)


class Addressed(Protocol):
    """An object that owns a function's address. The address may be called only as long as the object lives."""

    @property
    def address(self) -> int: ...


class Callback:
    """Calls a Python function of `m` floats, which gives `size` floats, or None if it failed. It must not raise."""

    def __init__(self, function: Callable[[Array], Array | None], m: int, size: int) -> None:
        def entry(x: _Floats, out: _Floats) -> int:
            if (value := function(np.array(x[:m]))) is None:
                return 0
            np.ctypeslib.as_array(out, (size,))[:] = value
            return 1

        self._entry = _PROTOTYPE(entry)
        self.address = ctypes.cast(self._entry, ctypes.c_void_p).value or 0


def compile_function(function: Callable[[Array], object], m: int, size: int) -> Addressed:
    """Machine code for a function from `m` floats to `size` numbers. Raises if Numba cannot compile it."""
    jitted = function if is_jitted(function) else numba.njit(boundscheck=True, error_model="numpy")(function)

    def entry(x: _Floats, out: _Floats) -> int:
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


def _as_numbers(value: object) -> Array:
    return np.asarray(value).ravel()


@overload(_as_numbers, strict=False)
def _as_numbers_compiled(value: Type) -> Callable[..., Array]:
    """Numba's version of `_as_numbers`, for a value of this type.

    A user's rule often returns a tuple that mixes booleans with numbers. NumPy converts that, but Numba needs a loop.
    """

    def unmixed(value: tuple[float, ...]) -> Array:
        numbers, k = np.empty(len(value)), 0
        for entry in literal_unroll(value):
            numbers[k] = entry
            k += 1  # noqa: SIM113 (an unrolled loop cannot enumerate)
        return numbers

    return unmixed if isinstance(value, numba.types.Tuple) else _as_numbers


@intrinsic
def _call(context: Context, address: Type, x: Type, out: Type) -> Definition:
    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        data = [data_of(context, builder, signature, args, k) for k in (1, 2)]
        kind = ir.FunctionType(ir.IntType(64), [pointer.type for pointer in data])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), data)

    return numba.int64(address, x, out), generate


call_address: Callable[..., int] = _call  # in a kernel, call_address(address, x, out) calls such a function
