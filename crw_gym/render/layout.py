"""Where a picture puts things: queues in columns, activities in the gaps between them, and the lines that join them."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression
from scipy.sparse import csgraph

from crw_gym.checks import Array
from crw_gym.network.description import Network
from crw_gym.network.structure import column

RADIUS = 0.24  # of a queue's disc, where the rows are at least 1 apart
CELL = 0.2  # the side of a square, of which an activity has one for each of its resources
MOST_CELLS = 4  # the most squares that an activity gets
_PITCH = 2.0  # the distance from column to column
_STEP = 0.44  # the least distance from an activity to the one below it
_MOST_LINES = 8  # that are drawn into an activity, and out of it
# The start and the end of the arrows for arrivals and for abandonment, relative to the centre of their queue.
_ARRIVING = np.outer([2.3, 1.15], [-0.75, 0.66]) * RADIUS
_ABANDONING = np.outer([1.1, 2.0], [-0.85, -0.53]) * RADIUS


class Line(NamedTuple):
    points: Array  # (n, 2)
    activity: int  # -1 for arrivals and abandonment
    has_arrowhead: bool


class Layout:
    """The positions of everything in the picture of a network. `cells` (l,) is the number of squares of each activity.

    Attributes:
        queues: (m, 2) the centre of each queue.
        activities: (l, 2) the centre of each activity.
        lines: The paths of packets into, between and out of them.
    """

    def __init__(self, network: Network, cells: Array) -> None:
        size = network.num_activities
        self._sources = [list(column(network.takes, j))[:_MOST_LINES] for j in range(size)]
        self._targets = [list(column(network.feeds, j))[:_MOST_LINES] for j in range(size)]
        self._halves = cells * CELL / 2
        self._place(network, self._columns(network))
        self.lines = [Line(spot + _ARRIVING, -1, True) for spot in self.queues[network.arrival_rates > 0]]
        for i in np.flatnonzero(network.abandonment).tolist():
            to = network.abandon_to.get(i)
            points = self.queues[i] + _ABANDONING if to is None else _arc(self.queues[i], self.queues[to])
            self.lines.append(Line(points, -1, True))
        for j in range(size):
            self.lines += self._lines(j, leaves=not self._targets[j] or None in network.routing.get(j, {}))

    def _columns(self, network: Network) -> list[Array]:
        """Group the queues into columns by their distance from where packets enter, and split tall columns.

        A re-entrant network, whose packets come back to a station, gets one column per station instead.
        """
        m, single = network.num_queues, np.diff(network.sparse_C.indptr) == 1
        graph = sparse.csr_matrix(network.takes @ network.feeds.T + network.transfers.maximum(0).T)
        entries = (network.arrival_rates > 0) | (network.feeds @ (network.takes.sum(axis=0) == 0) > 0)
        roots = np.flatnonzero(entries) if entries.any() else 0
        depth = csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True)
        serves = (network.takes @ network.sparse_C.T).tocsr()
        if single.all() and (np.diff(serves.indptr) == 1).all() and max(map(len, self._sources)) == 1:
            first = np.full(serves.shape[1], np.inf)
            np.minimum.at(first, serves.indices, depth)
            if (first[serves.indices] < depth).any() and depth.max() > 2:
                depth = np.argsort(np.argsort(first, kind="stable"))[serves.indices]
        first_taker = {i: j for j in reversed(range(len(self._sources))) for i in self._sources[j]}
        order = np.argsort([first_taker.get(i, np.inf) for i in range(m)], kind="stable")  # a join's inputs adjoin
        if not network.feeds.nnz and max(map(len, self._sources)) == 1:
            order = np.arange(m)
        tallest, columns = max(4, math.ceil(m**0.5)), list[Array]()
        for level in np.unique(depth):
            queues = order[depth[order] == level]
            columns += np.split(queues, range(tallest, len(queues), tallest) if len(queues) > 2 * tallest else [])
        return columns

    def _place(self, network: Network, columns: list[Array]) -> None:
        """Set `queues` and `activities`. Each activity goes in a gap between columns, level with its nearby queues.

        Many columns wrap around into bands. Rows are as far apart as the fullest gap needs.
        """
        widest, height = max(10, math.ceil(network.num_queues**0.5)), max(map(len, columns))
        cells = np.zeros((network.num_queues, 2))
        for k, queues in enumerate(columns):
            cells[queues, 0] = k % widest
            cells[queues, 1] = k // widest * height + np.arange(len(queues))
        gaps = defaultdict(list)
        for j, (sources, targets) in enumerate(zip(self._sources, self._targets, strict=True)):
            x, row = max(cells[sources].tolist()) if sources else min(cells[targets].tolist(), default=(0, height - 1))
            back = not sources or (bool(targets) and all(cells[i, 0] == x - 1 for i in targets))
            # An activity that gives its token back stands between the job's queue and the token's.
            back |= bool(targets) and set(targets) < set(sources) and cells[sources, 0].min() == x - 1
            gap = x - 0.5 if back else x + 0.5
            ends = cells[sources + targets]
            near = [end_y for end_x, end_y in ends if abs(end_x - gap) < 1 and end_y // height == row // height]
            gaps[gap, row // height].append((np.mean(near or [row]), j))
        self._row = max(1, _STEP * max(map(len, gaps.values())) / height)
        self.queues, self.activities = cells * (_PITCH, -self._row), np.zeros((len(self._sources), 2))
        for (gap, _), members in gaps.items():
            rows, activities = map(np.array, zip(*sorted(members), strict=True))
            self.activities[activities, 0] = gap * _PITCH
            self.activities[activities, 1] = -_spread(rows * self._row)

    def _lines(self, j: int, leaves: bool) -> list[Line]:
        """Return the lines into and out of activity j. `leaves` adds a short arrow for packets that exit."""
        spot, sources, targets = self.activities[j], self.queues[self._sources[j]], self.queues[self._targets[j]]
        onward = -1 if len(sources) and sources[:, 0].min() > spot[0] else 1
        half, stub = np.array([onward * self._halves[j], 0]), np.array([onward * 0.2, 0])
        lines = [Line(self._path(j, spot - half, queue, -onward)[::-1], j, False) for queue in sources]
        lines += [Line(self._path(j, spot + half, queue, onward), j, True) for queue in targets]
        if not len(sources):
            lines.append(Line(np.array([spot - half - stub, spot - half]), j, False))
        if leaves:
            lines.append(Line(np.array([spot + half, spot + half + stub - (0, 0.13)]), j, True))
        return lines

    def _path(self, j: int, start: Array, queue: Array, side: int) -> Array:
        """Return the (n, 2) points from the left (-1) or right (+1) side of activity j to the rim of a queue.

        A distant queue is reached along a lane above its row, so that the line does not cross the discs between.
        """
        out, ahead = np.array([side, 0.0]), (queue[0] - start[0]) * side
        if 0 < ahead < _PITCH / 2:
            return _curve(start, start + 0.25 * out, queue - (queue - start - 0.25 * out) * 0.3, queue)
        if -_PITCH < ahead <= 0:  # back to the column that it came from
            turn = np.array([0, 1.0 if queue[1] > start[1] + 0.1 else -1.0])
            start = self.activities[j] + turn * CELL / 2
            return _curve(start, start + 0.3 * turn, queue + 0.5 * out, queue)
        lane, toward = queue[1] + 0.44 + 0.04 * (j % 3), np.sign(queue[0] - start[0])
        enter, leave = np.array([start[0] + 0.1 * toward, lane]), np.array([queue[0] - 0.4 * toward, lane])
        rise = _curve(start, start + 0.35 * out, enter - (0.3 * toward, 0), enter, trim=False)
        fall = _curve(leave, leave + np.array([0.2 * toward, 0]), queue + np.array([-0.15 * toward, 0.3]), queue)
        return np.vstack([rise, fall])


def _spread(wanted: Array) -> Array:
    """Return the ascending positions that are nearest to the wanted ones while at least `_STEP` apart."""
    steps = _STEP * np.arange(len(wanted))
    return isotonic_regression(wanted - steps).x + steps


def _curve(*handles: Array, trim: bool = True) -> Array:
    """Return points on a cubic Bézier curve. With `trim` it stops at the rim of the disc around its end."""
    t = np.linspace(0, 1, 48)[:, None]
    points = (np.array([1, 3, 3, 1]) * t ** np.arange(4) * (1 - t) ** np.arange(3, -1, -1)) @ np.array(handles)
    return points[np.hypot(*(points - handles[-1]).T) > RADIUS + 0.02] if trim else points


def _arc(start: Array, end: Array) -> Array:
    """Return the points of an arc between the rims of two queues, which bends to the right of its direction."""
    along = (end - start) / np.hypot(*(end - start))
    bend = 0.75 * np.array([along[1], -along[0]])
    points = _curve(start, start + bend + 0.2 * along, end + bend - 0.2 * along, end)
    return points[np.hypot(*(points - start).T) > RADIUS]
