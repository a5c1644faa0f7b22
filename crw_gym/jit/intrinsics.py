"""What this package's intrinsics have in common.

An intrinsic is a function that is written directly in LLVM instructions. Numba calls its definition at compile time
with the *types* of the arguments. The definition returns a signature and a function, here always called `generate`,
which is given the arguments as LLVM values and emits the instructions.
"""

from collections.abc import Callable, Sequence

from llvmlite import ir
from numba.core.base import BaseContext
from numba.core.typing import Signature

Values = Sequence[ir.Value]
Definition = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value | None]]


def data_of(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values, k: int) -> ir.Value:
    """The pointer to the data of an intrinsic's k-th argument, which is an array."""
    return context.make_array(signature.args[k])(context, builder, args[k]).data
