"""How kernels are compiled and cached.

Kernels never allocate: their callers hand them every array. So they are compiled without reference
counting, which would otherwise cost more than the work itself whenever a named tuple of arrays is passed.
"""

import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeVar, cast

import filelock
import numba
import numpy as np
import platformdirs
from numba.core import cgutils
from numba.extending import intrinsic, overload_method

from crw_gym.checks import Array, Matrix

Scratch = Annotated[Array, "kernels write here"]
Index: Any = np.uint32  # an unsigned index spares every lookup the test for counting from the end
signed: Any = np.int64  # for arithmetic on an Index; in a kernel, int() would leave it unsigned
F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
_methods: set[str] = set()


def cache_folder(*parts: str) -> Path | None:
    """A writable folder in the user's cache (or under `CRW_GYM_CACHE`), if there is one."""
    folder = Path(os.environ.get("CRW_GYM_CACHE") or platformdirs.user_cache_dir("crw-gym"), *parts)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


@functools.cache
def _kernel_folder(package: str) -> Path | None:
    # Numba notices a change only in the cached function's own file, but kernels inline each other across
    # files. So the folder is named after the text of every file that holds compiled code.
    digest = hashlib.sha256(Path(__file__).read_bytes())
    for name in sorted({"crw_gym", package}):
        for path in sorted(Path(sys.modules[name].__path__[0]).rglob("*.py")):
            if b"from crw_gym.jit import" in (text := path.read_bytes()):
                digest.update(text)
    return cache_folder("kernels", digest.hexdigest()[:16])


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk where possible."""
    dispatcher: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    if folder := _kernel_folder(function.__module__.partition(".")[0]):
        config: Any = numba.config
        before, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            dispatcher.enable_caching()
        finally:
            config.CACHE_DIR = before
        dispatcher.compile = _one_at_a_time(dispatcher.compile, folder / f"{function.__name__}.lock")
    return dispatcher


def _one_at_a_time(compile: Callable[[Any], Any], lock: Path) -> Callable[[Any], Any]:
    """Two processes that cached different signatures at once could each take the other's file for their own."""

    def locked(signature: Any) -> Any:
        with filelock.FileLock(lock):
            return compile(signature)

    return locked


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
        overload_method(numba.types.BaseNamedTuple, function.__name__, **options)(find)
    return function


@intrinsic
def _memcpy(context: Any, target: Any, to: Any, source: Any, start: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        destination, origin = (
            builder.gep(data_of(context, builder, signature, args, k), [args[k + 1]]) for k in (0, 2)
        )
        cgutils.raw_memcpy(builder, destination, origin, args[4], 1)

    return numba.void(target, to, source, start, count), generate


def data_of(context: Any, builder: Any, signature: Any, args: Any, k: int) -> Any:
    """In an intrinsic, the pointer to the data of its k-th argument, an array."""
    return context.make_array(signature.args[k])(context, builder, args[k]).data


@inline
def copy_bytes(target: Array, to: int, source: Array, start: int, count: int) -> None:
    """Between contiguous int8 arrays. For a few dozen bytes, a compiled loop takes several times as long."""
    _memcpy(target, to, source, start, count)  # type: ignore[call-arg]


def bind(function: Any, *args: Any) -> Callable[..., Any]:
    """The kernel's machine code for arguments of exactly these types, which saves checking them per call."""
    return function.compile(tuple(numba.typeof(arg) for arg in args))


def scratch(size: int, dtype: Any = np.int64) -> Array:
    """Zeros for a kernel to write in, padded so that two threads never share a cache line."""
    return np.zeros(size + 128, dtype)[64:-64]


def with_own_scratch(record: Any) -> Any:
    """A copy of a named tuple for another thread: fields annotated `Scratch` are new, the rest is shared."""
    if not hasattr(record, "_fields"):
        return record
    return record._make(
        scratch(len(value), value.dtype) if kind is Scratch else with_own_scratch(value)
        for kind, value in zip(type(record).__annotations__.values(), record, strict=True)
    )


class Sparse(NamedTuple):
    """A matrix by columns: column j has `value[k]` in row `row[k]`, for k from `start[j]` to `start[j + 1]`."""

    start: Array
    row: Array
    value: Array

    @classmethod
    def of(cls, matrix: Matrix, dtype: Any = np.int64) -> "Sparse":
        columns = matrix.tocsc(copy=True)
        columns.eliminate_zeros()
        columns.sort_indices()
        return cls(columns.indptr.astype(Index), columns.indices.astype(Index), columns.data.astype(dtype))


@inline
def column(matrix: Sparse, j: int) -> range:
    """The positions of column j's entries."""
    return range(signed(matrix.start[j]), signed(matrix.start[j + 1]))
