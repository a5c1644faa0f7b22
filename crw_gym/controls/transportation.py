"""The transportation problem of a part with pools, and its solution by successive longest paths.

Each activity is an arc from a node on the first side to one on the second, such as a class of patients and a ward, and
its flow is its number of servers. A node passes no more flow than the packets or servers that it has. Where several
flows are best, the one that this file finds is the one that is played.
"""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Index, Scratch, inline, scratch, short_range, signed, subroutine

UNLIMITED = 2**40
ROOT = 0  # the node that supplies the first side of every problem, and absorbs the flow of the second
NO_ROW = -1  # in place of a row, the unlimited end of an activity that shares nothing on that side
# The columns of `Graph.ranges`. A problem's arcs are its activities from ARCS on, and then from NODE_ARCS to END_ARCS
# one for each node. Its nodes are the first side from NODES on, and then the second from SECOND_SIDE to END_NODES.
ARCS, NODE_ARCS, END_ARCS, NODES, SECOND_SIDE, END_NODES = range(6)


class Graph(NamedTuple):
    """Several transportation problems. A node's own arc joins it to the `ROOT`, and has the node's capacity."""

    ranges: Array  # (problems, 6) with the columns ARCS to END_NODES
    row: Array  # per node: the row that it stands for, or NO_ROW
    own_arc: Array  # per node
    tail: Array  # per arc: the node that it leaves
    head: Array  # per arc: the node that it enters
    capacity: Scratch  # per arc
    gain: Scratch  # per arc: a whole number, which is positive for an activity with any capacity, and 0 for a node
    flow: Scratch  # per arc: the solution
    forward: Scratch  # per arc: the gain of one more unit of flow, or -inf if it is full
    backward: Scratch  # per arc: the gain of one unit less, or -inf if it is empty
    slack: Scratch  # per node: the capacity that the flow leaves
    path_gain: Scratch  # per node: the gain of the best path that reaches it
    via: Scratch  # per node: that path's last arc, or -1 if the path begins here


def make_graph(problems: list[list[list[int]]]) -> Graph:
    """Lay out the problems, each a list of every activity's row on the first side and on the second."""
    ranges, rows, own_arc, arcs = [], [NO_ROW], [0], list[tuple[int, ...]]()
    for ends in problems:
        # A side's nodes are in the order of the activities, which decides among paths of equal gain.
        first, second = ([(side, row) for row in dict.fromkeys(pair[side] for pair in ends)] for side in (0, 1))
        node = {end: number for number, end in enumerate(first + second, len(rows))}
        arc_range = np.cumsum([len(arcs), len(ends), len(node)]).tolist()
        ranges.append([*arc_range, *np.cumsum([len(rows), len(first), len(second)])])
        arcs += [(node[0, tail], node[1, head]) for tail, head in ends]
        arcs += [(ROOT, node[end]) for end in first] + [(node[end], ROOT) for end in second]
        rows += [row for _, row in node]
        own_arc += range(*arc_range[1:])
    tail, head = np.array(arcs, Index).reshape(-1, 2).T.copy()
    return Graph(
        *(np.array(ranges, Index).reshape(-1, 6), np.array(rows), np.array(own_arc, Index), tail, head),
        *(scratch(len(arcs)), scratch(len(arcs), np.float64), scratch(len(arcs))),
        *(scratch(len(arcs), np.float64), scratch(len(arcs), np.float64)),
        *(scratch(len(rows)), scratch(len(rows), np.float64), scratch(len(rows))),
    )


@subroutine
def solve_by_paths(graph: Graph, problem: int) -> None:
    """Find a best flow from nothing: move as many servers as possible along the longest path, while any path gains."""
    ranges = graph.ranges[problem]
    for arc in short_range(ranges[ARCS], ranges[NODE_ARCS]):
        _set_flow(graph, arc, 0)
    for node in short_range(ranges[NODES], ranges[END_NODES]):
        graph.slack[node] = graph.capacity[graph.own_arc[node]]
    paths_hold = False
    while True:
        if not paths_hold:
            _find_longest_paths(graph, ranges)
        last = _best_end(graph, ranges)
        if last == ROOT:
            break
        room, slack = _room(graph, last), graph.slack[last]
        _shift(graph, last, min(room, slack))
        paths_hold = slack < room  # if only the path's end has filled up, a new search would find the same paths


@inline
def _set_flow(graph: Graph, arc: int, flow: int) -> None:
    graph.flow[arc] = flow
    graph.forward[arc] = graph.gain[arc] if flow < graph.capacity[arc] else -np.inf
    graph.backward[arc] = -graph.gain[arc] if flow > 0 else -np.inf


@inline
def _find_longest_paths(graph: Graph, ranges: Array) -> None:
    """Find the augmenting paths of highest gain from the first side's nodes with slack, by Bellman and Ford."""
    path_gain, via = graph.path_gain, graph.via
    for node in short_range(ranges[NODES], ranges[SECOND_SIDE]):
        path_gain[node], via[node] = 0.0 if graph.slack[node] > 0 else -np.inf, -1
    for node in short_range(ranges[SECOND_SIDE], ranges[END_NODES]):
        path_gain[node] = -np.inf
    # The sweeps go round and round the arcs, until they are back at the last one that improved a path.
    first, end = signed(ranges[ARCS]), signed(ranges[NODE_ARCS])
    last = _sweep(graph, first, end)
    while last > first:
        earlier = _sweep(graph, first, last)
        last = max(earlier, _sweep(graph, last, end)) if earlier >= 0 else -1


@inline
def _sweep(graph: Graph, begin: int, stop: int) -> int:
    """Extend the paths by each of these arcs in turn. Returns the last that improved a path, or -1."""
    tails, heads, forward, backward = graph.tail, graph.head, graph.forward, graph.backward
    path_gain, via, improved = graph.path_gain, graph.via, -1
    for arc in short_range(begin, stop):
        tail, head = tails[arc], heads[arc]
        at_tail, at_head = path_gain[tail], path_gain[head]
        if at_tail + forward[arc] > at_head:
            path_gain[head], via[head], improved = at_tail + forward[arc], arc, arc
        elif at_head + backward[arc] > at_tail:
            path_gain[tail], via[tail], improved = at_head + backward[arc], arc, arc
    return improved


@inline
def _best_end(graph: Graph, ranges: Array) -> int:
    """The second side's node with slack that has the longest path, or ROOT if no such path gains anything."""
    last, best = ROOT, 0.0
    for node in short_range(ranges[SECOND_SIDE], ranges[END_NODES]):
        if graph.slack[node] > 0 and graph.path_gain[node] > best:
            last, best = node, graph.path_gain[node]
    return last


@inline
def _room(graph: Graph, last: int) -> int:
    """How many servers the path to the node `last` can carry, apart from the slack of that node."""
    node, room = Index(last), UNLIMITED
    while True:
        arc = Index(graph.via[node])
        room, node = min(room, graph.capacity[arc] - graph.flow[arc]), graph.tail[arc]
        if graph.via[node] < 0:
            return min(room, graph.slack[node])
        arc = Index(graph.via[node])
        room, node = min(room, graph.flow[arc]), graph.head[arc]


@inline
def _shift(graph: Graph, last: int, servers: int) -> None:
    """Move that many servers along the path to the node `last`."""
    node = Index(last)
    graph.slack[node] -= servers
    while True:
        arc = Index(graph.via[node])
        _set_flow(graph, arc, graph.flow[arc] + servers)
        node = graph.tail[arc]
        if graph.via[node] < 0:
            break
        arc = Index(graph.via[node])
        _set_flow(graph, arc, graph.flow[arc] - servers)
        node = graph.head[arc]
    graph.slack[node] -= servers
