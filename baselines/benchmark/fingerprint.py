"""A hash of an object's code and data, by which a later process recognises an agent whose result is saved.

The hash of a pickle would not do: a pickle names a user's function without its code, and differs between processes.
"""

import functools
import hashlib
import os
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from baselines.benchmark.provenance import imported_hash, is_users, source_of
from crw_gym.jit import is_jitted
from crw_gym.jit.digest import names_in
from crw_gym.network.description import Network, digest

_LONGEST_PATH = 1024


def fingerprint(value: object, package: str = "") -> str | None:
    """Return the hash of `value`, or None if some part of it cannot be inspected, such as an open file.

    The user's functions, classes and modules are hashed with their code and all the values that they refer to, and a
    library's by name and version. A string is hashed with the file and the environment variable that it may name.
    `package` counts as the user's code even if it is installed.
    """
    try:
        return _Hasher(package).digest(value)
    except Exception:  # an object may refuse to be taken apart in any way that it likes
        return None


class _Hasher:
    """Traverses an object and everything that it refers to, depth first, and feeds it all to one hash."""

    def __init__(self, package: str) -> None:
        self._package = package
        self._hash = hashlib.sha256()
        self._seen: dict[int, tuple[int, object]] = {}  # by id; it keeps each object alive, so ids stay unique

    def digest(self, value: object) -> str:
        self._visit(value)
        return self._hash.hexdigest()

    def _update(self, *facts: object) -> None:
        self._hash.update(ascii(facts).encode())

    def _visit(self, value: object) -> None:
        if type(value) is bytes or type(value) is bytearray:
            self._update(hashlib.sha256(value).digest())
        elif type(value) is str:
            self._update(value, _named_by(value))
        elif type(value) in (int, float, complex, bool, types.NoneType, types.EllipsisType, types.NotImplementedType):
            self._update(value)
        elif id(value) in self._seen:
            self._update("as before", self._seen[id(value)][0])
        else:
            if not isinstance(value, tuple | frozenset | np.dtype):  # Python may or may not share equal constants
                self._seen[id(value)] = len(self._seen), value
            parts = list(self._parts(value))
            self._update(type(value).__qualname__, len(parts))
            for part in parts:
                self._visit(part)

    def _parts(self, value: Any) -> Iterable[object]:
        """The values that determine a compound object, in an order that is the same in every process."""
        torch = sys.modules.get("torch")
        if type(value) in (list, tuple):
            return value
        if type(value) in (dict, types.MappingProxyType):
            return value.items()
        if type(value) in (set, frozenset):
            return sorted(_Hasher(self._package).digest(item) for item in value)
        if type(value) is np.ndarray:
            return repr(value.dtype), value.shape, value.tolist() if value.dtype.hasobject else value.tobytes()
        if torch and isinstance(value, torch.Tensor):
            return [value.detach().cpu().numpy()]
        if isinstance(value, Network):
            return digest(value.description), repr(value.queue_names), repr(value.activity_names)
        if isinstance(value, os.PathLike) and type(value).__module__.startswith("pathlib"):
            return [os.fspath(value)]
        return self._code_parts(value) or _reduced(value)

    def _code_parts(self, value: Any) -> list[object]:
        """The parts of a module, a class or any kind of function. The list is empty for other objects."""
        if isinstance(value, types.ModuleType):
            own = self._is_own(value.__name__)
            return [value.__name__, _members(value) if own else _version(value.__name__)]
        if isinstance(value, type):
            own = self._is_own(value.__module__)
            return [value.__qualname__, (value.__bases__, _members(value)) if own else _version(value.__module__)]
        if isinstance(value, types.FunctionType):
            return self._function_parts(value)
        if isinstance(value, types.CodeType):
            return [value.co_code, value.co_consts, repr(value.co_names), repr(value.co_varnames)]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget, value.fset]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, functools.cached_property):
            return [value.func]
        return [value.py_func] if is_jitted(value) else []

    def _function_parts(self, function: types.FunctionType) -> list[object]:
        """A user's function consists of its bytecode, its closure, its defaults and the globals that it names."""
        scope, code = function.__globals__, function.__code__
        module, held = scope.get("__name__", ""), [cell.cell_contents for cell in function.__closure__ or ()]
        if not self._is_own(module):
            return [code.co_qualname, code.co_firstlineno, _version(module), held, function.__defaults__]
        names = sorted(set(names_in(code)))
        used = {name: scope[name] for name in names if name in scope}
        imported = [sys.modules[name] for name in names if name in sys.modules and self._is_own(name)]
        return [code, held, function.__defaults__, function.__kwdefaults__, vars(function), used, imported]

    def _is_own(self, module: str) -> bool:
        """Whether the module of this name is the user's code, and not a library's."""
        if module in ("__main__", "") or module not in sys.modules or module.partition(".")[0] == self._package:
            return True
        return bool((path := source_of(sys.modules[module])) and is_users(path))


def _reduced(value: Any) -> list[object]:
    """The parts that pickle would store of an object."""
    if hasattr(value, "cache_info") and value.cache_info().currsize:
        raise TypeError("what a cached function remembers cannot be seen")
    recipe = value.__reduce_ex__(4)
    if isinstance(recipe, str):
        return [recipe, getattr(value, "__module__", None), getattr(value, "__wrapped__", None)]
    return [type(value), *(list(part) if isinstance(part, Iterator) else part for part in recipe)]


def _members(space: object) -> dict[str, object]:
    """The attributes of a module or class, without those that Python adds by itself."""
    return {
        name: value
        for name, value in vars(space).items()
        if name != "_abc_impl" and (not name.startswith("__") or isinstance(value, types.FunctionType | staticmethod))
    }


def _version(module: str) -> str:
    """Identifies a library's module by its name, the library's version and the hash of its source file."""
    path, library = source_of(sys.modules.get(module)), sys.modules.get(module.partition(".")[0])
    return f"{module} {getattr(library, '__dict__', {}).get('__version__')} {path and imported_hash(path)}"


def _named_by(text: str) -> object:
    """The value of the environment variable with this name, and the size and date of the file with this path."""
    if not 0 < len(text) <= _LONGEST_PATH or not text.isprintable():
        return None
    status = os.stat(text) if os.path.isfile(text) else None
    return os.environ.get(text), status and (status.st_size, status.st_mtime_ns)
