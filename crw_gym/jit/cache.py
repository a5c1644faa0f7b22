"""The cache of compiled kernels on disk.

The cache only saves time. If an entry is missing, damaged or cannot be written, the kernel is simply compiled.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import secrets
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs
from numba import types
from numba.core.cpu import CPUContext

from crw_gym.jit.digest import digest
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
def _kernel_folder() -> Path | None:
    """The folder for kernels that were built by this compiler.

    Its name is a digest of the libraries' versions and of this package's code, without the docstrings.
    """
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    sources = sorted(Path(__file__).parent.glob("*.py"))
    code = [compile(path.read_bytes(), path.name, "exec", optimize=2) for path in sources]
    return cache_folder("kernels", digest(*versions, *code)[:16])


def _classes_in(kinds: Iterable[types.Type]) -> Iterator[type]:
    """The named tuples among these types, through whose methods a kernel reaches further code."""
    for kind in kinds:
        if owner := getattr(kind, "instance_class", None):
            yield owner
        yield from _classes_in(kind.members if isinstance(kind, Record) else getattr(kind, "types", ()))


class KernelCache:
    """Stands in for Numba's own cache, whose shared index one bad entry would spoil for all.

    There is a file per signature, with a checksum. Its name is a digest of all that the kernel reads. A kernel around a
    user's rule is never kept, as that may call on Numba extensions whose edits we would not notice.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        self.function = function
        self.cache_path = None  # Numba's statistics ask for this attribute

    def _path(self, signature: tuple[types.Type, ...], context: CPUContext) -> Path | None:
        """The file for this signature on this processor, or None if the kernel is not to be cached."""
        function, classes = self.function, list(dict.fromkeys(_classes_in(signature)))
        if not all(map(is_ours, [function, *classes])):
            return None
        target = repr([signature, context.codegen().magic_tuple(), os.environ.get("NUMBA_BOUNDSCHECK")])
        folder, key = _kernel_folder(), digest(target, function, *classes)
        return folder and folder / f"{function.__name__}-{key[:24]}"

    def load_overload(self, signature: tuple[types.Type, ...], context: CPUContext) -> object:
        """Numba calls this before it compiles. A file holds 32 bytes of checksum, and then the pickled machine code."""
        with contextlib.suppress(Exception):
            context.refresh()
            if path := self._path(signature, context):
                content = path.read_bytes()
                if hashlib.sha256(content[32:]).digest() == content[:32]:
                    result = numba.core.compiler.CompileResult._rebuild(context, *pickle.loads(content[32:]))
                    return result if callable(result.entry_point) else None
        return None

    def save_overload(self, signature: tuple[types.Type, ...], result: Any) -> None:
        """Numba calls this after it has compiled. The file appears whole or not at all."""
        with contextlib.suppress(Exception):
            if (path := self._path(signature, result.target_context)) and not result.library.has_dynamic_globals:
                content = numba.core.serialize.dumps(result._reduce())
                draft = path.with_suffix(f".{secrets.token_hex(4)}")
                try:
                    draft.write_bytes(hashlib.sha256(content).digest() + content)
                    draft.replace(path)
                finally:
                    draft.unlink(missing_ok=True)
