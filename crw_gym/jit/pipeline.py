"""A shorter way through Numba's compiler for our own functions, which saves much of the time of a first run.

Kernels are loops over numbers and arrays. They define no closures, raise no errors and own no memory, so many of
Numba's passes have nothing to do. This file leaves those out, remembers the types of operations, and writes fewer
instructions for the commonest ones. All of it rests on private internals, so only `internals.py` imports it, and late.
"""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import cgutils, codegen, compiler, compiler_machinery, lowering, typed_passes, types

from crw_gym.jit.records import is_ours

_NEEDLESS_PASSES = {
    "WithLifting", "InlineClosureLikes", "RewriteDynamicRaises", "MakeFunctionToJitFunction", "InlineInlinables",
    "FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass", "NopythonRewrites",
    "NoPythonSupportedFeatureValidation", "IRLegalization", "DumpParforDiagnostics",
}  # fmt: skip
_WORD = ir.IntType(64)


class _Typing:
    """Numba's typing context, with a memory. Numba itself tries every overload of `+` anew at each use of it."""

    def __init__(self, context: Any) -> None:
        self._context = context
        for name in ("resolve_getattr", "resolve_setitem", "resolve_static_getitem", "unify_pairs"):
            setattr(self, name, _remembering(getattr(context, name)))
        self._resolve_call = _remembering(lambda function, args: context.resolve_function_type(function, args, {}))

    def resolve_function_type(self, function: object, args: tuple[types.Type, ...], keywords: dict) -> object:
        if keywords:
            return self._context.resolve_function_type(function, args, keywords)
        return self._resolve_call(function, tuple(args))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)


def _remembering(resolve: Callable[..., object]) -> Callable[..., object]:
    """The function with a cache, which passes over a constant index that may hold a slice, as that has no hash."""
    cached = functools.lru_cache(maxsize=None, typed=True)(resolve)

    def remembering(*args: object, **named: object) -> object:
        return (resolve if isinstance(named.get("index"), slice | tuple) else cached)(*args, **named)

    return remembering


_typing_for = functools.cache(_Typing)


class _Lower(lowering.Lower):
    """Writes an array's element and a number's arithmetic directly. Everything else is left to Numba."""

    def alloca_lltype(self, name: str, kind: ir.Type, datamodel: object = None) -> ir.Value:
        return cgutils.alloca_once(self.builder, kind, name=name)  # Numba would also measure it, for debuggers

    def storevar(self, value: ir.Value, name: str, argidx: int | None = None) -> None:
        super().storevar(value, name)  # with `argidx`, it would do so again

    def lower_binop(self, result: types.Type, expr: Any, operator: Callable[..., object]) -> ir.Value:
        signature, context = self.fndesc.calltypes[expr], self.context
        if "pow" in operator.__name__ or not all(isinstance(kind, types.Number) for kind in signature.args):
            return super().lower_binop(result, expr, operator)
        operands = [self._cast_var(*pair) for pair in zip((expr.lhs, expr.rhs), signature.args, strict=True)]
        typing = _typing_for(context.typing_context)
        function = typing.resolve_value_type(operator)
        implementation = context.get_function(function, typing.resolve_function_type(function, signature.args, {}))
        value = implementation(self.builder, operands)
        return context.cast(self.builder, value, signature.return_type, result)

    def lower_getitem(self, result: types.Type, expr: Any, array: Any, index: Any, signature: Any) -> ir.Value:
        if (address := self._address(array, index, signature)) is None:
            return super().lower_getitem(result, expr, array, index, signature)
        dtype = signature.args[0].dtype
        return self.context.cast(self.builder, self.context.unpack_value(self.builder, dtype, address), dtype, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> None:
        if (address := self._address(array, index, signature)) is None:
            super().lower_setitem(array, index, value, signature)
        else:
            dtype = signature.args[0].dtype
            stored = self.context.cast(self.builder, self._cast_var(value, signature.args[2]), signature.args[2], dtype)
            self.context.pack_value(self.builder, dtype, stored, address)

    def _address(self, array: Any, index: Any, signature: Any) -> ir.Value | None:
        """The address of `array[index]`, or None unless that is one number of an array in C order."""
        (kind, index_kind), builder = signature.args[:2], self.builder
        kinds = getattr(index_kind, "types", [index_kind])
        plain = type(kind) is types.Array and kind.layout == "C" and kind.aligned and kind.ndim == len(kinds)
        plain = plain and isinstance(kind.dtype, types.Number | types.Boolean) and not self.context.enable_boundscheck
        if not plain or not all(types.unliteral(each) in (types.int64, types.uint64) for each in kinds):
            return None
        field = self.context.data_model_manager[kind].get_field_position
        parts, indices, offset = self._cast_var(array, kind), self._cast_var(index, index_kind), None
        indices = cgutils.unpack_tuple(builder, indices) if isinstance(index_kind, types.BaseTuple) else [indices]
        for axis, place in enumerate(indices):
            length = builder.extract_value(parts, [field("shape"), axis])
            if kinds[axis].signed:  # a negative index counts from the end
                place = builder.select(builder.icmp_signed("<", place, _WORD(0)), builder.add(place, length), place)
            offset = place if offset is None else builder.add(builder.mul(offset, length), place)
        return builder.gep(builder.extract_value(parts, field("data")), [offset])


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "crw_gym_lowering"
    lowering_class = _Lower


class _Library(codegen.JITCodeLibrary):
    """The code of a kernel, which is optimised once. Numba's two earlier rounds serve its reference counting."""

    def add_linking_library(self, library: Any) -> None:
        for needed in (library, *(library._linking_libraries if isinstance(library, _InnerLibrary) else ())):
            super().add_linking_library(needed)

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _InnerLibrary(_Library):
    """The code of a function that only ever runs within a kernel, which optimises it and makes the machine code."""

    @property
    def codegen(self) -> SimpleNamespace:
        return SimpleNamespace(set_env=lambda name, env: None)

    def finalize(self) -> None:
        self._finalized = True  # the kernel links each function once, however many others call it


class KernelCompiler(compiler.Compiler):
    """Compiles a function that Python calls."""

    library_class: type[_Library] = _Library

    def define_pipelines(self) -> list[object]:
        state, (pipeline,) = self.state, super().define_pipelines()
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        if is_ours(state.func_id.func):  # a user's function may need every pass
            state.typingctx = _typing_for(state.typingctx)
            pipeline.passes = [
                (_Lowering if step is typed_passes.NativeLowering else step, description)
                for step, description in pipeline.passes
                if step.__name__ not in _NEEDLESS_PASSES
            ]
        return [pipeline]


class InnerCompiler(KernelCompiler):
    """Compiles a function that only kernels call."""

    library_class = _InnerLibrary
