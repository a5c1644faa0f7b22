"""The decorators that compile.

Kernels are compiled without reference counting, which would cost more than their work.
"""

import contextlib
import functools
import gc
import sys
import threading
import time
from collections.abc import Callable, Iterator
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


class _KernelCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        with _announced(), _without_collection():
            return super().compile_extra(function)


@contextlib.contextmanager
def _announced() -> Iterator[None]:
    """Once a process has compiled for two seconds, a terminal is told why it waits."""
    global _patience
    timer, began = threading.Timer(max(_patience, 0), _announce), time.monotonic()
    if sys.stderr is not None and sys.stderr.isatty():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        _patience -= time.monotonic() - began


@functools.cache
def _announce() -> None:
    print("crw-gym: compiling for this kind of network and policy. It is cached for next time.", file=sys.stderr)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """The compiler makes millions of objects, and looking for garbage among them takes a tenth of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "pipeline_class": _InnerCompiler}
_methods: set[str] = set()
_patience = 2.0  # seconds


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk where possible."""
    dispatcher: Any = numba.njit(nogil=True, pipeline_class=_KernelCompiler, **_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    return dispatcher


def _with_one_integer(dispatcher: Any) -> Any:
    """Numba would compile the function anew for each width of integer, and for each literal."""
    typed = dispatcher.get_call_template

    def widened(args: tuple[Any, ...], keywords: Any) -> Any:
        narrow = [isinstance(arg, numba.types.Integer) and arg != numba.uint64 for arg in args]
        return typed(tuple(numba.int64 if widen else arg for arg, widen in zip(args, narrow, strict=True)), keywords)

    dispatcher.get_call_template = widened
    return dispatcher


def inline(function: F) -> F:
    """Compile a function that only kernels call, into the body of its caller."""
    return cast(F, _with_one_integer(numba.njit(forceinline=True, **_INNER)(function)))


def subroutine(function: F) -> F:
    """Compile a function that only kernels call, and that is too long to be worth inlining."""
    return cast(F, _with_one_integer(numba.njit(**_INNER)(function)))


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
    kinds = tuple(numba.typeof(arg) for arg in args)
    return known.entry_point if (known := function.overloads.get(kinds)) else function.compile(kinds)
