"""Atomic writing of files: a file appears whole or not at all, and a failure names the path and the remedy."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]

_PROBE_BYTES = 4096  # a whole block, as some file systems keep a few bytes in the folder itself
_REMEDIES = {
    "ENOSPC": "Free some space there, or choose a path on another disk.",
    "EDQUOT": "Free some of your quota, or choose a path on another disk.",
    "EFBIG": "Raise the limit on a file's size (ulimit -f), or choose a path on another disk.",
    "EROFS": "Choose a path on a disk that can be written.",
    "EACCES": "Close any program that holds the file, check its folder's permissions, or choose another path.",
    "ENAMETOOLONG": "Choose a shorter name.",
}


class CannotWrite(OSError, ValueError):
    """A file cannot be written. The message names the path and the remedy, and `errno` is the system's."""


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Write beside the target and then rename, so that a crash leaves the old file as it was. Text is UTF-8."""
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    with _explaining_errors(path):
        if _is_device(path):
            Path(path).write_bytes(data)
            return
        with _temporary_copy(path, data) as temporary:
            os.replace(temporary, os.path.realpath(path))


def check_writable(path: PathLike) -> None:
    """Make the file's folder and try a small write in it, so that a bad path or a full disk stops long work early."""
    with _explaining_errors(path):
        if not _is_device(path):
            with _temporary_copy(path, secrets.token_bytes(_PROBE_BYTES)):
                pass


def _is_device(path: PathLike) -> bool:
    """Whether the path is one such as /dev/stdout, which cannot be replaced."""
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


@contextmanager
def _temporary_copy(path: PathLike, data: bytes) -> Iterator[Path]:
    """Write the data to a hidden file beside the target, and flush it to disk. The file is removed afterwards."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise CannotWrite(f"{path} is a folder. Give the name of a file.")
    with suppress(FileExistsError):  # if a file has the folder's name, `open` gives the clearer error
        target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        yield temporary
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def _explaining_errors(path: PathLike) -> Iterator[None]:
    """Turn the system's errors into `CannotWrite`, with the path and a remedy."""
    try:
        yield
    except CannotWrite:
        raise
    except OSError as error:
        remedy = _REMEDIES.get(errno.errorcode.get(error.errno or 0, ""), "Choose another path.")
        explained = CannotWrite(f"Cannot write {path}: {error.strerror or error}. {remedy}")
        explained.errno = error.errno
        raise explained from None
