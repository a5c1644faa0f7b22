"""Text for any console: one that lacks Greek letters, as Windows gives a redirected program, or whose reader left."""

import codecs
import errno
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO, cast

_STAND_INS = {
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
    """`text` as the stream, by default standard output, can show it.

    Where its encoding lacks one of our symbols, that gets a stand-in such as +/- or mu. Any other character that
    it lacks is escaped as in Python, so that a user's names stay apart.
    """
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _ERRORS).decode(encoding)


def _stand_in(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    return "".join(_STAND_INS.get(char) or ascii(char)[1:-1] for char in lacking), error.end


codecs.register_error(_ERRORS, _stand_in)


@contextmanager
def tolerant_streams() -> Iterator[None]:
    """Standard output and error take any text, and fall silent once their reader has left, as `head` does.

    The work goes on then, so that its files are written and its exit status is true. And any `BrokenPipeError`
    that is still raised comes from some other pipe.
    """
    out, err = (stream and cast(TextIO, _Tolerant(stream)) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(err):
        yield


class _Tolerant:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(self._stream.write, fit(text, self._stream))
        self.flush()  # so that a failure is met here, and not while Python exits
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[..., object], *arguments: str) -> None:
        try:
            action(*arguments)
        except OSError as error:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            reader_left = error.errno in (errno.EPIPE, errno.EINVAL)  # the second is how Windows says it
            if not reader_left and self._stream is not sys.__stderr__:
                raise OSError(f"Cannot write the output: {error.strerror}. Send it somewhere else.") from None
