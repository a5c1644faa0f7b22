"""Compiled kernels on disk. The cache only saves time: whatever is wrong with it, the kernel is compiled."""

import contextlib
import functools
import hashlib
import os
import pickle
import secrets
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs
from numba.core import compiler, serialize, types

from crw_gym.jit.records import Record, is_ours


def cache_folder(*parts: str) -> Path | None:
    """A writable folder in the user's cache (or under `CRW_GYM_CACHE`), if there is one."""
    folder = Path(os.environ.get("CRW_GYM_CACHE") or platformdirs.user_cache_dir("crw-gym"), *parts)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


@functools.cache
def _kernel_folder(package: str) -> Path | None:
    # Kernels inline each other across files, so the folder is named after every file that holds compiled code.
    digest = hashlib.sha256(f"{sys.version} {numba.__version__} {llvmlite.__version__}".encode())
    for name in sorted({"crw_gym", package}):
        for path in sorted(Path(sys.modules[name].__path__[0]).rglob("*.py")):
            if b"from crw_gym.jit" in (text := path.read_bytes()) or path.parent.name == "jit":
                digest.update(text)
    return cache_folder("kernels", digest.hexdigest()[:16])


def _is_ours(kind: Any) -> bool:
    """Whether all the code that a kernel can reach through this type is in the folder's name."""
    members = kind.members if isinstance(kind, Record) else getattr(kind, "types", ())
    owner = getattr(kind, "instance_class", None)
    return (owner is None or is_ours(owner)) and all(map(_is_ours, members))


class KernelCache:
    """Stands in for Numba's own cache, whose shared index one bad entry would spoil for all.

    There is a file per signature, with a checksum. A kernel around a user's rule is never kept, as we would not
    notice an edit of it.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.cache_path = function, None  # Numba's statistics ask for the latter

    def _path(self, signature: tuple[types.Type, ...], context: Any) -> Path | None:
        function = self.function
        if not is_ours(function) or not all(map(_is_ours, signature)):
            return None
        folder = _kernel_folder(function.__module__.partition(".")[0])
        key = repr(
            [function.__module__, signature, context.codegen().magic_tuple(), os.environ.get("NUMBA_BOUNDSCHECK")]
        )
        return folder and folder / f"{function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:24]}"

    def load_overload(self, signature: tuple[types.Type, ...], context: Any) -> Any:
        context.refresh()
        with contextlib.suppress(Exception):
            if path := self._path(signature, context):
                content = path.read_bytes()
                if hashlib.sha256(content[32:]).digest() == content[:32]:
                    return compiler.CompileResult._rebuild(context, *pickle.loads(content[32:]))
        return None

    def save_overload(self, signature: tuple[types.Type, ...], result: Any) -> None:
        with contextlib.suppress(OSError):
            if (path := self._path(signature, result.target_context)) and not result.library.has_dynamic_globals:
                content, draft = serialize.dumps(result._reduce()), path.with_suffix(f".{secrets.token_hex(4)}")
                try:
                    draft.write_bytes(hashlib.sha256(content).digest() + content)
                    draft.replace(path)
                finally:
                    draft.unlink(missing_ok=True)
