"""The maximum-weight matching of a bipartite graph, by shortest augmenting paths (the Hungarian method).
SciPy's solver cannot be called from a kernel. This one also follows only the edges that exist, so a large
sparse graph costs little per vertex.
"""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Index, Scratch, Sparse, column, inline, scratch, signed, subroutine

Pairs = list[tuple[int, int]]  # edges as (output, activity), or outputs as (queue, packets needed)


class Matching(NamedTuple):
    """Activities are edges from inputs, which are resources, to outputs, which are resources or packets."""

    edges: Sparse  # per input: `row` is an output and `value` the activity, or -1 for the input's own idle edge
    packet: Array  # (outputs, 2): the output exists only if this queue holds this many packets
    held: Scratch  # per input: the edge that it holds
    owner: Scratch  # per output: the input that holds it, or -1
    price: Scratch  # per output: its dual value
    distance: Scratch  # per output, during a search
    via: Scratch  # per output: the edge and the input by which the search reached it
    origin: Scratch
    reached: Scratch  # the outputs that the search has reached, the settled ones first


def make_matching(inputs: list[Pairs], packets: Pairs) -> Matching:
    """Build the graph from each input's (output, activity) edges, and each output's (queue, packets needed).

    Each input also gets an output of its own, which it takes to stay idle.
    """
    num_outputs = len(packets)
    lists = [[*edges, (num_outputs + k, -1)] for k, edges in enumerate(inputs)]
    flat = np.array([edge for edges in lists for edge in edges], np.int64).reshape(-1, 2).T.copy()
    size = num_outputs + len(inputs)
    return Matching(
        edges=Sparse(np.cumsum([0, *map(len, lists)], dtype=Index), flat[0].astype(Index), flat[1]),
        packet=np.array(packets + [(0, 0)] * len(inputs), np.int64),
        held=scratch(len(inputs), Index),
        owner=scratch(size),
        price=scratch(size, np.float64),
        distance=scratch(size, np.float64),
        via=scratch(size),
        origin=scratch(size),
        reached=scratch(size, Index),
    )


@subroutine
def match(graph: Matching, first: int, last: int, x: Array, gain: Array) -> None:
    """Find the matching of the inputs `first` to `last` with the highest total gain, and leave it in `graph.held`.

    x is the state vector, and `gain` has shape (l,). An output whose packet is missing gets an infinite price.
    """
    edges = graph.edges
    for edge in range(signed(edges.start[first]), signed(edges.start[last])):
        output = edges.row[edge]
        graph.owner[output], graph.distance[output] = -1, np.inf
        graph.price[output] = 0.0 if x[graph.packet[output, 0]] >= graph.packet[output, 1] else np.inf
    for source in range(first, last):
        _augment(graph, source, gain)


@inline
def run_matching(graph: Matching, first: int, last: int, u: Array) -> None:
    """Set to 1 the entries of the (l,) control u for the activities in the matching that `match` found."""
    for source in range(first, last):
        j = graph.edges.value[graph.held[source]]
        if j >= 0:
            u[j] = 1


@inline
def rule_out(graph: Matching, first: int, last: int, gain: Array, tolerance: float) -> float:
    """After `match`, set to -inf the gain of each edge that its prices bar from any near-best matching.

    Returns the total gain of the best matching.
    """
    edges, total = graph.edges, 0.0
    for source in range(first, last):
        j = edges.value[graph.held[source]]
        total += gain[j] if j >= 0 else 0.0
        profit = (gain[j] if j >= 0 else 0.0) - graph.price[edges.row[graph.held[source]]]
        for edge in column(edges, source):
            j = edges.value[edge]
            if j >= 0 and gain[j] - graph.price[edges.row[edge]] < profit - 2 * tolerance:
                gain[j] = -np.inf
    return total


@inline
def _augment(graph: Matching, source: int, gain: Array) -> None:
    """Add one input to the matching, along the cheapest path to a free output (Dijkstra, at current prices)."""
    edges, price, distance, reached = graph.edges, graph.price, graph.distance, graph.reached
    settled = count = 0
    node, base = source, 0.0
    while True:
        for edge in column(edges, node):
            output, j = edges.row[edge], edges.value[edge]
            if j >= 0 and gain[j] <= 0:
                continue
            length = base + price[output] - (gain[j] if j >= 0 else 0.0)
            if length < distance[output]:
                if distance[output] == np.inf:
                    reached[count] = output
                    count += 1
                distance[output], graph.via[output], graph.origin[output] = length, edge, node
        nearest = settled
        for k in range(settled + 1, count):
            if distance[reached[k]] < distance[reached[nearest]]:
                nearest = k
        output = reached[nearest]
        reached[nearest], reached[settled] = reached[settled], output
        settled += 1
        length = distance[output]
        node = graph.owner[output]
        if node < 0:
            break
        j = edges.value[graph.held[node]]
        base = length - price[output] + (gain[j] if j >= 0 else 0.0)
        price[output] -= length  # completed below, once the path's full length is known
        distance[output] = -np.inf  # settled, whatever rounding may say
    for k in range(count):  # update the prices of the settled outputs, and clear the search
        if k < settled - 1:
            price[reached[k]] += length
        distance[reached[k]] = np.inf
    while True:  # follow the path backwards, and give each input on it its new output
        node = graph.origin[output]
        released = edges.row[graph.held[node]]
        graph.held[node], graph.owner[output] = graph.via[output], node
        if node == source:
            break
        output = released
