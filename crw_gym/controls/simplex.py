"""The network simplex method, which solves a transportation problem from the basis of the one before it.

Few queues change from one slot to the next, so the last basis is usually still best, or a pivot away from it. A result
counts only if its prices prove that no other flow is as good. The control thus never depends on earlier states.

A basis is a spanning tree, and each arc outside it is empty or full. New capacities can put the flow of an arc in the
tree out of its bounds. That is charged a large penalty, so that the same pivots also restore feasibility.
"""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.controls.transportation import ARCS, END_ARCS, END_NODES, NODES, ROOT, UNLIMITED, Graph
from crw_gym.jit import Index, Scratch, inline, scratch, short_range, signed, subroutine

_FULL, _IN_TREE, _EMPTY = -1, 0, 1  # an arc's status, which is also the direction in which its flow may change
_PENALTY = 2.0**50  # per unit of flow out of bounds, where gains are at most 2**44
_LONGEST_PAUSE = 256


class Basis(NamedTuple):
    """The last basis of each problem of a `Graph`. The tree hangs from the `ROOT`."""

    status: Scratch  # per arc: _FULL, _IN_TREE or _EMPTY
    parent: Scratch  # per node
    link: Scratch  # per node: the arc that joins it to its parent
    upward: Scratch  # per node: 1 if that arc points to the parent, and otherwise -1
    depth: Scratch  # per node: its distance from the root, which is 0 before the first solution
    order: Scratch  # the nodes of each problem, parents first
    surplus: Scratch  # per node: the flow that it must pass to its parent
    price: Scratch  # per node: the gain of passing one more unit along the tree to the root
    failures: Scratch  # per problem: the attempts that have failed in a row
    pause: Scratch  # per problem: the attempts to leave out


def make_basis(graph: Graph) -> Basis:
    nodes, problems = len(graph.row), len(graph.ranges)
    return Basis(
        *(scratch(len(graph.tail)), scratch(nodes, Index), scratch(nodes, Index), scratch(nodes), scratch(nodes)),
        *(scratch(nodes, Index), scratch(nodes), scratch(nodes, np.float64), scratch(problems), scratch(problems)),
    )


@inline
def solve_from_basis(graph: Graph, basis: Basis, problem: int) -> bool:
    """Try to find the only best flow, and return whether `graph.flow` holds it.

    Some networks have ties in nearly every state, as when two pools are equally fast. So after several failures in a
    row, ever more attempts are left out.
    """
    if basis.pause[problem] > 0:
        basis.pause[problem] -= 1
        return False
    solved = _optimise(graph, basis, problem)
    basis.pause[problem] = 0 if solved else min(basis.failures[problem], _LONGEST_PAUSE)
    basis.failures[problem] = 0 if solved else basis.failures[problem] + 1
    return solved


@subroutine
def _optimise(graph: Graph, basis: Basis, problem: int) -> bool:
    """Pivot until no arc gains, and return whether the flow is then feasible and strictly better than all others."""
    ranges = graph.ranges[problem]
    if basis.depth[ranges[NODES]] == 0:
        _start(graph, basis, ranges)
    for _ in short_range(ranges[ARCS], ranges[END_ARCS]):  # the limit on the pivots also ends any cycling
        _find_flows(graph, basis, ranges)
        feasible = _find_prices(graph, basis, ranges)
        entering, gain = _best_arc(graph, basis, ranges)
        if gain <= 0:
            return feasible and gain < 0
        _pivot(graph, basis, entering)
        _sort_nodes(basis, ranges)
    return False


@inline
def _start(graph: Graph, basis: Basis, ranges: Array) -> None:
    """Begin with no flow, and with each node hanging from the root by its own arc."""
    for arc in short_range(ranges[ARCS], ranges[END_ARCS]):
        basis.status[arc] = _EMPTY
    for node in short_range(ranges[NODES], ranges[END_NODES]):
        arc = graph.own_arc[node]
        basis.status[arc], basis.link[node], basis.upward[node] = _IN_TREE, arc, 1 if graph.head[arc] == ROOT else -1
        basis.depth[node], basis.order[node] = 1, node


@inline
def _find_flows(graph: Graph, basis: Basis, ranges: Array) -> None:
    """Fill the full arcs, and then balance each node by the arc to its parent, from the leaves up."""
    surplus, flow = basis.surplus, graph.flow
    for node in short_range(ranges[NODES], ranges[END_NODES]):
        surplus[node] = 0
    for arc in short_range(ranges[ARCS], ranges[END_ARCS]):
        flow[arc] = 0
        if basis.status[arc] == _FULL:
            if graph.capacity[arc] == UNLIMITED:
                basis.status[arc] = _EMPTY
            else:
                flow[arc] = graph.capacity[arc]
                surplus[graph.head[arc]] += flow[arc]
                surplus[graph.tail[arc]] -= flow[arc]
    mirror = signed(ranges[NODES]) + signed(ranges[END_NODES]) - 1
    for k in short_range(ranges[NODES], ranges[END_NODES]):
        node = basis.order[Index(mirror - k)]
        flow[basis.link[node]] = basis.upward[node] * surplus[node]
        surplus[basis.parent[node]] += surplus[node]
    surplus[ROOT] = 0


@inline
def _find_prices(graph: Graph, basis: Basis, ranges: Array) -> bool:
    """Price the nodes from the root down, and return whether all flows are within their bounds."""
    feasible = True
    for k in short_range(ranges[NODES], ranges[END_NODES]):
        node = basis.order[k]
        arc = basis.link[node]
        gain = graph.gain[arc]
        if not 0 <= graph.flow[arc] <= graph.capacity[arc]:
            gain, feasible = gain + (_PENALTY if graph.flow[arc] < 0 else -_PENALTY), False
        basis.price[node] = basis.price[basis.parent[node]] + basis.upward[node] * gain
    return feasible


@inline
def _best_arc(graph: Graph, basis: Basis, ranges: Array) -> tuple[int, float]:
    """The arc outside the tree that gains most by a change of its flow, and that gain per unit."""
    entering, best = 0, -1.0
    for arc in short_range(ranges[ARCS], ranges[END_ARCS]):
        if basis.status[arc] != _IN_TREE:
            gain = basis.status[arc] * (graph.gain[arc] + basis.price[graph.head[arc]] - basis.price[graph.tail[arc]])
            if gain > best and graph.capacity[arc] > 0:
                entering, best = arc, gain
    return entering, best


@inline
def _room(graph: Graph, arc: int, direction: int) -> tuple[int, int]:
    """How far the arc's flow can move in this direction before it meets a bound, and its status at that bound."""
    flow, capacity = graph.flow[arc], graph.capacity[arc]
    if direction > 0:
        return (-flow, _EMPTY) if flow < 0 else (capacity - flow if flow <= capacity else UNLIMITED, _FULL)
    return (flow - capacity, _FULL) if flow > capacity else (flow if flow >= 0 else UNLIMITED, _EMPTY)


@inline
def _pivot(graph: Graph, basis: Basis, entering: int) -> None:
    """Let the arc enter the tree, in place of the first to meet a bound as flow moves round the new cycle."""
    direction, tail, head = basis.status[entering], signed(graph.tail[entering]), signed(graph.head[entering])
    least, status = graph.capacity[entering], -direction
    cut, cut_side = ROOT, 0  # the node whose link leaves the tree, and 1 if it is above the head or -1 above the tail
    above_tail, above_head = tail, head
    while above_tail != above_head:  # climb from both ends until they meet
        side = 1 if basis.depth[above_head] >= basis.depth[above_tail] else -1
        node = above_head if side > 0 else above_tail
        room, bound = _room(graph, basis.link[node], side * direction * basis.upward[node])
        if room < least:
            least, status, cut, cut_side = room, bound, node, side
        parent = signed(basis.parent[node])
        above_tail, above_head = (above_tail, parent) if side > 0 else (parent, above_head)
    if cut == ROOT:  # the entering arc itself goes from one bound to the other
        basis.status[entering] = status
        return
    basis.status[entering], basis.status[basis.link[cut]] = _IN_TREE, status
    # The subtree below the cut now hangs from the entering arc, which reverses the path up to the cut.
    node, parent = (head, tail) if cut_side > 0 else (tail, head)
    link, upward = entering, -cut_side
    while parent != cut:
        above, old_link, old_upward = signed(basis.parent[node]), signed(basis.link[node]), basis.upward[node]
        basis.parent[node], basis.link[node], basis.upward[node] = parent, link, upward
        node, parent, link, upward = above, node, old_link, -old_upward


@inline
def _sort_nodes(basis: Basis, ranges: Array) -> None:
    """Work out `depth` and `order` from the parents. A node is placed with those ancestors that have no place yet."""
    depth, placed = basis.depth, signed(ranges[NODES])
    for node in short_range(ranges[NODES], ranges[END_NODES]):
        depth[node] = -1
    for lowest in short_range(ranges[NODES], ranges[END_NODES]):
        top, steps = Index(lowest), 0
        while depth[top] < 0:
            top, steps = basis.parent[top], steps + 1
        node, placed = Index(lowest), placed + steps
        for k in short_range(0, steps):
            basis.order[Index(placed - 1 - k)], depth[node] = node, depth[top] + steps - k
            node = basis.parent[node]
