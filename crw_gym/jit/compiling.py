"""The decorators that compile.

Kernels are compiled without reference counting, which would cost more than their work.
"""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core import codegen, compiler
from numba.extending import overload_method

from crw_gym.jit.cache import KernelCache
from crw_gym.jit.records import Record

F = TypeVar("F", bound=Callable[..., Any])


class _ForLinking(codegen.JITCodeLibrary):
    """Numba would optimise each inner function, make machine code of it, and do both again in every caller.

    Ours only ever run within a kernel, so both are left to that. It halves the time to compile.
    """

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda name, env: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _InnerCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _ForLinking(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        return super().define_pipelines()


_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "pipeline_class": _InnerCompiler}
_methods: set[str] = set()


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk where possible."""
    dispatcher: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    return dispatcher


def inline(function: F) -> F:
    """Compile a function that only kernels call, into the body of its caller."""
    return cast(F, numba.njit(forceinline=True, **_INNER)(function))


def subroutine(function: F) -> F:
    """Compile a function that only kernels call, and that is too long to be worth inlining."""
    return cast(F, numba.njit(**_INNER)(function))


def method(function: F) -> F:
    """Let kernels call this method of a named tuple. A kernel is compiled once for each class that it meets."""

    @functools.wraps(function)
    def find(self: Any, *args: Any) -> Any:
        return getattr(self.instance_class, function.__name__, None)

    if function.__name__ not in _methods:
        _methods.add(function.__name__)
        options: dict[str, Any] = {"strict": False, "jit_options": {**_INNER, "forceinline": True}}
        for kind in (numba.types.BaseNamedTuple, Record):
            overload_method(kind, function.__name__, **options)(find)
    return function


def bind(function: Any, *args: Any) -> Callable[..., Any]:
    """The kernel's machine code for arguments of exactly these types, which saves checking them per call."""
    return function.compile(tuple(numba.typeof(arg) for arg in args))
