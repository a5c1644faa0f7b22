"""The control set {u : Cu <= servers}: its independent parts, and a list where it is small."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from crw_gym.checks import Array, Matrix
from crw_gym.jit import column, inline
from crw_gym.law.admissibility import add
from crw_gym.law.state import Law

MAX_CONTROLS = 65_536


class Table(NamedTuple):
    """Controls, sorted by the integer whose digit j is u_j.

    They form a tree: control k is control `parent[k]` plus `servers[k]` servers on one lower activity, and the controls
    that extend it follow it directly, up to `end[k]`. So a sum over a control costs one addition, and an activity
    that cannot run rules out a whole stretch.
    """

    parent: Array
    activity: Array  # -1 for the idle control
    servers: Array
    end: Array


def rows_of(matrix: Matrix, j: int) -> list[int]:
    """List the rows in which column j of a sparse matrix has entries. In C these are the resources of activity j."""
    return matrix.indices[matrix.indptr[j] : matrix.indptr[j + 1]].tolist()


def list_controls(C: Matrix, servers: Array, activities: Sequence[int], limit: int) -> Table | None:
    """List the controls of these activities, which must be ascending. Returns None if there are over `limit`."""
    if len(activities) >= limit:
        return None
    rows = [rows_of(C, j) for j in activities]
    if _fewest_controls(rows, servers) > limit:
        return None
    members: dict[int, int] = {}  # sets of activities are integers here, with one bit each
    for bit, resources in enumerate(rows):
        for r in resources:
            members[r] = members.get(r, 0) | 1 << bit
    spare, nodes = {r: int(servers[r]) for r in members}, [[0, -1, 0, 0]]

    def extend(k: int, free: int) -> None:
        """Append the controls that add to control k some of the activities in the set `free`."""
        lower = 0
        while free and len(nodes) <= limit:
            low = free & -free  # the lowest bit that is set
            resources = rows[bit := low.bit_length() - 1]
            before = {r: spare[r] for r in resources}
            for count in range(1, min(min(before.values(), default=1), limit + 1 - len(nodes)) + 1):
                rest = lower
                for r in resources:
                    spare[r] -= 1
                    rest &= -1 if spare[r] else ~members[r]
                nodes.append([k, activities[bit], count, 0])
                extend(len(nodes) - 1, rest)
            spare.update(before)
            lower, free = lower | low, free ^ low
        nodes[k][3] = len(nodes)

    extend(0, (1 << len(rows)) - 1)
    return Table(*np.array(nodes, np.int64).T.copy()) if len(nodes) <= limit else None


def _fewest_controls(rows: list[list[int]], servers: Array) -> int:
    """A quick lower bound on the number of controls, from some activities that share none of their resources `rows`."""
    taken, count = set[int](), 1
    for resources in rows:
        if taken.isdisjoint(resources):
            taken.update(resources)
            count *= 1 + min((int(servers[r]) for r in resources), default=1)
    return count


def as_matrix(table: Table, num_activities: int, dtype: type = np.int8) -> Array:
    """Return the table as an array of shape (controls, l), with one control in each row."""
    matrix: Array = np.zeros((len(table.parent), num_activities), dtype)
    rows = nodes = np.arange(len(matrix))
    while (inner := nodes > 0).any():
        rows, nodes = rows[inner], nodes[inner]
        matrix[rows, table.activity[nodes]] = table.servers[nodes]
        nodes = table.parent[nodes]
    return matrix


def split(constraints: Matrix) -> list[Array]:
    """Split the activities, the columns of `constraints`, into groups that share no row. Each is ascending."""
    size = constraints.shape[1]
    labels = csgraph.connected_components(incidence_graph(constraints), directed=False)[1][:size]
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def incidence_graph(constraints: Matrix) -> Matrix:
    """The graph whose nodes are the activities and then the rows, with an edge per entry."""
    entries = (constraints != 0).astype(np.int8)
    return sparse.block_array([[None, entries.T], [entries, None]], format="csr")


def two_sides(C: Matrix, activities: Sequence[int]) -> dict[int, int] | None:
    """A side, 0 or 1, for each resource such that no activity uses two on one side; None if there is none.

    With such sides the controls are the matchings of a bipartite graph, as in a switch.
    """
    neighbours: dict[int, list[int]] = {}
    for j in activities:
        rows = rows_of(C, j)
        if not 1 <= len(rows) <= 2:
            return None
        for r in rows:
            neighbours.setdefault(r, []).extend(other for other in rows if other != r)
    side: dict[int, int] = {}
    for root in neighbours:
        stack = [] if root in side else [(root, 0)]
        while stack:
            r, colour = stack.pop()
            if r not in side:
                side[r] = colour
                stack.extend((other, 1 - colour) for other in neighbours[r])
            elif side[r] != colour:
                return None
    return side


@inline
def fits(law: Law, table: Table, k: int) -> bool:
    """Tell whether the packets in `law.left` meet all the claims of control k together.

    The three loops subtract the claims, look for a shortfall and add the claims back, so `law.left` ends as it began.
    """
    claims = law.claims
    node = k
    while table.activity[node] >= 0:
        add(law.left, claims, table.activity[node], -table.servers[node])
        node = table.parent[node]
    enough = True
    node = k
    while table.activity[node] >= 0:
        for entry in column(claims, table.activity[node]):
            enough &= law.left[claims.row[entry]] >= 0
        node = table.parent[node]
    node = k
    while table.activity[node] >= 0:
        add(law.left, claims, table.activity[node], table.servers[node])
        node = table.parent[node]
    return enough


@inline
def switch_on(table: Table, k: int, u: Array) -> None:
    """Write the servers of control k into the (l,) array u, and leave its other entries as they are."""
    while table.activity[k] >= 0:
        u[table.activity[k]] = table.servers[k]
        k = table.parent[k]


@inline
def find(table: Table, u: Array) -> int:
    """Return the row of the (l,) control u in a table of all controls, which must contain it."""
    k = 0
    for j in range(len(u) - 1, -1, -1):
        if u[j]:
            k += 1
            while table.activity[k] != j or table.servers[k] != u[j]:
                k = table.end[k]
    return k
