"""The decorators that compile.

They use `shortcuts.py`. If a kernel fails and the shortcuts turn out not to work with this Numba, the process goes on
with Numba's public decorators alone. The numbers are the same, but kernels are slower and are not cached.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, overload, overload_method, typeof_impl

from crw_gym.jit import shortcuts
from crw_gym.jit.digest import METHOD_MARK
from crw_gym.jit.records import Record

F = TypeVar("F", bound=Callable[..., Any])
_PUBLIC_OPTIONS: Any = {"error_model": "numpy"}
_PREFIX = "crw_gym_method_"
_method_names: set[str] = set()
_fallbacks: list[Callable[[], object]] = []  # what must be registered with Numba to do without the shortcuts
_use_shortcuts = True
_switching = threading.Lock()


class _Compiled:
    """A function whose Numba dispatcher is made on first use."""

    def __init__(self, function: Callable[..., Any], inlined: bool = False) -> None:
        functools.update_wrapper(cast(Any, self), function)
        self.py_func, self._inlined = function, inlined

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.py_func, self._inlined)


class _Kernel(_Compiled):
    def __init__(self, function: Callable[..., Any], inlined: bool = False) -> None:
        super().__init__(function, inlined)
        self._dispatchers: dict[bool, Any] = {}
        self._machine_code: dict[tuple[Any, ...], Callable[..., Any]] = {}

    @property
    def dispatcher(self) -> Any:
        if (quick := _use_shortcuts) not in self._dispatchers:
            make = shortcuts.kernel_dispatcher if quick else numba.njit(nogil=True, **_PUBLIC_OPTIONS)
            self._dispatchers.setdefault(quick, make(self.py_func))
        return self._dispatchers[quick]

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return _with_fallback(lambda: self.dispatcher(*args, **keywords))

    def bind(self, kinds: tuple[Any, ...]) -> Callable[..., Any]:
        if kinds not in self._machine_code:
            entry_point = _with_fallback(lambda: self.dispatcher.compile(kinds))
            self._machine_code[kinds] = entry_point if callable(entry_point) else self.dispatcher
        return self._machine_code[kinds]


class _Inner(_Compiled):
    def __init__(self, function: Callable[..., Any], inlined: bool = False) -> None:
        super().__init__(function, inlined)
        _on_fallback(lambda: overload(self, strict=False, jit_options=_PUBLIC_OPTIONS)(self._public_implementation))

    @functools.cached_property
    def dispatcher(self) -> Any:
        return shortcuts.inner_dispatcher(self.py_func, self._inlined)

    def _public_implementation(self, *args: Any) -> Callable[..., Any]:
        compiled = numba.njit([shortcuts.widened(args)], **_PUBLIC_OPTIONS)(self.py_func)
        return lambda *args: compiled(*args)

    def __call__(self, *args: Any) -> Any:
        raise TypeError(f"{self.py_func.__name__} can be called only from compiled code.")


typeof_impl.register(_Kernel)(lambda function, _: numba.typeof(function.dispatcher))
# Without a type of its own, a function is looked up among the overloads.
typeof_impl.register(_Inner)(lambda function, _: numba.typeof(function.dispatcher) if _use_shortcuts else None)


def _on_fallback(register: Callable[[], object]) -> None:
    if _use_shortcuts:
        _fallbacks.append(register)
    else:
        register()


def _with_fallback(attempt: Callable[[], Any]) -> Any:
    """The result of compiling or calling a kernel, which is tried again if the shortcuts made it fail."""
    global _use_shortcuts
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise ValueError("crw-gym cannot run with NUMBA_DISABLE_JIT set, as its simulator is compiled code. Unset it.")
    used_shortcuts = _use_shortcuts
    try:
        return attempt()
    except Exception:
        if not used_shortcuts or shortcuts.work():
            raise
    with _switching:
        while _fallbacks:
            _fallbacks.pop()()
        _use_shortcuts = False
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
    def find(self: Any, *args: Any) -> Any:
        return getattr(self.instance_class, name) if _use_shortcuts else None

    @functools.wraps(function)
    def find_public(self: Any, *args: Any) -> Any:
        return getattr(self.instance_class, name)

    options: dict[str, Any] = {"strict": False, "jit_options": shortcuts.inner_options(inlined=True)}
    for kind in (numba.types.BaseNamedTuple, Record):
        overload_method(kind, _PREFIX + name, **options)(find)
    _on_fallback(lambda: overload(find, strict=False, jit_options=_PUBLIC_OPTIONS)(find_public))
    return function


class _Methods(AttributeTemplate):
    """Numba gives a method to all named tuples or to none, and ours would hide a user's field of the same name.

    They are therefore registered under a prefix, and found by their plain names only in a class that marked them.
    """

    def generic_resolve(self, kind: Any, name: str) -> Any:  # type: ignore[override]
        marked = hasattr(getattr(kind.instance_class, name, None), METHOD_MARK)
        return self.context.resolve_getattr(kind, _PREFIX + name) if marked else None


@infer_getattr
class _TupleMethods(_Methods):
    key = numba.types.BaseNamedTuple


@infer_getattr
class _RecordMethods(_Methods):
    key = Record


def bind(function: Any, *args: Any) -> Callable[..., Any]:
    """The kernel's machine code for arguments of exactly these types, which saves checking them per call."""
    return function.bind(tuple(numba.typeof(arg) for arg in args))


def is_jitted(value: Any) -> bool:
    """Whether it is a compiled function, ours or a user's. Its Python function is then its `py_func`."""
    return isinstance(value, _Compiled) or numba.extending.is_jitted(value)
