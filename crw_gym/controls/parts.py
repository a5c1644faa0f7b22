"""A control set, cut into independent parts, each with the method that suits it.

Activities that share no resource and contend for no packet fall into different parts. A station picks one of its
activities, a small part is scanned in a table, a switch or a bank of parallel servers is an assignment problem, pools
are a transportation problem, and any other is searched. A long table of a switch-like part uses both table and
assignment, whose prices leave few controls to scan for ties.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from crw_gym.checks import Array, Matrix
from crw_gym.controls.matching import Matching, Pairs, make_matching
from crw_gym.controls.pools import Pools, make_pools
from crw_gym.controls.search import Search, make_search
from crw_gym.controls.table import MAX_CONTROLS, Table, incidence_graph, list_controls, rows_of, split, two_sides
from crw_gym.jit import Index, Scratch, scratch
from crw_gym.law.state import Law

# The columns of `MaxWeightSolver.parts`. A part has half-open ranges in `members`, in the rows of the table and in the
# inputs of the matching. CONTENDED says whether its activities compete for packets, and KIND is one of the three below.
FIRST, LAST, FIRST_ROW, LAST_ROW, FIRST_INPUT, LAST_INPUT, CONTENDED, KIND = range(8)
STATION, POOL, OTHER = range(3)

_SMALL = 256  # up to so many controls, a part is simply scanned
_MAX_EDGES = 2_000_000  # in the graph that matches servers to packets


class Methods(NamedTuple):
    """The data for solving the parts that are neither stations nor pools."""

    table: Table  # the tables of all small parts, one after the other
    matching: Matching
    search: Search
    total: Scratch  # per control: its gain
    near: Scratch  # the controls that were near the best when they were scanned
    lower: Scratch  # per activity: a bound on the gain of all the lower activities of its part together


class MaxWeightSolver(NamedTuple):
    """A control set as `best_control` needs it. A method that no part uses is None, and is never compiled."""

    members: Array  # (l,) the activities, part by part
    parts: Array  # (parts, 8) with the columns FIRST to KIND
    part_of: Array  # (l,) the part of each activity
    methods: Methods | None
    pools: Pools | None
    gain: Scratch  # (l,) filled in by the caller of `best_control`, which overwrites it


def make_weight_solver(C: Matrix, servers: Array, most: Array, law: Law, listed: bool) -> MaxWeightSolver:
    """Cut the control set into independent parts, and prepare a method for each.

    Args:
        C: Sparse (r, l), the constituency matrix.
        servers: (r,) the servers of each resource.
        most: (l,) the most servers on each activity.
        law: The network's arrays, whose `claims` say which activities compete for packets or room.
        listed: Whether all controls can be listed. Ties then follow the order of that list.
    """
    claims = law.claims.matrix(len(law.left))
    uses = sparse.vstack([claims, C], format="csc")
    # This order keeps activities that compete close together, which the search needs in order to be fast.
    rank = np.argsort(csgraph.reverse_cuthill_mckee(incidence_graph(uses), symmetric_mode=True))
    has_claims, pooled = np.diff(law.claims.start) > 0, (servers > 1) @ C > 0
    members: list[int] = []
    parts, pools, tables, rows = [], [], [np.zeros((4, 0), np.int64)], 0
    inputs: list[Pairs] = []
    packets = [(0, 0)] * sum(C.shape)  # the outputs that always exist: the resources, and one per activity
    for group in split(uses):
        activities, contended = group.tolist(), bool(has_claims[group].any())
        first_row, first_input = rows, len(inputs)
        if pooled[group].any():
            kind = POOL
            pools.append(activities)
        else:
            table = list_controls(C, servers, activities, MAX_CONTROLS if listed else _SMALL)
            kind = STATION if table is not None and len(table.parent) == len(group) + 1 and not law.relays else OTHER
        if kind == OTHER:
            if table is not None:
                tables.append(np.array([table.parent + rows, table.activity, table.servers, table.end + rows]))
                rows += len(table.parent)
            else:
                activities.sort(key=rank.__getitem__)
            if (table is None or len(table.parent) > _SMALL) and not contended and (side := two_sides(C, activities)):
                inputs += _edges_by_input(C, activities, side)
            elif table is None and contended:
                inputs += _edges_to_packets(C, claims, activities, packets)
        ranges = len(members), len(members) + len(group), first_row, rows, first_input, len(inputs)
        parts.append((*ranges, contended, kind))
        members += activities
    methods = None
    if any(part[KIND] == OTHER for part in parts):
        table, work = Table(*np.concatenate(tables, axis=1)), (scratch(rows, np.float64), scratch(rows))
        methods = Methods(
            table,
            make_matching(inputs, packets),
            make_search(uses, len(law.left)),
            *work,
            scratch(C.shape[1], np.float64),
        )
    part_of = np.repeat(np.arange(len(parts), dtype=Index), [part[LAST] - part[FIRST] for part in parts])
    return MaxWeightSolver(
        members=np.array(members, Index),
        parts=np.array(parts, Index),
        part_of=part_of[np.argsort(members)],
        methods=methods,
        pools=make_pools(limiting_rows(C, law), servers, most, pools) if pools else None,
        gain=scratch(C.shape[1], np.float64),
    )


def limiting_rows(C: Matrix, law: Law) -> Matrix:
    """Return the law's claims above C, with zeros for each resource whose present servers are among those claims.

    Such a resource would otherwise limit its activities twice, which hides that they form a transportation problem.
    """
    claims, is_limit = law.claims.matrix(len(law.left)), np.ones(C.shape[0], np.int64)
    if law.extensions is not None:
        staffing = law.extensions.staffing
        is_limit[staffing.resources] = (claims != 0).sum(axis=1)[staffing.first_present :] == 0
    return sparse.vstack([claims, C.multiply(is_limit[:, None])], format="csc")


def _edges_by_input(C: Matrix, activities: list[int], side: dict[int, int]) -> list[Pairs]:
    """Return each input's (output, activity) edges, for a part whose resources fall on two sides as in a switch."""
    edges: dict[int, Pairs] = {}
    for j in activities:
        ends = [C.shape[0] + j] * 2  # an activity with one resource gets an end of its own on the other side
        for r in rows_of(C, j):
            ends[side[r]] = r
        edges.setdefault(ends[0], []).append((ends[1], j))
    return list(edges.values())


def _edges_to_packets(C: Matrix, claims: Matrix, activities: list[int], packets: Pairs) -> list[Pairs]:
    """Return the edges that match parallel servers to packets, and append those packets to `packets`.

    This needs each activity to have one resource and to claim at most one packet. Any other part gets no edges.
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
    edges: dict[int, Pairs] = {}
    for j in activities:
        ends = outputs[claimed[0]] if (claimed := rows_of(claims, j)) else [C.shape[0] + j]
        edges.setdefault(rows_of(C, j)[0], []).extend((end, j) for end in ends)
    return list(edges.values())
