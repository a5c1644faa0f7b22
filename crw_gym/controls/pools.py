"""The best control over pools of servers, without listing controls.

A row is a resource, or packets or room that activities contend for. Where every activity draws one unit from at most
one row on each of two sides, such as a ward and a class of patients, this is a transportation problem. `simplex.py`
solves it quickly unless there is a tie, and `transportation.py` solves the rest. Any other part is left to branch and
bound.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from crw_gym.checks import Array, Matrix
from crw_gym.controls.simplex import Basis, make_basis, solve_from_basis
from crw_gym.controls.table import rows_of, two_sides
from crw_gym.controls.transportation import (
    ARCS,
    END_NODES,
    NO_ROW,
    NODES,
    UNLIMITED,
    Graph,
    make_graph,
    solve_by_paths,
)
from crw_gym.jit import Index, Scratch, Sparse, column, inline, scratch, short_range, subroutine
from crw_gym.law.admissibility import allowance
from crw_gym.law.state import Law


class Pools(NamedTuple):
    """The data for the parts with pools of servers. The rows are those of the law's claims, and then the resources."""

    uses: Sparse  # per activity, in the rows that it shares
    servers: Array  # per resource
    most: Array  # (l,) the most servers on each activity
    problem: Array  # (l,) the transportation problem of its part in `graph`, or -1 where the part has no two sides
    graph: Graph
    basis: Basis
    bound: Scratch  # (l,) the servers that could start on their own. This and the rest serve branch and bound
    slack: Scratch  # per row
    spare: Scratch  # per row: the slack that is left while `_upper_bound` works
    order: Scratch  # per depth of the search: the activity
    level: Scratch  # per depth: its servers
    value: Scratch  # per depth: the gain of the choices before


def make_pools(uses: Matrix, servers: Array, most: Array, parts: list[list[int]]) -> Pools:
    """Prepare these parts, each a list of activities. `uses` is sparse (rows, l): the claims, then the resources."""
    rows, size = uses.shape
    # A resource with one activity is a mere bound, which `most` holds.
    is_resource = np.arange(rows) >= rows - len(servers)
    uses = sparse.csc_array(uses.multiply(((uses != 0).sum(axis=1) > is_resource)[:, None]))
    uses.eliminate_zeros()
    ends, problem, problems = np.full((size, 2), NO_ROW), np.full(size, -1), list[list[list[int]]]()
    for part in parts:
        sharing = [j for j in part if rows_of(uses, j)]
        if (uses[:, part].data == 1).all() and (side := two_sides(uses, sharing)) is not None:
            for j in sharing:
                for r in rows_of(uses, j):
                    ends[j, side[r]] = r
            problem[part] = len(problems)
            problems.append(ends[part].tolist())
    graph = make_graph(problems)
    work = {name: scratch(rows) for name in ("slack", "spare")}
    work |= {name: scratch(size + 1) for name in ("bound", "order", "level")}
    work |= {"value": scratch(size + 1, np.float64)}
    limits = servers.astype(np.int64), most.astype(np.int64)
    return Pools(Sparse.of(uses), *limits, problem, graph, make_basis(graph), **work)


@subroutine
def allocate(pools: Pools, law: Law, activities: Array, x: Array, gain: Array, tolerance: float, u: Array) -> None:
    """Write to the (l,) control u the admissible numbers of servers on `activities` with the highest total gain.

    `activities` is one of the parts, x is the state vector, and `gain` has shape (l,). The entries of u for these
    activities must be 0 at the start.
    """
    problem, graph = pools.problem[activities[0]], pools.graph
    if problem < 0:
        for j in activities:
            pools.bound[j] = _bound(pools, law, x, j)
            for k in column(pools.uses, j):
                pools.slack[pools.uses.row[k]] = _available(pools, law, x, pools.uses.row[k])
        _branch_and_bound(pools, activities, gain, tolerance / 8, u)
        return
    _pose(pools, law, problem, activities, x, gain, tolerance)
    if not solve_from_basis(graph, pools.basis, problem):
        solve_by_paths(graph, problem)
    first = graph.ranges[problem, ARCS]
    for k in short_range(0, len(activities)):
        u[activities[k]] = graph.flow[Index(first + k)]


@inline
def _bound(pools: Pools, law: Law, x: Array, j: int) -> int:
    """The servers of activity j that could start on their own."""
    return pools.most[j] if law.relays else allowance(x, law.needs, j, pools.most[j])


@inline
def _available(pools: Pools, law: Law, x: Array, row: int) -> int:
    """The packets, the room or the servers in this row."""
    return x[row] if row < len(law.left) else pools.servers[row - len(law.left)]


@inline
def _pose(pools: Pools, law: Law, problem: int, activities: Array, x: Array, gain: Array, tolerance: float) -> None:
    """Write the capacities and the gains of the activities' transportation problem to `pools.graph`."""
    graph, ranges = pools.graph, pools.graph.ranges[problem]
    for node in short_range(ranges[NODES], ranges[END_NODES]):
        row = graph.row[node]
        graph.capacity[graph.own_arc[node]] = UNLIMITED if row == NO_ROW else _available(pools, law, x, row)
    # Round the gains to whole numbers below 2**44, which add up exactly. A rounding error in a sum could make a cycle
    # look gainful, and the search for the longest path would then never end.
    unit = tolerance / 16
    for k in short_range(0, len(activities)):
        least = gain[activities[k]] * 2.0**-44
        unit = least if least > unit else unit
    first = ranges[ARCS]
    for k in short_range(0, len(activities)):
        j, arc = activities[k], Index(first + k)
        rounded, bound = np.rint(gain[j] / unit), _bound(pools, law, x, j)
        # A bound that one of the arc's ends implies is left out, as it would only cause needless pivots.
        implied = min(graph.capacity[graph.own_arc[graph.tail[arc]]], graph.capacity[graph.own_arc[graph.head[arc]]])
        if rounded > 0:
            graph.gain[arc], graph.capacity[arc] = rounded, bound if bound < implied else UNLIMITED
        else:
            graph.gain[arc], graph.capacity[arc] = -1.0, 0


@inline
def _use(pools: Pools, j: int, level: int, sign: int) -> bool:
    """Use up (sign +1) or give back (sign -1) the slack for `level` servers on activity j, and say if it sufficed.

    A negative claim, a packet relayed within the slot, counts as slack from the start and is used up by not running.
    """
    enough = True
    for k in column(pools.uses, j):
        amount, row = pools.uses.value[k], pools.uses.row[k]
        pools.slack[row] -= sign * (amount * level if amount > 0 else amount * (level - pools.bound[j]))
        enough &= pools.slack[row] >= 0
    return enough


@inline
def _upper_bound(pools: Pools, first: int, count: int, gain: Array) -> float:
    """Return an upper bound on the gain of the activities from depth `first` on.

    It is the least of three relaxations. Each holds every activity to just one of its rows, and is solved greedily.
    """
    uses, least = pools.uses, np.inf
    for which in range(3):
        for p in range(first, count):
            for k in column(uses, pools.order[p]):
                pools.spare[uses.row[k]] = pools.slack[uses.row[k]]
        total = 0.0
        for p in range(first, count):
            j = pools.order[p]
            servers, row, seen = allowance(pools.slack, uses, j, pools.bound[j]), -1, 0
            for k in column(uses, j):
                if uses.value[k] > 0 and seen <= which:
                    row, seen = uses.row[k], seen + 1
            if row >= 0:
                servers = min(servers, pools.spare[row])
                pools.spare[row] -= servers
            total += servers * gain[j] if gain[j] > 0 else 0.0
        least = min(least, total)
    return least


@inline
def _branch_and_bound(pools: Pools, activities: Array, gain: Array, margin: float, u: Array) -> None:
    """Search depth first, over the activities by falling gain and over each one's servers from the most down.

    A branch is cut unless it could beat the best control so far by more than `margin`.
    """
    order, level, value, count = pools.order, pools.level, pools.value, 0
    for j in activities:
        relays = False
        for k in column(pools.uses, j):
            if pools.uses.value[k] < 0:
                relays = True
                pools.slack[pools.uses.row[k]] -= pools.uses.value[k] * pools.bound[j]
        if pools.bound[j] and (gain[j] > 0 or relays):
            p, count = count, count + 1
            while p and gain[order[p - 1]] < gain[j]:
                order[p], p = order[p - 1], p - 1
            order[p] = j
    best, p = 0.0, 0 if count else -1
    level[0], value[0] = -1, 0.0
    while p >= 0:
        j = order[p]
        if level[p] >= 0:
            _use(pools, j, level[p], -1)
        level[p] = level[p] - 1 if level[p] >= 0 else allowance(pools.slack, pools.uses, j, pools.bound[j])
        if level[p] < 0:
            p -= 1
            continue
        total = value[p] + level[p] * gain[j]
        if _use(pools, j, level[p], 1) and total + _upper_bound(pools, p + 1, count, gain) > best + margin:
            if p + 1 == count:
                best = total
                for q in range(count):
                    u[order[q]] = level[q]
            else:
                p += 1
                level[p], value[p] = -1, total
