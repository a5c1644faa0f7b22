"""Loops that run once or twice.

LLVM cannot know that, and gives each an unrolled and a vector version. Those take long to compile, and choosing among
them takes longer than the loop.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model

from crw_gym.jit.compiling import inline

_COUNTER = ir.IntType(32)


class _Span(types.SimpleIterableType):
    pass


class _Cursor(types.SimpleIteratorType):
    pass


_CURSOR = _Cursor("cursor", types.int64)
_SPAN = _Span("span", _CURSOR)


@register_model(_Span)
class _SpanModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Span) -> None:
        super().__init__(manager, kind, [("first", types.uint32), ("last", types.uint32)])


@register_model(_Cursor)
class _CursorModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Cursor) -> None:
        super().__init__(manager, kind, [("next", types.EphemeralPointer(types.uint32)), ("last", types.uint32)])


@intrinsic
def _short_range(context: Any, first: Any, last: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.pack_struct(builder, args)

    return _SPAN(types.uint32, types.uint32), generate


@lower_builtin("getiter", _SPAN)
def _begin(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    first, last = cgutils.unpack_tuple(builder, args[0], 2)
    return cgutils.pack_struct(builder, [cgutils.alloca_once_value(builder, first), last])


def _step(context: Any, builder: Any, signature: Any, args: Any, result: Any) -> None:
    place, last = cgutils.unpack_tuple(builder, args[0], 2)
    value = builder.load(place)
    result.set_valid(builder.icmp_unsigned("<", value, last))
    result.yield_(builder.zext(value, ir.IntType(64)))
    # An empty instruction hides the count from the optimiser.
    hidden = builder.asm(ir.FunctionType(_COUNTER, [_COUNTER]), "", "=r,0", [builder.add(value, _COUNTER(1))], False)
    hidden.attributes.add("readnone")
    builder.store(hidden, place)


short_range: Any  # in a kernel's `for`, short_range(first, last) is range(first, last), for ends from 0 to 2**32
try:
    from numba.core.imputils import RefType, iternext_impl

    lower_builtin("iternext", _CURSOR)(iternext_impl(RefType.UNTRACKED)(_step))
    short_range = _short_range
except (ImportError, AttributeError, TypeError):  # these internals of Numba have changed
    short_range = inline(lambda first, last: range(first, last))
