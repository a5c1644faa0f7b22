"""The best admissible control of a part with no special shape, by Russian doll search.

The activities are put in an order that keeps rivals close. The search solves the last one alone, then the
last two, and so on, and each answer bounds the next. Once the choices so far constrain nothing ahead, the
rest is a problem already solved. So a long thin network takes near-linear time; a wide dense one can take
exponential time, as the problem is NP-hard.

Resources and queues are both rows with some slack. A negative claim (a packet relayed within the slot) is
counted as slack from the start, and is used up by *not* running its activity. So every choice only uses up.
"""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array, Matrix
from crw_gym.jit import Scratch, Sparse, column, inline, scratch, subroutine


class Search(NamedTuple):
    """The work arrays of the search.

    The rows are those of the law's claims and then the resources. The open activities are those worth considering, and
    p is a position among them.
    """

    claimed: int  # how many rows are claims
    uses: Sparse  # per activity: its claims and resources
    slack: Scratch  # per row
    demand: Scratch  # per row: the most that the open activities could use up
    last: Scratch  # per row: the last position that touches it
    open: Scratch  # per p: the activity
    best: Scratch  # per p: the highest gain from p on
    value: Scratch  # per p: the gain of the choices before p
    reach: Scratch  # per p: the last position that the choices before p constrain
    tried: Scratch  # per p: how many of its two choices have been tried
    choice: Scratch  # per p


def make_search(uses: Matrix, claimed: int) -> Search:
    """Allocate the work arrays. `uses` is sparse (rows, l), and its first `claimed` rows are claims."""
    rows, size = uses.shape[0], uses.shape[1] + 2
    work = {name: scratch(rows) for name in ("slack", "demand", "last")}
    work |= {name: scratch(size) for name in ("open", "reach", "tried", "choice")}
    return Search(claimed, Sparse.of(uses), best=scratch(size, np.float64), value=scratch(size, np.float64), **work)


@subroutine
def search(work: Search, activities: Array, x: Array, gain: Array, u: Array) -> None:
    """Write to the (l,) control u the admissible choice among `activities` with the highest total `gain` (l,).

    x is the state vector. The entries of u for these activities must be 0 at the start.
    """
    uses = work.uses
    count = 0
    for j in activities:
        relays = False
        for k in column(uses, j):
            row = uses.row[k]
            work.slack[row], work.demand[row] = x[row] if row < work.claimed else 1, 0
            relays |= uses.value[k] < 0
        if gain[j] > 0 or relays:
            work.open[count] = j
            count += 1
    for p in range(count):
        for k in column(uses, work.open[p]):
            row = uses.row[k]
            work.slack[row] += max(-uses.value[k], 0)
            work.demand[row] += abs(uses.value[k])
            work.last[row] = p
    for p in range(count):
        for k in column(uses, work.open[p]):
            if work.demand[uses.row[k]] <= work.slack[uses.row[k]]:
                work.last[uses.row[k]] = -1  # it cannot run out, so it ties nothing together
    work.best[count] = 0.0
    for p in range(count - 1, -1, -1):
        _solve_from(work, p, count, gain, u)
    p = 0
    while p < count:
        p = _solve_from(work, p, count, gain, u)


@inline
def _use(work: Search, p: int, sign: int) -> tuple[bool, int]:
    """Use up (sign +1) or give back (sign -1) the slack for the choice at position p.

    Returns whether the slack sufficed, and the last position that this choice constrains.
    """
    uses = work.uses
    enough, reach = True, -1
    for k in column(uses, work.open[p]):
        amount = uses.value[k] if work.choice[p] else -uses.value[k]
        if amount > 0:
            row = uses.row[k]
            work.slack[row] -= sign * amount
            enough &= work.slack[row] >= 0
            reach = max(reach, work.last[row])
    return enough, reach


@subroutine
def _solve_from(work: Search, first: int, count: int, gain: Array, u: Array) -> int:
    """Find `best[first]`, the highest gain from position `first` on, by depth-first search.

    The best choices are written to u up to the first position that they do not constrain, which is returned.
    """
    best, free = -np.inf, count
    p = first
    work.value[p], work.reach[p], work.tried[p] = 0.0, -1, 0
    while p >= first:
        if work.tried[p]:
            _use(work, p, -1)
        if work.tried[p] == 2:
            p -= 1
            continue
        # Idling first at the top gives a good bound at once; further down, running first finds gains early.
        work.choice[p] = work.tried[p] if p == first else 1 - work.tried[p]
        work.tried[p] += 1
        enough, reach = _use(work, p, 1)
        value = work.value[p] + (gain[work.open[p]] if work.choice[p] else 0.0)
        if not enough or value + work.best[p + 1] <= best:
            continue
        reach = max(reach, work.reach[p])
        if reach <= p:
            best, free = value + work.best[p + 1], p + 1
            for q in range(first, free):
                u[work.open[q]] = work.choice[q]
        else:
            p += 1
            work.value[p], work.reach[p], work.tried[p] = value, reach, 0
    work.best[first] = best
    return free
