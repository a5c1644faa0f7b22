"""A network as a picture. Queues are discs that fill up, and the lines of running activities are bright.

An activity is a row of squares, one for each resource that it shares. A resource has one colour and letter throughout.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import EllipseCollection, LineCollection, PathCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.textpath import TextPath

from crw_gym.checks import Array
from crw_gym.network.description import Network
from crw_gym.network.structure import column
from crw_gym.render import text
from crw_gym.render.layout import CELL, MOST_CELLS, RADIUS, Layout

_IDLE, _RUNNING, _INK, _FULL = "#b4bac2", "#e8590c", "#212529", "#9c36b5"
_COLOURS = (  # pale and never orange, so that letters and running lines stand out
    "#74c0fc", "#8ce99a", "#fbeea4", "#eebefa", "#63e6be", "#fcc2d7", "#91a7ff", "#d8f5a2",
    "#99e9f2", "#d2b8a0", "#b197fc", "#ced4da", "#a3b86c", "#f783ac", "#d0ebff", "#5fb3b3",
)  # fmt: skip
_NAMED_QUEUES, _NAMED_ACTIVITIES, _LETTERED = 100, 32, 400  # with more, these labels are left out
_MOST_KEYS = 24  # the most resources in the legend, and the most modes
_KEY_HEIGHT, _LETTER = 0.21, 0.068  # a legend entry's height and a letter's width, in inches
_NAME_BACKGROUND = {"facecolor": "white", "alpha": 0.7, "pad": 0, "linewidth": 0}  # dims lines under a name
_SQUARE = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]]) * CELL


class Picture:
    """A Matplotlib figure that is drawn once and then updated for each state. `window` puts it on the screen."""

    def __init__(self, network: Network, window: bool) -> None:
        self.network, self.window = network, window
        notable = text.notable_resources(network)
        shared = network.sparse_C[notable].tocsc()
        tags = [sorted(column(shared, j))[:MOST_CELLS] or [-1] for j in range(network.num_activities)]
        layout = Layout(network, np.array([len(row) for row in tags]))
        self._resources = notable[:_MOST_KEYS]
        # Long names in the last gap start at their activity and run to the right, clear of its lines.
        last = layout.activities[:, 0] > layout.queues[:, 0].max()
        letters = np.array([len(_short(name)) for name in network.activity_names]) + 4 * (network.most_servers > 1)
        # A letter is about 0.055 wide, a pool's count of servers adds four, and a width of 0.7 fits as it is.
        overhang = max(0.055 * letters[last].max(initial=0) - 0.7, 0) if len(letters) <= _NAMED_ACTIVITIES else 0
        self._flush_left = last & (overhang > 0)
        self._open(layout, overhang)
        self._draw_lines(layout)
        self._draw_queues(layout.queues)
        self._draw_activities(layout.activities, tags)

    def _open(self, layout: Layout, overhang: float) -> None:
        """Create the figure, with a title above the axes and a legend below. `overhang` widens it to the right."""
        points = np.vstack([layout.queues, layout.activities, *(line.points for line in layout.lines)])
        low, high = points.min(axis=0) - (0.45, 0.55), points.max(axis=0) + 0.45
        high[0] += overhang
        self._inches = min(1.1, 15 / (high - low).max())  # inches per unit of the layout
        width, height = np.maximum((high - low) * self._inches, (3.2, 1))
        longest_states = [mode.states.index(max(mode.states, key=len)) for mode in self.network.modes]
        longest = self._legend(self.network.most_servers * 0, longest_states)
        key_width = 0.55 + _LETTER * (max(map(len, longest), default=0) + len(str(self.network.servers.max(initial=0))))
        width = max(width, key_width * math.ceil(len(longest) / 12))
        across = int(width / key_width + 1e-9)
        below = math.ceil(len(longest) / across) * _KEY_HEIGHT + 0.1
        size = np.ceil(np.array([width, height + below + 0.15]) * 100 / 16) * 16 / 100  # video needs multiples of 16
        if self.window:
            from matplotlib import pyplot

            self.figure = pyplot.figure("crw-gym", figsize=size + 1e-6, dpi=100, clear=True)
        else:
            self.figure = Figure(figsize=size + 1e-6, dpi=100)
            FigureCanvasAgg(self.figure)
        frame = (0, below / size[1], 1, height / size[1])
        self._axes = self.figure.add_axes(frame, xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        self._axes.set_axis_off()
        self._title = self._write(0.08, size[1] - 0.14, 10)
        self._keys = []
        for k in range(len(longest)):
            x, y = 0.2 + k % across * key_width, below - (k // across + 0.5) * _KEY_HEIGHT
            if k < len(self._resources):
                box = {"boxstyle": "square,pad=0.2", "facecolor": _COLOURS[k % len(_COLOURS)], "linewidth": 0}
                self._write(x, y, 7.5).set(text=_letters(k), ha="center", bbox=box)
            self._keys.append(self._write(x + 0.15, y, 8))

    def _write(self, x: float, y: float, size: float) -> Text:
        """Add an empty text at a position in inches, to be filled in later."""
        inches = self.figure.dpi_scale_trans
        return self.figure.text(x, y, "", size=size, va="center", color=_INK, parse_math=False, transform=inches)

    def _label(self, spot: Array, words: str, size: float, **style: Any) -> Text:
        """Add a text at a position in the layout, centred unless `style` says otherwise."""
        size = max(size * self._inches, 6)
        style.setdefault("ha", "center")
        return self._axes.text(spot[0], spot[1], words, size=size, va="center", color=_INK, parse_math=False, **style)

    def _draw_lines(self, layout: Layout) -> None:
        self._owners = np.array([line.activity for line in layout.lines])
        self._has_arrowhead = np.array([line.has_arrowhead for line in layout.lines])
        self._shafts = LineCollection([line.points for line in layout.lines], capstyle="round")
        heads = [_arrowhead(line.points) for line in layout.lines if line.has_arrowhead]
        self._heads = PolyCollection(heads, linewidths=0)
        self._axes.add_collection(self._shafts)
        self._axes.add_collection(self._heads)

    def _draw_queues(self, spots: Array) -> None:
        self._discs = EllipseCollection(
            2 * RADIUS, 2 * RADIUS, 0, units="xy", offsets=spots, offset_transform=self._axes.transData, zorder=2.5
        )
        self._axes.add_collection(self._discs)
        self._counts = []
        for i, spot in enumerate(spots) if len(spots) <= _NAMED_QUEUES else ():
            self._label(spot - (0, RADIUS + 0.11), _short(self.network.queue_names[i]), 8.5, bbox=_NAME_BACKGROUND)
            self._counts.append(self._label(spot, "", 7 if self.network.capacity[i] < np.inf else 10, weight="bold"))

    def _draw_activities(self, spots: Array, tags: list[list[int]]) -> None:
        """Draw each activity as a row of squares. `tags` has each square's resource in the legend, or -1 for none."""
        cells = [
            (spot + np.array([(k - (len(row) - 1) / 2) * CELL, 0]), tag)
            for spot, row in zip(spots, tags, strict=True)
            for k, tag in enumerate(row)
        ]
        colours = ["white" if tag < 0 else _COLOURS[tag % len(_COLOURS)] for _, tag in cells]
        squares = PolyCollection([centre + _SQUARE for centre, _ in cells], facecolors=colours, edgecolors=_INK)
        squares.set(linewidth=0.5 * self._inches, zorder=2.6)
        self._axes.add_collection(squares)
        if len(cells) <= _LETTERED:  # as outlines, which draw many times faster than text
            letters = [_outline(_letters(tag), centre) for centre, tag in cells if tag >= 0]
            self._axes.add_collection(PathCollection(letters, facecolors=_INK, linewidths=0, zorder=2.7))
        self._names = []
        for spot, long in zip(spots, self._flush_left, strict=True) if len(spots) <= _NAMED_ACTIVITIES else ():
            above = spot + np.array([-CELL / 2 * long, CELL - 0.01])
            self._names.append(self._label(above, "", 7, ha="left" if long else "center"))

    def _legend(self, u: Array, modes: Sequence[int]) -> list[str]:
        """Return the legend's entries: the busy servers of each resource, and the state of each observed mode."""
        names, usage = self.network.resource_names, text.usage(self.network, u, self._resources, modes)
        resources = [f"{_short(names[r])}: {busy}" for r, busy in zip(self._resources, usage, strict=True)]
        return resources + [_short(mode, 40) for mode in text.observed(self.network, modes)[:_MOST_KEYS]]

    def update(self, x: Array, u: Array, slot: int, modes: Sequence[int]) -> None:
        """Show the (m,) queue lengths x, the (l,) control u, the slot's number and the state of every mode."""
        network, running = self.network, np.append(u, 0)[self._owners] > 0  # arrivals have the owner -1
        colours, thickness, full = np.where(running, _RUNNING, _IDLE), max(self._inches, 0.3), x >= network.capacity
        self._shafts.set(color=colours.tolist(), linewidth=np.where(running, 2.2, 1.0) * thickness)
        self._heads.set_facecolor(colours[self._has_arrowhead].tolist())
        filled = np.where(np.isfinite(network.capacity), x / network.capacity, x / (x + 2.0))
        self._discs.set_facecolor(colormaps["Blues"](0.6 * filled).tolist())
        self._discs.set(edgecolor=np.where(full, _FULL, _INK).tolist(), linewidth=np.where(full, 3, 1) * thickness)
        for label, words in zip(self._counts, text.lengths(network, x), strict=False):
            label.set_text(words)
        for label, name, count, most in zip(self._names, network.activity_names, u, network.most_servers, strict=False):
            label.set_text(f"{_short(name)} ×{count}" if count and most > 1 else _short(name))
        for label, words in zip(self._keys, self._legend(u, modes), strict=False):
            label.set_text(words)
        self._title.set_text(f"slot {slot}    backlog {x.sum()}")

    def pixels(self) -> Array:
        """Return the picture as an RGB array of shape (height, width, 3) and type uint8."""
        canvas: Any = self.figure.canvas
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks shows as boxes
            canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3].copy()

    def show(self, seconds: float) -> None:
        """Show the window for this many seconds. Without a screen, return at once."""
        if self.figure.canvas.required_interactive_framework:
            from matplotlib import pyplot

            pyplot.pause(seconds)

    def close(self) -> None:
        if self.window:
            from matplotlib import pyplot

            pyplot.close(self.figure)


def _short(name: str, most: int = 24) -> str:
    return name if len(name) <= most else name[: most - 1] + "…"


def _letters(k: int) -> str:
    """Return the label of the k-th resource: A to Z, and then AA onwards."""
    return (_letters(k // 26 - 1) if k >= 26 else "") + chr(ord("A") + k % 26)


def _outline(letters: str, centre: Array) -> Path:
    """Return the outline of the letters, sized and centred for an activity's square."""
    glyphs = TextPath((0, 0), letters, size=CELL * min(0.8, 1.2 / len(letters)))
    box = glyphs.get_extents()
    return Path(glyphs.vertices + centre - box.get_points().mean(axis=0), glyphs.codes)


def _arrowhead(curve: Array) -> Array:
    """Return the three corners of the arrowhead at the end of a curve."""
    along = (curve[-1] - curve[-2]) / np.hypot(*(curve[-1] - curve[-2]))
    across = np.array([-along[1], along[0]])
    return curve[-1] + np.array([0.03 * along, 0.045 * across - 0.09 * along, -0.045 * across - 0.09 * along])
