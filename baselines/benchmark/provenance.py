"""Tells the user's code from libraries, and notices when an agent reads files or calls other programs.

The benchmark needs both to decide whether a saved result is still valid.
"""

import contextlib
import functools
import hashlib
import os
import site
import sys
import sysconfig
import threading
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import baselines
import crw_gym
from baselines.agents.thresholds.shipped import SHIPPED as THRESHOLDS
from baselines.agents.tuned import SHIPPED as TUNED_SETTINGS
from crw_gym.jit import cache_folder
from crw_gym.network.description import digest

_PACKAGES = [Path(package.__path__[0]) for package in (crw_gym, baselines)]
# The names of Python's audit events by which an agent can depend on something outside its process.
_FILE_EVENTS = {"open", "os.listdir", "os.scandir"}
_EXTERNAL_EVENTS = {"socket.connect", "sqlite3.connect", "subprocess.Popen", "os.system"}
_watch = threading.local()


def file_hash(path: str | Path) -> str | None:
    """The SHA-256 hash of a file, or None if it cannot be read."""
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


imported_hash = functools.cache(file_hash)  # a process goes on running the code that it first imported


@functools.cache
def release(shipped: str = "*") -> str:
    """A hash of crw-gym's source, its tuned settings, and the policies in the data folders that match `shipped`."""
    by_package = [sorted([*folder.rglob("*.py"), *folder.glob(f"data/{shipped}/*.zip")]) for folder in _PACKAGES]
    return digest([file_hash(path) for paths in [*by_package, [THRESHOLDS, TUNED_SETTINGS]] for path in paths])


@functools.cache
def _library_folders() -> tuple[str, ...]:
    """The folders of the system, of Python, of installed libraries and of crw-gym, each ending in a separator."""
    libraries = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    libraries += [folder for folder in site.getsitepackages() if folder != sys.prefix]  # Windows lists that too
    folders = ["/proc", "/sys", "/dev", *libraries, site.getusersitepackages(), *_PACKAGES, cache_folder("kernels")]
    return tuple(os.path.join(os.path.abspath(folder), "") for folder in folders if folder)


def is_users(path: str) -> bool:
    """Whether the path lies outside Python, the installed libraries and crw-gym."""
    return not os.path.join(os.path.abspath(path), "").startswith(_library_folders())


def source_of(module: object) -> str | None:
    """The absolute path of a module's file, if it has one."""
    path = getattr(module, "__dict__", {}).get("__file__")
    return path if isinstance(path, str) and os.path.isabs(path) else None


def user_modules(package: str = "") -> list[ModuleType]:
    """The user's imported modules, apart from the main script. `package` is the user's even if it is installed."""
    return [
        module
        for name, module in sys.modules.copy().items()  # a copy, as another thread may import meanwhile
        if not name.startswith("__") and (path := source_of(module))
        if is_users(path) or name.partition(".")[0] == package
    ]


def user_sources(package: str = "") -> dict[str, str | None]:
    """From the path of each of the `user_modules` to the hash that it had when it was first seen."""
    return {path: imported_hash(path) for module in user_modules(package) if (path := source_of(module))}


@contextlib.contextmanager
def watching() -> Iterator[list[str]]:
    """Yield a list that gets an entry if this thread reads the user's files, or calls a program or a server."""
    _add_hook()
    _watch.seen = []
    try:
        yield _watch.seen
    finally:
        _watch.seen = None


@functools.cache
def _add_hook() -> None:
    """Install the audit hook behind `watching`. Python cannot remove such a hook, so this is done only once."""
    _library_folders()  # this opens a file, so it must be cached before the hook could call it

    def note(event: str, args: tuple[object, ...]) -> None:
        if (event in _FILE_EVENTS or event in _EXTERNAL_EVENTS) and getattr(_watch, "seen", None) == []:
            importing = "importlib" in sys._getframe(1).f_code.co_filename
            if event in _EXTERNAL_EVENTS or (not importing and _is_users_data(event, args)):
                _watch.seen.append(event)

    sys.addaudithook(note)


def _is_users_data(event: str, args: tuple[Any, ...]) -> bool:
    """Whether a file event reads the user's data. Writing a file, or reading source code, does not count."""
    if isinstance(args[0], int) or (event == "open" and args[2] & (os.O_WRONLY | os.O_CREAT)):
        return False
    path = os.fsdecode(args[0] or os.curdir)
    return is_users(path) and not path.endswith((".py", ">"))  # Numba reads the sources of what it compiles
