"""Which code and files an agent was made from, so that a change to any of them is noticed."""

import contextlib
import functools
import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import baselines
import crw_gym
from crw_gym.network.description import digest

_PACKAGES = [Path(package.__path__[0]) for package in (crw_gym, baselines)]
_NOT_THE_USERS = (
    "/proc/",
    "/sys/",
    "/dev/",
    sysconfig.get_path("stdlib"),
    *(f"{path}{os.sep}" for path in _PACKAGES),
)
_read: set[str] = set()  # over the whole process, because a module reads its files only when first imported
_listening: list[bool] = []


def file_hash(path: str | Path) -> str | None:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


@functools.cache
def release() -> str:
    """A hash of our own code and shipped policies."""
    paths = [path for folder in _PACKAGES for path in sorted(folder.rglob("*")) if path.suffix in (".py", ".zip")]
    return digest([file_hash(path) for path in paths])


def is_users(path: str) -> bool:
    """Whether this is a file of the user's, and not of an installed library or a cache of compiled code."""
    if path.startswith(_NOT_THE_USERS) or path.endswith((".pyc", ".nbi", ".nbc")) or "-packages" in path:
        return False
    return os.path.isabs(path) and os.path.isfile(path)


def user_modules() -> list[ModuleType]:
    files = {name: getattr(module, "__dict__", {}).get("__file__") for name, module in list(sys.modules.items())}
    return [sys.modules[name] for name, file in files.items() if not name.startswith("__") and file and is_users(file)]


def user_files(factory: str) -> dict[str, str | None]:
    """The hashes of the factory's package, the user's other modules, and what was read under `noting_reads`."""
    top = Path(factory.rpartition(":")[0]).name.partition(".")[0]
    package = [module for name, module in list(sys.modules.items()) if name.partition(".")[0] == top]
    sources = {path for module in package + user_modules() if (path := getattr(module, "__file__", None))}
    return {path: _first_hash(path) for path in sorted(sources | set(filter(is_users, _read)))}


_first_hash = functools.cache(file_hash)  # a process goes on running the code that it first imported


@contextlib.contextmanager
def noting_reads() -> Iterator[None]:
    """Notes the files that are opened for reading, such as the weights that a factory loads."""
    _add_hook()
    _listening.append(True)
    try:
        yield
    finally:
        _listening.pop()


@functools.cache
def _add_hook() -> None:
    def note(event: str, args: tuple[Any, ...]) -> None:
        if _listening and event == "open" and not isinstance(args[0], int) and not args[2] & (os.O_WRONLY | os.O_RDWR):
            _read.add(os.path.abspath(os.fsdecode(args[0])))

    sys.addaudithook(note)
