"""Named tuples that kernels read through one pointer.

Numba passes a named tuple by value, as seven numbers per array, so a kernel on a law and a policy would have hundreds
of arguments to unbox, copy and optimise. A packed one is a row of 64-bit words, from which a kernel loads only the
fields that it names. A number takes one word, and an array takes one for its address and one for each dimension.
"""

import functools
import hashlib
import struct
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)
from numba.np.numpy_support import as_dtype

R = TypeVar("R")
_WORD = ir.IntType(64)
_SCALARS = {bool: types.boolean, int: types.int64, float: types.float64, type(None): types.none}


def is_ours(definition: object) -> bool:
    """Whether the class or function is defined in this project, and not by a user."""
    return definition.__module__.partition(".")[0] in ("crw_gym", "baselines")


class Record(types.Type):
    """Numba's type for a packed named tuple. Nested named tuples lie in the same row of words."""

    def __init__(self, instance_class: type[NamedTuple], members: tuple[types.Type, ...]) -> None:
        self.instance_class, self.members = instance_class, members
        super().__init__(f"{instance_class.__module__}.{instance_class.__name__}({', '.join(map(str, members))})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        """A short stand-in for the type in the names of compiled symbols, as its full name is very long."""
        return f"{self.instance_class.__name__}{_checksum(self.name)}", ()


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class _Packed(int):
    """The address of a packed tuple's words. The object keeps them alive, and the arrays that they point to."""

    kind: Record
    owners: object


typeof_impl.register(_Packed)(lambda packed, _: packed.kind)


def pack(record: R) -> R:
    """What to hand to a kernel in place of this named tuple. The kernel can name its fields, but not unpack it.

    A user's own named tuple may hold anything that Numba knows, and is left as it is.
    """
    if not is_ours(type(record)):
        return record
    words: list[int] = []
    kind = _record_type(_flatten(record, words))
    row = np.array(words, np.int64)
    packed = _Packed(row.ctypes.data)
    packed.kind, packed.owners = cast(Record, kind), (row, record)
    return cast(R, packed)


def _flatten(value: Any, words: list[int]) -> tuple[object, ...]:
    """Append the value's words to `words`, and return a hashable key from which `_record_type` can make its type."""
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError(f"Kernels take arrays in C order, not with the strides {value.strides}.")
        words += (value.ctypes.data, *value.shape)
        return np.ndarray, value.dtype, value.ndim
    if isinstance(value, tuple):
        return type(value), *[_flatten(member, words) for member in value]
    value = value.item() if isinstance(value, np.generic) else value
    words.append(struct.unpack("q", struct.pack("d", value))[0] if isinstance(value, float) else int(value or 0))
    return (type(value),)


@functools.cache
def _record_type(key: tuple[Any, ...]) -> types.Type:
    """The Numba type for a key from `_flatten`. Making types is slow, so they are cached."""
    kind, *rest = key
    if kind is np.ndarray:
        return types.Array(numba.from_dtype(rest[0]), rest[1], "C")
    return _SCALARS[kind] if kind in _SCALARS else Record(kind, tuple(map(_record_type, rest)))


def _size(kind: types.Type) -> int:
    """The number of words that a value of this type takes."""
    return sum(map(_size, kind.members)) if isinstance(kind, Record) else 1 + getattr(kind, "ndim", 0)


@register_model(Record)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Record) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(Record)
def _unbox(kind: Record, address: ir.Value, c: Any) -> NativeValue:
    """Turn the Python integer that a kernel is called with into a pointer to the words."""
    return NativeValue(c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer()))


@infer_getattr
class _Fields(AttributeTemplate):
    """Tells Numba the type of `record.name`."""

    key = Record

    def generic_resolve(self, kind: Record, name: str) -> types.Type | None:  # type: ignore[override]
        return dict(zip(kind.instance_class._fields, kind.members, strict=True)).get(name)


@lower_getattr_generic(Record)
def _load_field(context: BaseContext, builder: ir.IRBuilder, kind: Record, words: ir.Value, name: str) -> ir.Value:
    """Emit the instructions for `record.name`. An array is rebuilt from its address and shape, in C order."""
    position = kind.instance_class._fields.index(name)
    member, offset = kind.members[position], sum(map(_size, kind.members[:position]))

    def load(k: int) -> ir.Value:
        word = builder.load(cgutils.gep_inbounds(builder, words, offset + k))
        word.set_metadata("invariant.load", builder.module.add_metadata([]))  # no store can change it
        return word

    if isinstance(member, Record):
        return cgutils.gep_inbounds(builder, words, offset)
    if member == types.none:
        return context.get_dummy_value()
    if member == types.boolean:
        return builder.trunc(load(0), ir.IntType(1))
    if not isinstance(member, types.Array):
        return builder.bitcast(load(0), context.get_value_type(member))
    shape = [load(1 + axis) for axis in range(member.ndim)]
    strides = [_WORD(as_dtype(member.dtype).itemsize)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    model = context.data_model_manager[member]
    array, place = model.get_value_type()(None), model.get_field_position  # what stays zero says that nobody owns it
    for value, index in [
        (builder.inttoptr(load(0), array.type.elements[place("data")]), place("data")),
        (functools.reduce(builder.mul, shape), place("nitems")),
        (strides[-1], place("itemsize")),
        *((length, [place("shape"), axis]) for axis, length in enumerate(shape)),
        *((stride, [place("strides"), axis]) for axis, stride in enumerate(strides)),
    ]:
        array = builder.insert_value(array, value, index)
    return array
