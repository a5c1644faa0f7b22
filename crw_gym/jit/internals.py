"""Uses of Numba's private internals, which make compiling quicker and kernels faster.

Any of these may change with a release of Numba. They are therefore looked up only when they are used, and where that
fails, `compiling.py` does without them.
"""

import contextlib
import functools
import gc
import importlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.core.types import Type

from crw_gym.jit.cache import KernelCache

# `_nrt` turns off Numba's reference counting, which would cost more than a kernel's work.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_seconds_until_notice = 2.0


def kernel_dispatcher(function: Callable[..., object]) -> Dispatcher:
    """Numba's dispatcher, which compiles on demand, for a function that Python calls. It uses our cache on disk."""

    class KernelCompiler(_pipeline().KernelCompiler):  # type: ignore[misc]
        def compile_extra(self, function: Callable[..., object]) -> object:
            with _announced(), _without_collection():
                return super().compile_extra(function)

    dispatcher: Any = numba.njit(nogil=True, pipeline_class=KernelCompiler, **_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    return dispatcher


def inner_dispatcher(function: Callable[..., object], inlined: bool) -> Dispatcher:
    """Numba's dispatcher for a function that only kernels call. Its integer arguments are `widened`."""
    dispatcher: Any = numba.njit(**inner_options(inlined))(function)
    typed = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, keywords: typed(widened(kinds), keywords)
    return dispatcher


def widened(kinds: tuple[Type, ...]) -> tuple[Type, ...]:
    """Integer arguments become int64, or Numba would compile anew for each width of integer, and for each literal."""
    narrow = [isinstance(kind, numba.types.Integer) and kind != numba.uint64 for kind in kinds]
    return tuple(numba.int64 if widen else kind for kind, widen in zip(kinds, narrow, strict=True))


def inner_options(inlined: bool) -> dict[str, Any]:
    """The options of `numba.njit` for a function that only kernels call."""
    options = {**_OPTIONS, "no_cpython_wrapper": True, "pipeline_class": _inner_compiler}
    return options | {"forceinline": True} if inlined else options


def _inner_compiler(*args: Any, **keywords: Any) -> object:
    return _pipeline().InnerCompiler(*args, **keywords)


def _pipeline() -> Any:
    """The module `pipeline.py`, whose import fails if the internals have changed."""
    return importlib.import_module("crw_gym.jit.pipeline")


@functools.cache
def are_usable() -> bool:
    """Whether a small kernel compiles with all of the above, and gives the right answer."""
    try:
        difference = inner_dispatcher(lambda values, n: values[0, -1] * n - values[0, 0], inlined=True)

        def trial(values: Any, n: int) -> int:
            return difference(values, numba.uint32(n))

        trial.__module__ = "trial"  # only our own modules' kernels are cached, and this one must be compiled
        return kernel_dispatcher(trial)(np.array([[7, 2]]), 3) == -1
    except Exception:
        return False


@contextlib.contextmanager
def _announced() -> Iterator[None]:
    """Print a notice to the terminal once the process has spent two seconds in all on compiling."""
    global _seconds_until_notice
    timer, began = threading.Timer(max(_seconds_until_notice, 0), _announce), time.monotonic()
    if sys.stderr is not None and sys.stderr.isatty():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        _seconds_until_notice -= time.monotonic() - began


@functools.cache
def _announce() -> None:
    print("crw-gym: compiling for this kind of network and policy. It is cached for next time.", file=sys.stderr)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the garbage collector, which would spend a tenth of the time searching the compiler's many objects."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
