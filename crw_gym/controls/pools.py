"""The best control over pools of servers, without listing controls.

A row is a resource, or packets or room that activities contend for. Where every activity draws one unit from at most
one row on each of two sides, such as a ward and a class of patients, this is a transportation problem. It is solved by
successive longest paths, each of which moves as many servers as it can. Any other part is left to branch and bound.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from crw_gym.checks import Array, Matrix
from crw_gym.controls.table import two_sides
from crw_gym.jit import Scratch, Sparse, column, inline, scratch, subroutine
from crw_gym.law.admissibility import allowance
from crw_gym.law.state import Law

_PLENTY = 2**40


class Pools(NamedTuple):
    """The rows are those of the claims, the resources, and then one without limit for each side."""

    uses: Sparse  # per activity, in the rows that it shares
    servers: Array  # per resource
    most: Array  # (l,) the most servers on each activity
    ends: Array  # (l, 2) its row on each side, or -1 where its part has no two sides
    bound: Scratch  # (l,) the servers that could start on their own
    slack: Scratch  # per row
    worth: Scratch  # per row: the gain of the best path that reaches it
    via: Scratch  # per row: that path's last activity
    spare: Scratch  # per row, within a bound
    order: Scratch  # per depth of the search: the activity
    level: Scratch  # per depth: its servers
    value: Scratch  # per depth: the gain of the choices before


def make_pools(uses: Matrix, servers: Array, most: Array, parts: list[list[int]]) -> Pools:
    """`uses` has the claims and then the resources."""
    rows, size = uses.shape
    # A resource with one activity is a mere bound, which `most` holds.
    uses = sparse.csc_array(
        uses.multiply(((uses != 0).sum(axis=1) > (np.arange(rows) >= rows - len(servers)))[:, None])
    )
    uses.eliminate_zeros()
    ends = np.full((size, 2), -1)
    for part in parts:
        sharing = [j for j in part if uses.indptr[j] < uses.indptr[j + 1]]
        if (uses[:, part].data == 1).all() and (side := two_sides(uses, sharing)) is not None:
            ends[part] = rows, rows + 1
            for j in sharing:
                for r in uses.indices[uses.indptr[j] : uses.indptr[j + 1]].tolist():
                    ends[j, side[r]] = r
    work = {name: scratch(rows + 2) for name in ("slack", "via", "spare")}
    work |= {name: scratch(size + 1) for name in ("bound", "order", "level")}
    work |= {"worth": scratch(rows + 2, np.float64), "value": scratch(size + 1, np.float64)}
    return Pools(Sparse.of(uses), servers.astype(np.int64), most.astype(np.int64), ends, **work)


@subroutine
def staff(pools: Pools, law: Law, activities: Array, x: Array, gain: Array, tolerance: float, u: Array) -> None:
    """Write to u the admissible numbers of servers on `activities` with the highest total gain."""
    uses, claimed = pools.uses, len(law.left)
    pools.slack[-1] = pools.slack[-2] = _PLENTY
    for j in activities:
        pools.bound[j] = pools.most[j] if law.relays else allowance(x, law.needs, j, pools.most[j])
        for k in column(uses, j):
            row = uses.row[k]
            pools.slack[row] = x[row] if row < claimed else pools.servers[row - claimed]
    if pools.ends[activities[0], 0] < 0:
        _branch_and_bound(pools, activities, gain, tolerance / 8, u)
        return
    # Whole numbers add up exactly. Any margin or rounding could leave a cycle that gains, and never ends.
    unit = tolerance / 16
    for j in activities:
        unit = max(unit, gain[j] * 2.0**-44)
    for j in activities:
        gain[j] = np.rint(gain[j] / unit)
    while True:
        last = _longest_path(pools, activities, gain, u)
        if last < 0:
            break
        _shift(pools, last, _shift(pools, last, 0, u), u)


@inline
def _longest_path(pools: Pools, activities: Array, gain: Array, u: Array) -> int:
    """Bellman and Ford, from the first side's rows with slack. Returns the row at which a gainful path ends, or -1."""
    ends, worth, via = pools.ends, pools.worth, pools.via
    for j in activities:
        worth[ends[j, 0]], worth[ends[j, 1]] = 0.0 if pools.slack[ends[j, 0]] > 0 else -np.inf, -np.inf
        via[ends[j, 0]] = -1
    changed = True
    while changed:
        changed = False
        for j in activities:
            first, second = ends[j, 0], ends[j, 1]
            if u[j] < pools.bound[j] and gain[j] > 0 and worth[first] + gain[j] > worth[second]:
                worth[second], via[second], changed = worth[first] + gain[j], j, True
            elif u[j] > 0 and worth[second] - gain[j] > worth[first]:
                worth[first], via[first], changed = worth[second] - gain[j], j, True
    last, best = -1, 0.0
    for j in activities:
        if pools.slack[ends[j, 1]] > 0 and worth[ends[j, 1]] > best:
            last, best = ends[j, 1], worth[ends[j, 1]]
    return last


@inline
def _shift(pools: Pools, last: int, servers: int, u: Array) -> int:
    """Move that many servers along the path that ends at `last`. Returns how many it could take before."""
    row, room = last, pools.slack[last]
    pools.slack[last] -= servers
    while True:
        j = pools.via[row]
        room, row = min(room, pools.bound[j] - u[j]), pools.ends[j, 0]
        u[j] += servers
        j = pools.via[row]
        if j < 0:
            break
        room, row = min(room, u[j]), pools.ends[j, 1]
        u[j] -= servers
    room = min(room, pools.slack[row])
    pools.slack[row] -= servers
    return room


@inline
def _use(pools: Pools, j: int, level: int, sign: int) -> bool:
    """Use up (+1) or give back (-1) the slack for that level. A negative claim is used up by *not* running."""
    enough = True
    for k in column(pools.uses, j):
        amount, row = pools.uses.value[k], pools.uses.row[k]
        pools.slack[row] -= sign * (amount * level if amount > 0 else amount * (level - pools.bound[j]))
        enough &= pools.slack[row] >= 0
    return enough


@inline
def _promise(pools: Pools, first: int, count: int, gain: Array) -> float:
    """A bound on the gain from this depth on. Each try holds every activity to just one of its rows, greedily."""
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
    """Depth first, over the activities by falling gain, and over each one's servers from the most down."""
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
        if _use(pools, j, level[p], 1) and total + _promise(pools, p + 1, count, gain) > best + margin:
            if p + 1 == count:
                best = total
                for q in range(count):
                    u[order[q]] = level[q]
            else:
                p += 1
                level[p], value[p] = -1, total
