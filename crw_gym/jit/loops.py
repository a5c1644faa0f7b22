"""`short_range`, a `range` for loops that run only a few times, such as those over the queues of one activity.

LLVM cannot know that a loop is short, and gives each an unrolled and a vectorised version. Those take long to compile,
and choosing among them takes longer than the loop. So this file defines a Numba type that iterates like `range`, but
hides its counter from the optimiser.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from crw_gym.jit.compiling import inline
from crw_gym.jit.intrinsics import Definition, Values

if TYPE_CHECKING:
    from numba.core.imputils import _IternextResult

_COUNTER = ir.IntType(32)


class _ShortRange(types.SimpleIterableType):
    pass


class _ShortIterator(types.SimpleIteratorType):
    pass


_ITERATOR = _ShortIterator("cursor", types.int64)
_RANGE = _ShortRange("span", _ITERATOR)


@register_model(_ShortRange)
class _RangeModel(models.StructModel):
    def __init__(self, manager: DataModelManager, kind: _ShortRange) -> None:
        super().__init__(manager, kind, [("first", types.uint32), ("last", types.uint32)])


@register_model(_ShortIterator)
class _IteratorModel(models.StructModel):
    def __init__(self, manager: DataModelManager, kind: _ShortIterator) -> None:
        super().__init__(manager, kind, [("next", types.EphemeralPointer(types.uint32)), ("last", types.uint32)])


@intrinsic
def _short_range(context: Context, first: types.Type, last: types.Type) -> Definition:
    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        return cgutils.pack_struct(builder, args)

    return _RANGE(types.uint32, types.uint32), generate


@lower_builtin("getiter", _RANGE)
def _make_iterator(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
    first, last = cgutils.unpack_tuple(builder, args[0], 2)
    return cgutils.pack_struct(builder, [cgutils.alloca_once_value(builder, first), last])


def _next_value(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values, result: "_IternextResult"
) -> None:
    place, last = cgutils.unpack_tuple(builder, args[0], 2)
    value = builder.load(place)
    result.set_valid(builder.icmp_unsigned("<", value, last))
    result.yield_(builder.zext(value, ir.IntType(64)))
    # An empty instruction hides the count from the optimiser.
    hidden = builder.asm(ir.FunctionType(_COUNTER, [_COUNTER]), "", "=r,0", [builder.add(value, _COUNTER(1))], False)
    hidden.attributes.add("readnone")
    builder.store(hidden, place)


# In a kernel's `for`, short_range(first, last) is range(first, last), for ends from 0 to 2**32.
short_range: Callable[..., range]
try:
    from numba.core.imputils import RefType, iternext_impl

    lower_builtin("iternext", _ITERATOR)(iternext_impl(RefType.UNTRACKED)(_next_value))
    short_range = _short_range
except (ImportError, AttributeError, TypeError):  # these internals of Numba have changed
    short_range = inline(lambda first, last: range(first, last))
