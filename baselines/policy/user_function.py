"""A user's function of the state, callable from a kernel.

A kernel calls it by address, so the kernel stays cached whatever the function is. The address is that of
compiled code if Numba can compile the function, and of a callback into Python if not.
"""

import contextlib
import ctypes
import threading
import types
import warnings
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import literal_unroll
from numba.extending import intrinsic, is_jitted, overload

from crw_gym import checks
from crw_gym.checks import Array, show
from crw_gym.jit import data_of, inline

_POINTER = ctypes.POINTER(ctypes.c_double)
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, _POINTER, _POINTER)
_compiling = threading.RLock()


class UserFunction:
    """`function` maps (m,) floats to `size` finite numbers. `name` is for messages."""

    def __init__(self, name: str, function: Callable[[Array], Any], m: int, size: int) -> None:
        self.name, self.function, self.m, self.size = name, function, m, size
        self.error: BaseException | None = None
        self._callback = _CALLBACK(self._call_back)
        self._compiled: list[Any] = []  # older ones are kept, as a running kernel may hold their address
        self._checked = False
        self._frozen: list[Any] | None = None
        self._compilable = isinstance(function, types.FunctionType) or is_jitted(function)

    def __call__(self, x: Array) -> Array:
        return checks.answer(self.name, self.function, x, self.size)

    def address(self, fast: bool) -> int:
        """`fast` asks for compiled code, which takes a second or two to make."""
        if fast:
            with _compiling:
                self._prepare()
        if fast and self._compilable:
            return self._compiled[-1].address
        return ctypes.cast(self._callback, ctypes.c_void_p).value or 0

    def _prepare(self) -> None:
        if not self._checked:
            self._check_repeatable()
        # Numba freezes the variables that a function refers to, so compile again if they have changed.
        if self._compilable and (frozen := _frozen_values(self.function)) != self._frozen:
            try:
                self._compiled.append(_compile(self.function, self.m, self.size))
                self._compilable, self._frozen = self._agrees(), frozen
            except Exception:  # Numba fails in many ways on code that it does not support
                self._compilable = False

    def _probes(self) -> Array:
        return np.random.default_rng(0).integers(0, 6, (4, self.m)).astype(np.float64)

    def _check_repeatable(self) -> None:
        """A random answer would be remembered as the only one."""
        for x in [np.zeros(self.m), np.ones(self.m), *self._probes()]:
            answers = set()
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                answers = {self(x).tobytes() for _ in range(20)}
            if len(answers) > 1:
                raise ValueError(
                    f"{self.name} gives different answers at x={show(x)}, but must depend on x alone. "
                    "An agent that draws or remembers can be a plain function, or an object with `predict`."
                )
        self._checked = True

    def _agrees(self) -> bool:
        out = np.zeros(self.size)
        for x in self._probes():
            if self._compiled[-1].ctypes(x.ctypes.data_as(_POINTER), out.ctypes.data_as(_POINTER)):
                with contextlib.suppress(Exception), np.errstate(all="ignore"):
                    if not np.allclose(out, self(x), rtol=1e-12, atol=0):
                        return False
        return True

    def _call_back(self, x: Any, out: Any) -> int:
        try:
            np.ctypeslib.as_array(out, (self.size,))[:] = self(np.array(x[: self.m]))
        except BaseException as error:  # it cannot pass through the kernel
            self.error = error
            return 0
        return 1

    def explain(self, x: Array) -> None:
        """After a kernel has failed at x, raise the function's error, if it was at fault."""
        error, self.error = self.error, None
        if error:
            raise error
        self(x)  # compiled code keeps no errors

    def __reduce__(self) -> tuple[Any, ...]:
        return UserFunction, (self.name, self.function, self.m, self.size)


def _frozen_values(function: Any) -> list[Any]:
    """A snapshot of the globals, module attributes and closure variables that the function names."""
    function = getattr(function, "py_func", function)
    codes, names = [function.__code__], []
    for code in codes:
        names += code.co_names
        codes += [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    values = [function.__globals__.get(name) for name in names]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    values += [vars(value).get(name) for value in values if isinstance(value, types.ModuleType) for name in names]
    return [value.tobytes() if isinstance(value, np.ndarray) else repr(value) for value in values]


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


def _compile(function: Any, m: int, size: int) -> Any:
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
        return numba.cfunc(numba.int64(pointer, pointer))(entry)


@intrinsic
def _call(context: Any, address: Any, x: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = [data_of(context, builder, signature, args, k) for k in (1, 2)]
        kind = ir.FunctionType(ir.IntType(64), [pointer.type for pointer in data])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), data)

    return numba.int64(address, x, out), generate


@inline
def call_user(address: int, x: Array, out: Array) -> bool:
    """Write the function's value at the float array x to `out`. Returns whether it succeeded."""
    return _call(address, x, out) != 0  # type: ignore[call-arg]
