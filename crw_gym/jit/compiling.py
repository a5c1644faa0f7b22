"""The decorators that compile: `kernel`, `inline`, `subroutine` and `method`.

Python calls a `kernel`, and a kernel calls functions that are marked with the other three. All of them use Numba's
private internals, by way of `internals.py`. If a kernel fails and those turn out not to work with the installed Numba,
the process goes on with Numba's public decorators alone. The numbers are then the same, but kernels are slower and are
not cached.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeGuard, TypeVar, cast

import numba
from numba.core.dispatcher import Dispatcher
from numba.core.types import BaseNamedTuple, Type
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, overload, overload_method, typeof_impl

from crw_gym.jit import internals
from crw_gym.jit.digest import METHOD_MARK
from crw_gym.jit.records import Record

F = TypeVar("F", bound=Callable[..., object])
T = TypeVar("T")
_PUBLIC_OPTIONS: Any = {"error_model": "numpy"}
_PREFIX = "crw_gym_method_"
_method_names: set[str] = set()
_fallbacks: list[Callable[[], object]] = []  # what must be registered with Numba to do without the internals
_use_internals = True
_switching = threading.Lock()


class _Compiled:
    """A function whose Numba dispatcher is made on first use."""

    def __init__(self, function: Callable[..., object], inlined: bool = False) -> None:
        functools.update_wrapper(cast(Any, self), function)
        self.py_func, self._inlined = function, inlined

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.py_func, self._inlined)


class _Kernel(_Compiled):
    """A compiled function that Python calls. It has one dispatcher that uses the internals, and one that does not."""

    def __init__(self, function: Callable[..., object], inlined: bool = False) -> None:
        super().__init__(function, inlined)
        self._dispatchers: dict[bool, Dispatcher] = {}
        self._machine_code: dict[tuple[Type, ...], Callable[..., object]] = {}

    @property
    def dispatcher(self) -> Dispatcher:
        if (quick := _use_internals) not in self._dispatchers:
            make = internals.kernel_dispatcher if quick else numba.njit(nogil=True, **_PUBLIC_OPTIONS)
            self._dispatchers.setdefault(quick, make(self.py_func))
        return self._dispatchers[quick]

    def __call__(self, *args: object, **keywords: object) -> object:
        return _with_fallback(lambda: self.dispatcher(*args, **keywords))

    def bind(self, kinds: tuple[Type, ...]) -> Callable[..., object]:
        """The machine code for these argument types, or the dispatcher if this Numba does not give the code out."""
        if kinds not in self._machine_code:
            entry_point = _with_fallback(lambda: cast(Any, self.dispatcher).compile(kinds))
            self._machine_code[kinds] = entry_point if callable(entry_point) else self.dispatcher
        return self._machine_code[kinds]


class _Inner(_Compiled):
    """A compiled function that only other compiled functions call."""

    def __init__(self, function: Callable[..., object], inlined: bool = False) -> None:
        super().__init__(function, inlined)
        _on_fallback(lambda: overload(self, strict=False, jit_options=_PUBLIC_OPTIONS)(self._public_implementation))

    @functools.cached_property
    def dispatcher(self) -> Dispatcher:
        return internals.inner_dispatcher(self.py_func, self._inlined)

    def _public_implementation(self, *args: Type) -> Callable[..., object]:
        compiled = numba.njit([internals.widened(args)], **_PUBLIC_OPTIONS)(self.py_func)
        return lambda *args: compiled(*args)

    def __call__(self, *args: object) -> object:
        raise TypeError(f"{self.py_func.__name__} can be called only from compiled code.")


typeof_impl.register(_Kernel)(lambda function, _: numba.typeof(function.dispatcher))
# Without a type of its own, a function is looked up among the overloads.
typeof_impl.register(_Inner)(lambda function, _: numba.typeof(function.dispatcher) if _use_internals else None)


def _on_fallback(register: Callable[[], object]) -> None:
    """Call `register` when the process gives up the internals, or at once if it already has."""
    if _use_internals:
        _fallbacks.append(register)
    else:
        register()


def _with_fallback(attempt: Callable[[], T]) -> T:
    """Compile or call a kernel, and try again with Numba's public decorators if the internals made it fail."""
    global _use_internals
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise ValueError("crw-gym cannot run with NUMBA_DISABLE_JIT set, as its simulator is compiled code. Unset it.")
    used_internals = _use_internals
    try:
        return attempt()
    except Exception:
        if not used_internals or internals.are_usable():
            raise
    with _switching:
        while _fallbacks:
            _fallbacks.pop()()
        _use_internals = False
    return attempt()


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk where possible."""
    return cast(F, _Kernel(function))


def inline(function: F) -> F:
    """Compile a function that only kernels call, into the body of its caller."""
    return cast(F, _Inner(function, inlined=True))


def subroutine(function: F) -> F:
    """Compile a function that only kernels call, and that is too long to be worth inlining."""
    return cast(F, _Inner(function))


def method(function: F) -> F:
    """Let kernels call this method of a named tuple. A kernel is compiled once for each class that it meets."""
    setattr(function, METHOD_MARK, True)
    if (name := function.__name__) in _method_names:
        return function
    _method_names.add(name)

    @functools.wraps(function)
    def find(self: Record, *args: Type) -> object:
        return getattr(self.instance_class, name) if _use_internals else None

    @functools.wraps(function)
    def find_public(self: Record, *args: Type) -> object:
        return getattr(self.instance_class, name)

    options: dict[str, Any] = {"strict": False, "jit_options": internals.inner_options(inlined=True)}
    for kind in (BaseNamedTuple, Record):
        overload_method(kind, _PREFIX + name, **options)(find)
    _on_fallback(lambda: overload(find, strict=False, jit_options=_PUBLIC_OPTIONS)(find_public))
    return function


class _Methods(AttributeTemplate):
    """Finds the compiled methods of named tuples.

    Numba gives a method to all named tuples or to none, so ours would hide a user's field of the same name. They are
    therefore registered under a prefix, and found by their plain names only in a class that marked them.
    """

    def generic_resolve(self, kind: Record, name: str) -> Type | None:  # type: ignore[override]
        marked = hasattr(getattr(kind.instance_class, name, None), METHOD_MARK)
        return self.context.resolve_getattr(kind, _PREFIX + name) if marked else None


@infer_getattr
class _TupleMethods(_Methods):
    key = BaseNamedTuple


@infer_getattr
class _RecordMethods(_Methods):
    key = Record


def bind(function: Callable[..., T], *args: object) -> Callable[..., T]:
    """The kernel's machine code for arguments of the same types as `args`.

    Calling it skips Numba's check of the types, so it must never be given arguments of other types.
    """
    return cast(Callable[..., T], cast(_Kernel, function).bind(tuple(numba.typeof(arg) for arg in args)))


def is_jitted(value: Any) -> TypeGuard[_Compiled]:
    """Whether the value is a compiled function, ours or a user's. If so, its `py_func` is the Python function."""
    return isinstance(value, _Compiled) or numba.extending.is_jitted(value)
