"""Files that appear whole or not at all."""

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
    with _explained(path):
        if _is_device(path):
            Path(path).write_bytes(data)
            return
        with _draft(path, data) as draft:
            os.replace(draft, os.path.realpath(path))


def check_writable(path: PathLike) -> None:
    """Make the file's folder and try a small write in it, so that a bad path or a full disk stops long work early."""
    with _explained(path):
        if not _is_device(path):
            with _draft(path, secrets.token_bytes(_PROBE_BYTES)):
                pass


def _is_device(path: PathLike) -> bool:
    """Whether the path is one such as /dev/stdout, which cannot be replaced."""
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


@contextmanager
def _draft(path: PathLike, data: bytes) -> Iterator[Path]:
    """A hidden file beside the target, with the data on disk. It is gone afterwards."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise CannotWrite(f"{path} is a folder. Give the name of a file.")
    with suppress(FileExistsError):  # a file in the folder's place, for which `open` has better words
        target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        yield draft
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _explained(path: PathLike) -> Iterator[None]:
    try:
        yield
    except CannotWrite:
        raise
    except OSError as error:
        remedy = _REMEDIES.get(errno.errorcode.get(error.errno or 0, ""), "Choose another path.")
        explained = CannotWrite(f"Cannot write {path}: {error.strerror or error}. {remedy}")
        explained.errno = error.errno
        raise explained from None
