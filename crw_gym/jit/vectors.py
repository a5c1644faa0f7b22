"""Short loops in vector instructions, which LLVM would not find by itself."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from crw_gym.jit.arrays import data_of

BLOCK_WIDTH = 64


@intrinsic
def _shift_row(context: Any, queues: Any, x: Any, obs: Any, row: Any, changes: Any, first: Any, terms: Any) -> Any:
    m = len(queues)
    whole, real = ir.VectorType(ir.IntType(64), m), ir.VectorType(ir.DoubleType(), m)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def place(k: int, offset: Any) -> Any:
            start = builder.gep(data_of(context, builder, signature, args, k), [offset])
            return builder.bitcast(start, ir.VectorType(context.get_data_type(signature.args[k].dtype), m).as_pointer())

        def lanes(vector: Any) -> list[Any]:
            return [builder.extract_element(vector, ir.IntType(32)(i)) for i in range(m)]

        offset, rows = builder.mul(args[3], args[3].type(m)), (args[3].type(k * m) for k in range(4))
        linear, quadratic, depths, values = (builder.load(place(6, start), align=8) for start in rows)
        change = builder.sext(builder.load(place(4, args[5]), align=4), whole)
        lengths = builder.add(builder.load(place(1, offset), align=8), change)
        builder.store(lengths, place(1, offset), align=8)
        lengths = builder.sitofp(lengths, real)
        builder.store(builder.fptrunc(lengths, ir.VectorType(ir.FloatType(), m)), place(2, offset), align=4)
        cost, *costs = lanes(builder.fmul(builder.fadd(linear, builder.fmul(quadratic, lengths)), lengths))
        for term in costs:  # in order, so that it rounds as on every other path
            cost = builder.fadd(cost, term)
        digits = builder.select(builder.fcmp_ordered("<", lengths, depths), lengths, depths)
        pattern, *parts = lanes(builder.fmul(digits, values))
        for term in parts:
            pattern = builder.fadd(pattern, term, flags=["fast"])
        return context.make_tuple(builder, signature.return_type, [cost, builder.fptosi(pattern, ir.IntType(64))])

    result = numba.types.Tuple([numba.float64, numba.int64])
    return result(queues, x, obs, numba.int64, changes, numba.int64, terms), generate


# shift_row(queues, x, obs, row, changes, first, terms) adds the m changes from `first` on to a row of x, and writes its
# observation. It returns the row's cost and pattern. `terms` is `StepMemo.terms`, and `queues` any tuple of length m.
shift_row: Any = _shift_row


@intrinsic
def _affine_block(context: Any, weights: Any, inputs: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        matrix, values, target = (data_of(context, builder, signature, args, k) for k in range(3))
        row = ir.VectorType(context.get_data_type(out.dtype), BLOCK_WIDTH)
        matrix, lanes = builder.bitcast(matrix, row.as_pointer()), ir.VectorType(ir.IntType(32), BLOCK_WIDTH)(None)
        total = cgutils.alloca_once_value(builder, builder.load(matrix, align=4))
        with cgutils.for_range(builder, context.make_array(inputs)(context, builder, args[1]).nitems) as loop:
            value = builder.load(builder.gep(values, [loop.index]))
            value = builder.insert_element(row(None), value, ir.IntType(32)(0))
            own = builder.load(builder.gep(matrix, [builder.add(loop.index, loop.index.type(1))]), align=4)
            product = builder.fmul(builder.shuffle_vector(value, value, lanes), own)
            builder.store(builder.fadd(builder.load(total), product), total)
        builder.store(builder.load(total), builder.bitcast(target, row.as_pointer()), align=4)

    return numba.void(weights, inputs, out), generate


# affine_block(weights, inputs, out) sets out[:BLOCK_WIDTH] = weights[0] + inputs @ weights[1:]. A Numba loop would keep
# the sums in memory, not in registers.
affine_block: Any = _affine_block
