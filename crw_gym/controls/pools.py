"""The best control over pools of servers, without listing controls.

A row is a resource, or packets or room that activities contend for. Where every activity draws one unit from at most
one row on each of two sides, such as a ward and a class of patients, this is a transportation problem. It is solved by
successive longest paths, each of which moves as many servers as it can. Any other part is left to branch and bound.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from crw_gym.checks import Array, Matrix
from crw_gym.controls.table import rows_of, two_sides
from crw_gym.jit import Scratch, Sparse, column, inline, scratch, subroutine
from crw_gym.law.admissibility import allowance
from crw_gym.law.state import Law

_UNLIMITED = 2**40


class Pools(NamedTuple):
    """The data for the parts with pools of servers.

    The rows are those of the law's claims, then the resources, and last an unlimited row for each of the two sides.
    """

    uses: Sparse  # per activity, in the rows that it shares
    servers: Array  # per resource
    most: Array  # (l,) the most servers on each activity
    ends: Array  # (l, 2) its row on each side, or -1 where its part has no two sides
    bound: Scratch  # (l,) the servers that could start on their own
    slack: Scratch  # per row
    path_gain: Scratch  # per row: the gain of the best path that reaches it
    via: Scratch  # per row: that path's last activity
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
    ends = np.full((size, 2), -1)
    for part in parts:
        sharing = [j for j in part if rows_of(uses, j)]
        if (uses[:, part].data == 1).all() and (side := two_sides(uses, sharing)) is not None:
            ends[part] = rows, rows + 1
            for j in sharing:
                for r in rows_of(uses, j):
                    ends[j, side[r]] = r
    work = {name: scratch(rows + 2) for name in ("slack", "via", "spare")}
    work |= {name: scratch(size + 1) for name in ("bound", "order", "level")}
    work |= {"path_gain": scratch(rows + 2, np.float64), "value": scratch(size + 1, np.float64)}
    return Pools(Sparse.of(uses), servers.astype(np.int64), most.astype(np.int64), ends, **work)


@subroutine
def allocate(pools: Pools, law: Law, activities: Array, x: Array, gain: Array, tolerance: float, u: Array) -> None:
    """Write to the (l,) control u the admissible numbers of servers on `activities` with the highest total gain.

    x is the state vector, and `gain` (l,) is overwritten. The entries of u for these activities must be 0 at the start.
    """
    uses, claimed = pools.uses, len(law.left)
    pools.slack[-1] = pools.slack[-2] = _UNLIMITED
    for j in activities:
        pools.bound[j] = pools.most[j] if law.relays else allowance(x, law.needs, j, pools.most[j])
        for k in column(uses, j):
            row = uses.row[k]
            pools.slack[row] = x[row] if row < claimed else pools.servers[row - claimed]
    if pools.ends[activities[0], 0] < 0:
        _branch_and_bound(pools, activities, gain, tolerance / 8, u)
        return
    # Round the gains to whole numbers below 2**44, which add up exactly. A rounding error in a sum could make a cycle
    # look gainful, and the search for the longest path would then never end.
    unit = tolerance / 16
    for j in activities:
        unit = max(unit, gain[j] * 2.0**-44)
    for j in activities:
        gain[j] = np.rint(gain[j] / unit)
    while True:
        last = _longest_path(pools, activities, gain, u)
        if last < 0:
            break
        _shift(pools, last, _shift(pools, last, 0, u), u)  # the inner call only measures the path's capacity


@inline
def _longest_path(pools: Pools, activities: Array, gain: Array, u: Array) -> int:
    """Find the augmenting path of highest gain from the first side's rows with slack, by Bellman and Ford.

    Returns the row at which it ends, or -1 if no path gains anything. `pools.via` leads back from there.
    """
    ends, path_gain, via = pools.ends, pools.path_gain, pools.via
    for j in activities:
        path_gain[ends[j, 0]], path_gain[ends[j, 1]] = 0.0 if pools.slack[ends[j, 0]] > 0 else -np.inf, -np.inf
        via[ends[j, 0]] = -1
    changed = True
    while changed:
        changed = False
        for j in activities:
            first, second = ends[j, 0], ends[j, 1]
            if u[j] < pools.bound[j] and gain[j] > 0 and path_gain[first] + gain[j] > path_gain[second]:
                path_gain[second], via[second], changed = path_gain[first] + gain[j], j, True
            elif u[j] > 0 and path_gain[second] - gain[j] > path_gain[first]:
                path_gain[first], via[first], changed = path_gain[second] - gain[j], j, True
    last, best = -1, 0.0
    for j in activities:
        if pools.slack[ends[j, 1]] > 0 and path_gain[ends[j, 1]] > best:
            last, best = ends[j, 1], path_gain[ends[j, 1]]
    return last


@inline
def _shift(pools: Pools, last: int, servers: int, u: Array) -> int:
    """Move that many servers along the path that ends at row `last`. Returns its capacity before the move."""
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
