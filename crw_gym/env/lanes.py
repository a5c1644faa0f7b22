"""All queues of one row at once, in vector instructions. LLVM would not find these, as a row is too short a loop."""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from crw_gym.jit import data_of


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
