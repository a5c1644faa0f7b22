"""The arrays that kernels work on."""

from typing import Annotated, Any, NamedTuple, TypeVar

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic
from scipy import sparse

from crw_gym.checks import Array, Matrix
from crw_gym.jit.compiling import inline
from crw_gym.jit.loops import short_range

Scratch = Annotated[Array, "kernels write here"]
Index: Any = np.uint32  # an unsigned index spares every lookup the test for counting from the end
signed: Any = np.int64  # for arithmetic on an Index; in a kernel, int() would leave it unsigned
R = TypeVar("R")


def scratch(size: int, dtype: Any = np.int64) -> Array:
    """Zeros for a kernel to write in, padded so that two threads never share a cache line."""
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
    def of(cls, matrix: Matrix, dtype: Any = np.int64) -> "Sparse":
        columns = matrix.tocsc(copy=True)
        columns.eliminate_zeros()
        columns.sort_indices()
        return cls(columns.indptr.astype(Index), columns.indices.astype(Index), columns.data.astype(dtype))

    def matrix(self, rows: int) -> Matrix:
        arrays = self.value, self.row.astype(np.int64), self.start.astype(np.int64)
        return sparse.csc_array(arrays, shape=(rows, len(self.start) - 1))


@inline
def column(matrix: Sparse, j: int) -> range:
    """The positions of column j's entries, for a `for`."""
    return short_range(matrix.start[Index(j)], matrix.start[Index(j + 1)])


def _type_memcpy(context: Any, target: Any, to: Any, source: Any, start: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        destination, origin = (
            builder.gep(data_of(context, builder, signature, args, k), [args[k + 1]]) for k in (0, 2)
        )
        cgutils.raw_memcpy(builder, destination, origin, args[4], 1)

    return numba.void(target, to, source, start, count), generate


_memcpy: Any = intrinsic(_type_memcpy)


def data_of(context: Any, builder: Any, signature: Any, args: Any, k: int) -> Any:
    """In an intrinsic, the pointer to the data of its k-th argument, an array."""
    return context.make_array(signature.args[k])(context, builder, args[k]).data


@inline
def copy_bytes(target: Array, to: int, source: Array, start: int, count: int) -> None:
    """Between contiguous int8 arrays. A few dozen bytes go as two blocks of fixed size, which need no call."""
    if 32 <= count <= 64:
        _memcpy(target, to, source, start, 32)
        _memcpy(target, to + count - 32, source, start + count - 32, 32)
    else:
        _memcpy(target, to, source, start, count)
