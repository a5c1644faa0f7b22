"""What makes compiling quicker, and kernels faster, by way of Numba's internals.

Any of these may change with a release of Numba. They are therefore looked up only when they are used, and where that
fails, `compiling.py` does without them.
"""

import contextlib
import functools
import gc
import sys
import threading
import time
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numba

from crw_gym.jit.cache import KernelCache

# Reference counting would cost more than a kernel's work.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_patience = 2.0  # seconds


def kernel_dispatcher(function: Callable[..., Any]) -> Any:
    """For a function that Python calls. It is cached on disk."""

    class KernelCompiler(numba.core.compiler.Compiler):
        def compile_extra(self, function: Any) -> Any:
            with _announced(), _without_collection():
                return super().compile_extra(function)

    dispatcher: Any = numba.njit(nogil=True, pipeline_class=KernelCompiler, **_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    return dispatcher


def inner_dispatcher(function: Callable[..., Any], inlined: bool) -> Any:
    """For a function that only kernels call."""
    dispatcher: Any = numba.njit(**inner_options(inlined))(function)
    typed = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, keywords: typed(widened(kinds), keywords)
    return dispatcher


def widened(kinds: tuple[Any, ...]) -> tuple[Any, ...]:
    """Integer arguments become int64, or Numba would compile anew for each width of integer, and for each literal."""
    narrow = [isinstance(kind, numba.types.Integer) and kind != numba.uint64 for kind in kinds]
    return tuple(numba.int64 if widen else kind for kind, widen in zip(kinds, narrow, strict=True))


def inner_options(inlined: bool) -> dict[str, Any]:
    options = {**_OPTIONS, "no_cpython_wrapper": True, "pipeline_class": _inner_compiler}
    return options | {"forceinline": True} if inlined else options


def _inner_compiler(*args: Any, **keywords: Any) -> Any:
    return _inner_compiler_class()(*args, **keywords)


@functools.cache
def _inner_compiler_class() -> type:
    """Numba would optimise each inner function, make machine code of it, and do both again in every caller.

    Ours only ever run within a kernel, so both are left to that. It halves the time to compile.
    """

    class ForLinking(numba.core.codegen.JITCodeLibrary):
        @property
        def codegen(self) -> Any:
            return SimpleNamespace(set_env=lambda name, env: None)

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    class InnerCompiler(numba.core.compiler.Compiler):
        def define_pipelines(self) -> Any:
            self.state.library = ForLinking(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
            return super().define_pipelines()

    return InnerCompiler


@functools.cache
def work() -> bool:
    """Whether a small kernel compiles with all of the above, and gives the right answer."""
    try:
        predecessor = inner_dispatcher(lambda n: n - 1, inlined=True)

        def trial(n: int) -> int:
            return predecessor(numba.uint32(n))

        trial.__module__ = "trial"  # only our own modules' kernels are cached, and this one must be compiled
        return kernel_dispatcher(trial)(0) == -1
    except Exception:
        return False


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
