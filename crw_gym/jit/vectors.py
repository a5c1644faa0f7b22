"""Two short loops written as SIMD instructions, which LLVM would not find by itself.

`shift_row` serves the environments' step cache, and `affine_block` the layers of compiled neural policies.
"""

from collections.abc import Callable

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Array, BaseTuple, Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from crw_gym.jit.intrinsics import Definition, Values, data_of

BLOCK_WIDTH = 64


@intrinsic
def _shift_row(
    context: Context, queues: BaseTuple, x: Array, obs: Array, row: Type, changes: Array, first: Type, terms: Array
) -> Definition:
    """Add m changes to one row of queue lengths, write its observation, and return its cost and its pattern.

    Args:
        context: Numba's typing context, which a kernel does not pass.
        queues: Any tuple of length m. A tuple's length is known at compile time, and sets the width of the vectors.
        x: (n, m) int64 queue lengths.
        obs: (n * m,) float32 observations.
        row: The row of `x` and `obs` to update.
        changes: An int32 array that holds the m changes.
        first: The flat position in `changes` at which they begin.
        terms: (4, m) float64: each queue's linear and quadratic cost, its depth, and its place value in a pattern.
    """
    m = len(queues)
    integers, doubles = ir.VectorType(ir.IntType(64), m), ir.VectorType(ir.DoubleType(), m)

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        def vector_at(k: int, offset: ir.Value) -> ir.Value:
            start = builder.gep(data_of(context, builder, signature, args, k), [offset])
            return builder.bitcast(start, ir.VectorType(context.get_data_type(signature.args[k].dtype), m).as_pointer())

        def elements(vector: ir.Value) -> list[ir.Value]:
            return [builder.extract_element(vector, ir.IntType(32)(i)) for i in range(m)]

        offset, rows = builder.mul(args[3], args[3].type(m)), (args[3].type(k * m) for k in range(4))
        linear, quadratic, depths, values = (builder.load(vector_at(6, start), align=8) for start in rows)
        change = builder.sext(builder.load(vector_at(4, args[5]), align=4), integers)
        lengths = builder.add(builder.load(vector_at(1, offset), align=8), change)
        builder.store(lengths, vector_at(1, offset), align=8)
        lengths = builder.uitofp(lengths, doubles)  # without AVX-512, LLVM converts only unsigned vectors as a whole
        builder.store(builder.fptrunc(lengths, ir.VectorType(ir.FloatType(), m)), vector_at(2, offset), align=4)
        cost, *costs = elements(builder.fmul(builder.fadd(linear, builder.fmul(quadratic, lengths)), lengths))
        for term in costs:  # in order, so that it rounds as on every other path
            cost = builder.fadd(cost, term)
        # The pattern is the queue lengths, each capped at its depth, read as the digits of one number.
        digits = builder.select(builder.fcmp_ordered("<", lengths, depths), lengths, depths)
        pattern, *parts = elements(builder.fmul(digits, values))
        for term in parts:
            pattern = builder.fadd(pattern, term, flags=["fast"])
        return context.make_tuple(builder, signature.return_type, [cost, builder.fptosi(pattern, ir.IntType(64))])

    result = numba.types.Tuple([numba.float64, numba.int64])
    return result(queues, x, obs, numba.int64, changes, numba.int64, terms), generate


shift_row: Callable[..., tuple[float, int]] = _shift_row


@intrinsic
def _affine_block(context: Context, weights: Array, inputs: Array, out: Array) -> Definition:
    """Set out[:BLOCK_WIDTH] = weights[0] + inputs @ weights[1:], for weights of shape (len(inputs) + 1, BLOCK_WIDTH).

    The sums stay in registers, whereas a Numba loop would keep them in memory.
    """

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> None:
        matrix, values, target = (data_of(context, builder, signature, args, k) for k in range(3))
        row = ir.VectorType(context.get_data_type(out.dtype), BLOCK_WIDTH)
        matrix = builder.bitcast(matrix, row.as_pointer())
        broadcast = ir.VectorType(ir.IntType(32), BLOCK_WIDTH)(None)  # a shuffle that repeats element 0
        total = cgutils.alloca_once_value(builder, builder.load(matrix, align=4))
        with cgutils.for_range(builder, context.make_array(inputs)(context, builder, args[1]).nitems) as loop:
            value = builder.load(builder.gep(values, [loop.index]))
            value = builder.insert_element(row(None), value, ir.IntType(32)(0))
            weight_row = builder.load(builder.gep(matrix, [builder.add(loop.index, loop.index.type(1))]), align=4)
            product = builder.fmul(builder.shuffle_vector(value, value, broadcast), weight_row)
            builder.store(builder.fadd(builder.load(total), product), total)
        builder.store(builder.load(total), builder.bitcast(target, row.as_pointer()), align=4)

    return numba.void(weights, inputs, out), generate


affine_block: Callable[..., None] = _affine_block
