"""A digest of all that compiled code can read, by which an edit is noticed.

It follows the names in a function's bytecode to the values that they have: constants, arrays, other functions, the
attributes of modules, and the compiled methods of named tuples. It therefore does not matter in which file a value was
defined. Comments, line numbers and the text of docstrings do not count.
"""

import hashlib
import types
from collections.abc import Iterable, Iterator

import numpy as np

METHOD_MARK = "is_compiled_method"  # the attribute that `method` sets
_LIBRARIES = ("builtins", "llvmlite", "math", "numba", "numpy", "scipy")  # these are known by name and version


def digest(*values: object) -> str:
    """A SHA-256 hash of the values and all that they lead to.

    It is the same in every process in which the values compile to the same code.
    """
    total, seen, pending = hashlib.sha256(), dict[int, int](), list(values)
    for value in pending:  # the list grows, and keeps every value alive so that no id is used twice
        if isinstance(value, types.FunctionType | type):
            if id(value) in seen:
                total.update(f"as number {seen[id(value)]};".encode())
                continue
            seen[id(value)] = len(seen)
        description, parts = _describe(value)
        total.update(f"{description} with {len(parts)};".encode())
        pending += parts
    return total.hexdigest()


def _describe(value: object) -> tuple[str, list[object]]:
    """A text that describes the value itself, and the further values that it leads to."""
    if isinstance(value, np.ndarray):
        return f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}", []
    if isinstance(value, tuple):
        return "tuple", [type(value), *value]
    if isinstance(value, frozenset):
        return repr(sorted(map(repr, value))), []
    if isinstance(value, types.CodeType):
        layout = value.co_argcount, value.co_names, value.co_varnames, value.co_freevars
        return repr((value.co_code, value.co_exceptiontable, layout)), list(value.co_consts)
    if isinstance(value, types.ModuleType):
        return value.__name__, []
    if isinstance(value, type):
        members = (getattr(value, name, None) for name in dir(value)) if issubclass(value, tuple) else ()
        methods = [member for member in members if hasattr(member, METHOD_MARK)]
        return f"{value.__module__}.{value.__qualname__} {getattr(value, '_fields', '')}", methods
    if isinstance(value, types.FunctionType):
        return f"{value.__module__}.{value.__qualname__}", [] if _in_library(value.__module__) else _read_by(value)
    if hasattr(value, "__wrapped__"):  # a compiled function, or an intrinsic
        return f"{type(value).__name__} {getattr(value, '_inlined', '')}", [value.__wrapped__]
    # Numba cannot read a global list, dict or set, nor an object that is known only by its address.
    unreadable = isinstance(value, list | dict | set) or (not isinstance(value, str) and " at 0x" in repr(value))
    return type(value).__name__ + (getattr(value, "__name__", "") if unreadable else repr(value)), []


def _in_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _read_by(function: types.FunctionType) -> list[object]:
    """The function's code without its docstring, and the defaults, closure variables and globals that it can read."""
    code, names = function.__code__, list(dict.fromkeys(names_in(function.__code__)))
    if function.__doc__ is not None and code.co_consts[:1] == (function.__doc__,):
        code = code.replace(co_consts=("", *code.co_consts[1:]))
    values = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    values += _named(function.__globals__, names)
    modules = set()
    for value in values:  # the list grows, as one module may lead to another
        if isinstance(value, types.ModuleType) and value not in modules and not _in_library(value.__name__):
            modules.add(value)
            values += _named(vars(value), names)
    return [code, *values]


def _named(scope: dict[str, object], names: Iterable[str]) -> list[object]:
    """Each of the names that the scope defines, followed by its value."""
    return [part for name in names if name in scope for part in (name, scope[name])]


def names_in(code: types.CodeType) -> Iterator[str]:
    """The names of globals and attributes that the code uses, also in nested functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from names_in(constant)
