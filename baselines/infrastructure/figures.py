"""Figures in one style. They use no global state of Matplotlib's, so they need no screen."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axis import XAxis, YAxis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from crw_gym.files import PathLike, check_writable, write_atomically

COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#8c6d31", "#7f7f7f"]  # colour-blind safe
_STYLE: Any = {
    "text.parse_math": False,  # a name with $ in it stays text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "svg.hashsalt": "crw-gym",
}


@contextmanager
def new_figure(width: float, height: float) -> Iterator[Figure]:
    """Yield a figure of this size in inches. Our style holds for what is drawn within the `with` block."""
    with matplotlib.rc_context(_STYLE):
        yield Figure(figsize=(width, height), layout="constrained")


def check_picture_path(path: PathLike) -> None:
    """Refuse a path that `save` could not write, before any work is done."""
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"Cannot tell the format of {path}. End the name in .png, .svg or .pdf.")
    check_writable(path)


def as_bytes(figure: Figure, kind: str) -> bytes:
    """Render the figure as "png", "svg" or "pdf", without warnings about characters that the font lacks."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(content := io.BytesIO(), format=kind, dpi=130)
    return content.getvalue()


def save(figure: Figure, path: PathLike) -> None:
    check_picture_path(path)
    write_atomically(path, as_bytes(figure, Path(path).suffix[1:].lower()))


def logarithmic(axis: XAxis | YAxis, span: float) -> None:
    """Give an axis a log scale with plain numbers. The larger the `span_of` its values, the fewer ticks per decade."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7) if span < 10 else (1, 2, 5) if span < 300 else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def span_of(values: Sequence[float]) -> float:
    """The ratio of the largest value to the smallest, or 0 unless all are positive."""
    return max(values) / min(values) if values and min(values) > 0 else 0.0
