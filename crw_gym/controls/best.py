"""The admissible control with the highest total gain, exactly, at any size.

Activities that share no resource and contend for no packet fall into independent parts. A small part is
scanned in a table, a switch or a bank of parallel servers is an assignment problem, and any other is searched. A long
table of a switch-like part uses both: the assignment's prices leave few controls to scan for ties.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from crw_gym.checks import Array, Matrix
from crw_gym.controls.matching import Matching, make_matching, match, rule_out, run_matching
from crw_gym.controls.search import Search, make_search, search
from crw_gym.controls.table import (
    MAX_CONTROLS,
    Table,
    fits,
    incidence_graph,
    list_controls,
    split,
    switch_on,
    two_sides,
)
from crw_gym.jit import Index, Scratch, inline, scratch, signed
from crw_gym.law.dice import uniform
from crw_gym.law.slot import Law, blocked, covers, open_claims

TIES = ("idle", "serve", "random")
IDLE, SERVE, RANDOM = range(3)
TOLERANCE = 1e-12  # gains within this share of the largest weight are tied

_SMALL = 256
_MAX_EDGES = 2_000_000


class Chooser(NamedTuple):
    """A control set in parts."""

    members: Array  # (l,) the activities, part by part
    parts: Array  # (parts, 7) its ranges in `members`, `table` and `matching`, and whether it has claims
    table: Table  # the tables of all small parts, one after the other
    matching: Matching
    search: Search
    gain: Scratch  # (l,) filled by the caller; choosing overwrites it
    total: Scratch  # per control: its gain
    near: Scratch  # the controls that were near the best when they were scanned


def make_chooser(C: Matrix, law: Law, listed: bool) -> Chooser:
    """`listed` says that the whole control set can be listed, so that ties must follow its order."""
    claims = sparse.csc_array(
        tuple(array.astype(np.int64) for array in law.claims[::-1]), shape=(len(law.left), C.shape[1])
    )
    uses = sparse.vstack([claims, C], format="csc")
    rank = np.argsort(csgraph.reverse_cuthill_mckee(incidence_graph(uses), symmetric_mode=True))
    has_claims = np.diff(law.claims.start) > 0
    members: list[int] = []
    parts, tables, rows = [], [np.zeros((3, 0), np.int64)], 0
    inputs: list[list[tuple[int, int]]] = []
    packets = [(0, 0)] * sum(C.shape)  # the outputs that always exist: the resources, and one per activity
    for group in split(uses):
        activities, contended = group.tolist(), has_claims[group].any()
        table = list_controls(C, activities, MAX_CONTROLS if listed else _SMALL)
        first_row, first_input = rows, len(inputs)
        if table is not None:
            tables.append(np.array([table.parent + rows, table.activity, table.end + rows]))
            rows += len(table.parent)
        else:
            activities.sort(key=rank.__getitem__)
        if (table is None or len(table.parent) > _SMALL) and not contended and (side := two_sides(C, activities)):
            inputs += _edges_by_input(C, activities, side)
        elif table is None and contended:
            inputs += _edges_to_packets(C, claims, activities, packets)
        parts.append((len(members), len(members) + len(group), first_row, rows, first_input, len(inputs), contended))
        members += activities
    return Chooser(
        members=np.array(members, Index),
        parts=np.array(parts, Index),
        table=Table(*np.concatenate(tables, axis=1)),
        matching=make_matching(inputs, packets),
        search=make_search(uses),
        gain=scratch(C.shape[1], np.float64),
        total=scratch(rows, np.float64),
        near=scratch(rows),
    )


def _edges_by_input(C: Matrix, activities: list[int], side: dict[int, int]) -> list[list[tuple[int, int]]]:
    edges: dict[int, list[tuple[int, int]]] = {}
    for j in activities:
        ends = [C.shape[0] + j] * 2  # an activity with one resource gets an end of its own on the other side
        for r in C.indices[C.indptr[j] : C.indptr[j + 1]].tolist():
            ends[side[r]] = r
        edges.setdefault(ends[0], []).append((ends[1], j))
    return list(edges.values())


def _edges_to_packets(
    C: Matrix, claims: Matrix, activities: list[int], packets: list[tuple[int, int]]
) -> list[list[tuple[int, int]]]:
    """Parallel servers, where each activity has one resource and claims one packet, are matched to packets.

    Adds those to `packets`. Gives nothing for a part of another shape.
    """
    own = claims[:, activities]
    takers = own.sum(axis=1)
    single = (C[:, activities].sum(axis=0) == 1).all() and (own.data == 1).all() and own.sum(axis=0).max() == 1
    if not single or takers @ takers > _MAX_EDGES:
        return []
    outputs = {}
    for i in np.flatnonzero(takers).tolist():
        outputs[i] = range(len(packets), len(packets) + takers[i])
        packets += [(i, count + 1) for count in range(takers[i])]
    edges: dict[int, list[tuple[int, int]]] = {}
    for j in activities:
        claimed = claims.indptr[j] < claims.indptr[j + 1]
        ends = outputs[claims.indices[claims.indptr[j]]] if claimed else [C.shape[0] + j]
        edges.setdefault(C.indices[C.indptr[j]], []).extend((end, j) for end in ends)
    return list(edges.values())


@inline
def choose(chooser: Chooser, law: Law, x: Array, ties: int, scale: float, luck: np.uint64, u: Array) -> None:
    """Write to u the best control. Gains within `TOLERANCE * scale` of each other are tied."""
    gain = chooser.gain
    tolerance = TOLERANCE * (scale if scale > 0 else 1.0)
    if len(law.claims.row):
        open_claims(law, x)
    for part in range(len(chooser.parts)):
        first_row, last_row = chooser.parts[part, 2], chooser.parts[part, 3]
        first_input, last_input = signed(chooser.parts[part, 4]), signed(chooser.parts[part, 5])
        activities = chooser.members[chooser.parts[part, 0] : chooser.parts[part, 1]]
        if last_row == first_row + len(activities) + 1 and ties != RANDOM and not law.relays:
            _pick_one(law, x, activities, gain, ties, tolerance, u)
            continue
        for j in activities:
            u[j] = 0
            gain[j] = -np.inf if blocked(law, x, j) else gain[j]
            if first_row == last_row:  # without a list, the tie rule is a nudge to each gain
                gain[j] += tolerance * (-1 if ties == IDLE else 1 if ties == SERVE else 2 * uniform(luck, j) - 1)
        if first_input < last_input:
            match(chooser.matching, first_input, last_input, x, gain)
        if first_row < last_row:
            rule_out(chooser.matching, first_input, last_input, gain, tolerance)
            count = _scan(chooser, law, signed(first_row), signed(last_row), chooser.parts[part, 6], tolerance)
            switch_on(chooser.table, _break_tie(chooser, count, ties, luck, part), u)
        elif first_input < last_input:
            run_matching(chooser.matching, first_input, last_input, u)
        else:
            search(chooser.search, activities, x, gain, u)


@inline
def _pick_one(law: Law, x: Array, activities: Array, gain: Array, ties: int, tolerance: float, u: Array) -> None:
    """The commonest part, a station whose activities exclude each other, with no branch to mispredict."""
    best = 0.0
    for j in activities:
        gain[j] -= 1e308 * (not covers(x, law.needs, j))
        best = max(best, gain[j])
    wanted = (ties == SERVE) | (best > tolerance)
    for j in activities:
        runs = wanted & (gain[j] >= best - tolerance)
        u[j], wanted = runs, wanted ^ runs


@inline
def _scan(chooser: Chooser, law: Law, first: int, last: int, contended: bool, tolerance: float) -> int:
    """Put a table's best admissible controls in `chooser.near`, in order, and return how many there are."""
    table, total, near = chooser.table, chooser.total, chooser.near
    useless = -np.inf if law.relays else -tolerance  # a relay may lose something for the sake of another
    best = total[first] = 0.0
    near[0], count = first, 1
    k = first + 1
    while k < last:
        gain = chooser.gain[Index(table.activity[k])]
        if gain < useless:
            k = table.end[k]
            continue
        total[k] = total[Index(table.parent[k])] + gain
        if total[k] >= best - tolerance and (not contended or fits(law, table, k)):
            best = max(best, total[k])
            near[count] = k
            count += 1
        k += 1
    kept = 0
    for n in range(count):
        near[kept] = near[n]
        kept += total[near[n]] >= best - tolerance
    return kept


@inline
def _break_tie(chooser: Chooser, count: int, ties: int, luck: np.uint64, part: int) -> int:
    near, table = chooser.near, chooser.table
    if ties == IDLE or count == 1:
        return near[0]
    if ties == RANDOM:
        return near[int(uniform(luck, len(chooser.gain) + part) * count)]
    choice, most = 0, -1
    for n in range(count):
        node, running = near[n], 0
        while table.activity[node] >= 0:
            node, running = table.parent[node], running + 1
        if running > most:
            choice, most = near[n], running
    return choice
