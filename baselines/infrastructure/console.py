"""Makes printing safe on a console that lacks Greek letters, as on Windows, and on a pipe that has been closed."""

import codecs
import errno
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import TextIO, cast

_REPLACEMENTS = {
    "±": "+/-",
    "×": "x",
    "·": "*",
    "≤": "<=",
    "≥": ">=",
    "≈": "~",
    "→": "->",
    "−": "-",
    "–": "-",
    "…": "...",
    "‖": "|",
    "⟨": "<",
    "⟩": ">",
    "½": "1/2",
    "²": "^2",
    "∞": "inf",
    "∇": "grad ",
    "Σ": "sum",
    "α": "alpha",
    "θ": "theta",
    "μ": "mu",
    "ρ": "rho",
    "\N{COMBINING TILDE}": "~",
}
_ERRORS = "crw_gym.stand_in"


def fit(text: str, stream: TextIO | None = None) -> str:
    """Return `text` in characters that the stream, by default standard output, can encode.

    A symbol of ours that the encoding lacks is spelt out, as +/- or mu. Other such characters are escaped as in
    Python, so that a user's different names stay different.
    """
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _ERRORS).decode(encoding)


def _replace(error: UnicodeError) -> tuple[str, int]:
    """The codec error handler behind `fit`."""
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    return "".join(_REPLACEMENTS.get(char) or ascii(char)[1:-1] for char in lacking), error.end


codecs.register_error(_ERRORS, _replace)


@contextmanager
def tolerant_streams() -> Iterator[None]:
    """Make standard output and error accept any text, and discard it once a reader such as `head` closes the pipe.

    The command then goes on, so its files are written and its exit status is true. A `BrokenPipeError` that is still
    raised comes from some other pipe.
    """
    out, err = (stream and cast(TextIO, _Tolerant(stream)) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(err):
        yield


class _Tolerant:
    """A text stream's proxy, with the behaviour that `tolerant_streams` describes."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(self._stream.write, fit(text, self._stream))
        self.flush()  # so that a failure is met here, and not while Python exits
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[..., object], *arguments: str) -> None:
        """Write or flush. After a failure the stream is pointed at the null device, so that it fails only once."""
        try:
            action(*arguments)
        except OSError as error:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            reader_left = error.errno in (errno.EPIPE, errno.EINVAL)  # the second is how Windows says it
            if not reader_left and self._stream is not sys.__stderr__:
                raise OSError(f"Cannot write the output: {error.strerror}. Send it somewhere else.") from None
