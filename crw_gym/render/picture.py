"""A network as a picture: queues are discs that fill up, and running activities are bright arrows."""

import math
import warnings
from collections import Counter
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import EllipseCollection, LineCollection, PolyCollection
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse import csgraph

from crw_gym.checks import Array
from crw_gym.network.description import Network

_RADIUS = 0.2  # of a disc, where neighbouring queues are 1 apart
_IDLE, _RUNNING, _INK = "#c3c8cf", "#e8590c", "#212529"
_LABELLED = 100  # the most queues that get text


class Picture:
    """One figure that is drawn once and then updated."""

    def __init__(self, network: Network, window: bool) -> None:
        spots = _layout(network)
        low, high = spots.min(axis=0) - (0.75, 0.55), spots.max(axis=0) + np.array([0.75, 0.7])
        inches = min(1.25, 12 / (high - low).max())  # per unit
        size = (
            np.ceil(np.maximum((high - low) * inches, (2.6, 1)) * 100 / 16) * 16 / 100
        )  # video encoders like multiples of 16 pixels
        self.window = window
        if window:
            from matplotlib import pyplot

            self.figure = pyplot.figure("crw-gym", figsize=size + 1e-6, dpi=100, clear=True)
        else:
            self.figure = Figure(figsize=size + 1e-6, dpi=100)
            FigureCanvasAgg(self.figure)
        axes = self.figure.add_axes((0, 0, 1, 1), xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        axes.set_axis_off()
        curves, self._owners = _arrows(network, spots)
        self._shafts = LineCollection(curves, capstyle="round")
        self._heads = PolyCollection([_head(curve) for curve in curves], linewidths=0)
        self._discs = EllipseCollection(
            2 * _RADIUS,
            2 * _RADIUS,
            0,
            units="xy",
            offsets=spots,
            offset_transform=axes.transData,
            edgecolors=_INK,
        )
        self._width = max(inches, 0.3)
        self._discs.set(linewidth=self._width, zorder=2.5)
        for collection in (self._shafts, self._heads, self._discs):
            axes.add_collection(collection)
        self._counts = []
        style: dict[str, Any] = {"ha": "center", "va": "center", "color": _INK, "parse_math": False}
        for (x, y), name in zip(spots, network.queue_names, strict=True) if len(spots) <= _LABELLED else ():
            axes.text(x, y - _RADIUS - 0.1, name[:20], size=max(8 * inches, 6), **style)
            self._counts.append(axes.text(x, y, "", size=max(10 * inches, 6), weight="bold", **style))
        self._title = self.figure.text(0.01, 0.98, "", va="top", size=10, color=_INK)

    def update(self, x: Array, u: Array, slot: int) -> None:
        running = np.append(u, 0)[self._owners] > 0  # arrivals have the owner -1
        colours = np.where(running, _RUNNING, _IDLE).tolist()
        self._shafts.set(color=colours, linewidth=np.where(running, 2.4, 1.1) * self._width)
        self._heads.set_facecolor(colours)
        self._discs.set_facecolor(colormaps["Blues"](0.65 * x / (x + 2.0)).tolist())
        for text, length in zip(self._counts, x, strict=False):
            text.set_text(str(length))
        self._title.set_text(f"slot {slot}    backlog {x.sum()}")

    def pixels(self) -> Array:
        """(height, width, 3) uint8."""
        canvas: Any = self.figure.canvas
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks shows as boxes
            canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3].copy()

    def show(self, seconds: float) -> None:
        """Without a screen there is nothing to show, and no reason to wait."""
        if self.figure.canvas.required_interactive_framework:
            from matplotlib import pyplot

            pyplot.pause(seconds)

    def close(self) -> None:
        if self.window:
            from matplotlib import pyplot

            pyplot.close(self.figure)


def _layout(network: Network) -> Array:
    """(m, 2): columns by distance from the arrivals. Tall columns and long rows wrap around."""
    m = network.num_queues
    graph = sparse.csr_matrix(network.takes @ network.feeds.T)
    entries = np.flatnonzero(network.arrival_rates) if network.arrival_rates.any() else [0]
    depth = csgraph.dijkstra(graph, indices=entries, unweighted=True, min_only=True)
    tallest, widest = max(4, math.ceil(m**0.5)), max(10, math.ceil(1.5 * m**0.5))
    columns = []
    for level in np.unique(depth):
        queues = np.flatnonzero(depth == level)
        columns += np.split(queues, range(tallest, len(queues), tallest) if len(queues) > 2 * tallest else [])
    height = max(map(len, columns))
    spots = np.zeros((m, 2))
    for k, queues in enumerate(columns):
        band, step = divmod(k, widest)
        spots[queues, 0] = 1.15 * (widest - 1 - step if band % 2 else step)
        spots[queues, 1] = -np.arange(len(queues)) - band * (height + 0.2)
    return spots


def _arrows(network: Network, spots: Array) -> tuple[list[Array], Array]:
    """Each arrow's points, and its activity."""
    inward, outward = np.array([-0.62, 0.12]), np.array([0.6, 0.25])
    arrows = [(spots[i] + inward, spots[i], -1) for i in np.flatnonzero(network.arrival_rates)]
    takes, feeds = network.takes, network.feeds
    for j in range(network.num_activities):
        sources, targets = (spots[a.indices[a.indptr[j] : a.indptr[j + 1]][:8]] for a in (takes, feeds))
        leaves = not len(targets) or None in network.routing.get(j, {})
        way_out = (sources.mean(axis=0) if len(sources) else 0) + outward  # the arrows of a join meet
        for source in sources if len(sources) else targets + inward:
            arrows += [(source, target, j) for target in [*targets, *([way_out] * leaves)]]
    discs, drawn = set(map(tuple, spots)), Counter[tuple[float, ...]]()
    t = np.linspace(0, 1, 40)[:, None]
    curves = []
    for start, end, _ in arrows:
        chord, twins = end - start, drawn[*start, *end]
        drawn[*start, *end] += 1
        if not chord.any():  # back to its own queue
            curve = start + 0.16 * np.hstack([np.sin(2 * np.pi * t), 1.7 - np.cos(2 * np.pi * t)])
        else:
            bend = (0.12 if np.hypot(*chord) < 1.7 else 0.2) + 0.5 * twins
            curve = start + t * chord + 2 * t * (1 - t) * bend * np.array([-chord[1], chord[0]])
        for tip in (start, end):
            outside = np.hypot(*(curve - tip).T) > _RADIUS + 0.03
            curve = curve[outside] if tuple(tip) in discs and outside.sum() > 1 else curve
        curves.append(curve)
    return curves, np.array([owner for *_, owner in arrows], np.int64)


def _head(curve: Array) -> Array:
    along = (curve[-1] - curve[-2]) / np.hypot(*(curve[-1] - curve[-2]))
    across = np.array([-along[1], along[0]])
    return curve[-1] + np.array([0.03 * along, 0.045 * across - 0.09 * along, -0.045 * across - 0.09 * along])
