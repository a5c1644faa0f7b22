"""The array types that kernels work on: workspace, unsigned indices and sparse matrices."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from numpy.typing import DTypeLike
from scipy import sparse

from crw_gym.checks import Array, Matrix
from crw_gym.jit.compiling import inline
from crw_gym.jit.intrinsics import Definition, Values, data_of
from crw_gym.jit.loops import short_range

Scratch = Annotated[Array, "kernels write here"]
Index: Any = np.uint32  # with an unsigned index, Numba need not test whether it counts from the end
signed: Any = np.int64  # for arithmetic on an Index; in a kernel, int() would leave it unsigned
R = TypeVar("R")


def scratch(size: int, dtype: DTypeLike = np.int64) -> Array:
    """Workspace for a kernel: `size` zeros, padded on both sides so that two threads never share a cache line."""
    return np.zeros(size + 128, dtype)[64:-64]


def with_own_scratch(record: R) -> R:
    """A copy of a named tuple for another thread: fields annotated `Scratch` are new, the rest is shared."""
    if not isinstance(record, tuple) or not hasattr(record, "_fields"):
        return record
    return type(record)(
        *(
            scratch(len(value), value.dtype) if kind is Scratch else with_own_scratch(value)
            for kind, value in zip(type(record).__annotations__.values(), record, strict=True)
        )
    )


class Sparse(NamedTuple):
    """A matrix by columns: column j has `value[k]` in row `row[k]`, for k from `start[j]` to `start[j + 1]`."""

    start: Array
    row: Array
    value: Array

    @classmethod
    def of(cls, matrix: Matrix, dtype: DTypeLike = np.int64) -> "Sparse":
        """Convert a SciPy matrix. Stored zeros are dropped, and each column's rows are sorted."""
        columns = matrix.tocsc(copy=True)
        columns.eliminate_zeros()
        columns.sort_indices()
        return cls(columns.indptr.astype(Index), columns.indices.astype(Index), columns.data.astype(dtype))

    def matrix(self, rows: int) -> Matrix:
        """Convert back to a SciPy matrix with this number of rows."""
        arrays = self.value, self.row.astype(np.int64), self.start.astype(np.int64)
        return sparse.csc_array(arrays, shape=(rows, len(self.start) - 1))


@inline
def column(matrix: Sparse, j: int) -> range:
    """The positions k of column j's entries in `matrix.row` and `matrix.value`, for use in a `for` loop."""
    return short_range(matrix.start[Index(j)], matrix.start[Index(j + 1)])


def _type_memcpy(context: Context, target: Type, to: Type, source: Type, start: Type, count: Type) -> Definition:
    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> None:
        destination, origin = (
            builder.gep(data_of(context, builder, signature, args, k), [args[k + 1]]) for k in (0, 2)
        )
        cgutils.raw_memcpy(builder, destination, origin, args[4], 1)

    return numba.void(target, to, source, start, count), generate


_memcpy: Callable[..., None] = intrinsic(_type_memcpy)


@inline
def copy_bytes(target: Array, to: int, source: Array, start: int, count: int) -> None:
    """Copy `count` bytes from `source[start:]` to `target[to:]`. Both are contiguous int8 arrays.

    From 32 to 64 bytes go as two overlapping blocks of fixed size, which compile to a few moves instead of a call.
    """
    if 32 <= count <= 64:
        _memcpy(target, to, source, start, 32)
        _memcpy(target, to + count - 32, source, start + count - 32, 32)
    else:
        _memcpy(target, to, source, start, count)
