"""The convex hull of what a connected set of resources can complete in a slot.

One inequality per resource overstates it if the activities conflict in odd cycles, and cannot describe it if the choice
among them depends on observed modes. Such a hull is written out state by state if that is short. Otherwise it is
spanned by vertices, which an oracle finds as the program asks for them: given a weight for each activity, it returns
the mean completions of always taking the control with the highest weight.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import optimize, sparse

from crw_gym.checks import Array, Matrix
from crw_gym.controls import highs
from crw_gym.controls.load.flows import CompletionRates, Flows, JointStates
from crw_gym.controls.table import as_matrix, list_controls, rows_of, split, two_sides

_STATES = 4_096  # joint states that are gone through one by one; past that, the size of the sample
_WORK = 1_000_000  # states times controls, or times activities, in the search for one vertex
_VARIABLES = 12_000  # in a hull that is written out
_SMALL = 500  # so few variables are always written out


@dataclass
class Hull:
    """The flows that some activities can attain: `spans @ v`, for all v >= 0 with `rows @ v <= ρ`.

    A dispatcher runs all the time, so its hull has `rows @ v == 1` instead.
    """

    activities: Array
    spans: Matrix
    rows: Matrix
    owners: Array  # the resource of each row, or -1 where the row belongs to several
    sampled: bool = False
    dispatcher: bool = False
    vertex: Callable[[Array], Array] | None = None  # maps weights to the best vertex; `rows` is then all ones
    cheap: bool = True  # whether it pays to ask for more vertices than are needed
    ages: Array = field(default_factory=lambda: np.zeros(0))  # for how many rounds each added vertex has gone unused

    def add(self, vertices: list[Array], keep: Array) -> None:
        """Append these vertices. Of those added earlier keep the ones that `keep` marks; the initial ones all stay."""
        kept = np.append(np.ones(self.spans.shape[1] - len(keep), bool), keep)
        self.spans = sparse.hstack([self.spans[:, kept], sparse.csc_array(np.transpose(vertices))], format="csc")
        self.rows = sparse.csc_array(np.ones((1, self.spans.shape[1])))
        self.ages = np.append(self.ages[keep], np.zeros(len(vertices)))


def time_left(deadline: float) -> dict[str, float]:
    """Return the HiGHS option that stops it at the deadline. Raises TimeoutError if that has passed."""
    if (left := deadline - time.monotonic()) <= 0:
        raise TimeoutError
    return {"time_limit": left}


def find_hulls(flows: Flows, deadline: float) -> tuple[list[Hull], Array]:
    """Return the hulls that are needed, and (r,) bool: the resources whose own inequality stays in the program."""
    hulls, plain = [], np.ones(len(flows.servers), bool)
    special = (flows.C.T @ flows.dispatchers > 0) | np.array([bool(factors) for factors in flows.rates.factors], bool)
    for part in split(flows.C):
        integral = len(part) <= 2 or two_sides(flows.C, part.tolist()) is not None
        if special[part].any() or not integral:
            time_left(deadline)
            resources = np.unique(flows.C[:, part].indices)
            plain[resources] = not special[part].any()
            hulls.append(_hull(flows, part, resources, integral, deadline))
    return hulls, plain


def _hull(flows: Flows, part: Array, resources: Array, integral: bool, deadline: float) -> Hull:
    """Describe the hull of one connected part by the cheapest method that suits it.

    `integral` says that in each state of the modes the inequalities of its resources describe the hull exactly.
    """
    C, servers, rates = flows.C[:, part][resources].tocsc(), flows.servers[resources], flows.rates
    dispatcher, cheap = bool(flows.dispatchers[resources].any()), True
    # The resources that every activity needs and that have the fewest servers. Such a one implies all other limits.
    whole = np.flatnonzero((C.sum(axis=1) == len(part)) & (servers == servers.min()))
    if any(r in flows.shifts for r in resources.tolist()):  # then which resource has the fewest may change
        whole = whole[:0]
    vertex: Callable[[Array], Array]
    if (integral or len(whole)) and not (table := rates.joint_states(part, max(_SMALL // len(part), 1))).sampled:
        return _explicit(part, C, flows.servers_in(table, resources), resources, table, dispatcher)
    if len(whole):
        vertex = oracle = _SingleResourceOracle(rates, part, servers.min())
        sampled = oracle.sampled
    elif (listed := _ListedOracle.of(rates, part, C, servers)) is not None:
        vertex, sampled = listed, listed.table.sampled
    elif integral:
        table = rates.joint_states(part, max(_VARIABLES // len(part), 8))
        return _explicit(part, C, flows.servers_in(table, resources), resources, table, dispatcher)
    elif not (table := rates.joint_states(part, 16)).sampled:
        vertex = partial(_vertex_by_milp, table, C, flows.servers_in(table, resources), deadline)
        sampled = cheap = False
    else:
        table = rates.joint_states(part, _WORK // 20 // len(part) + 16)
        vertex, sampled = partial(_vertex_greedily, table, C, flows.servers_in(table, resources)), True
    fewest = min(
        max(flows.shifts[r][1].min(), 1) if r in flows.shifts else flows.servers[r] for r in resources.tolist()
    )
    spans = _colouring(C).multiply(rates.mean[part, None] * fewest).tocsc()
    owner = resources[whole] if len(whole) == 1 else np.array([-1])
    return Hull(part, spans, sparse.csc_array(np.ones((1, spans.shape[1]))), owner, sampled, dispatcher, vertex, cheap)


def _explicit(part: Array, C: Matrix, servers: Array, resources: Array, table: JointStates, dispatcher: bool) -> Hull:
    """Write a hull out, with one inequality for each resource in each joint state of the modes.

    `servers` is (states, resources). The variables are the servers on each activity in each state, as a share of the
    fewest that any resource has in that state.
    """
    fewest = servers.min(axis=1, keepdims=True)
    states, shares = len(table.chances), table.chances[:, None] * table.rates * fewest
    spans = sparse.csc_array((shares.ravel(), (np.tile(np.arange(len(part)), states), np.arange(shares.size))))
    rows = sparse.kron(sparse.eye_array(states), C, format="csc").multiply((fewest / servers).reshape(-1, 1)).tocsc()
    return Hull(part, spans, rows, np.tile(resources, states), table.sampled, dispatcher)


def _colouring(C: Matrix) -> Matrix:
    """Return controls, as columns, that together run every activity. They are a hull's initial vertices."""
    colours, busy = [], list[set[int]]()
    for j in range(C.shape[1]):
        resources = set(rows_of(C, j))
        k = next((k for k, taken in enumerate(busy) if taken.isdisjoint(resources)), len(busy))
        if k == len(busy):
            busy.append(set())
        colours.append(k)
        busy[k] |= resources
    return sparse.csc_array((np.ones(len(colours)), (np.arange(len(colours)), colours)))


class _SingleResourceOracle:
    """Finds vertices where all activities share one resource, so that the one with the highest weighted rate runs.

    Groups of activities that share no mode are independent, so the joint states need not be listed. The outcomes of all
    groups are sorted by falling weighted rate. An outcome wins if it occurs, given that no earlier one of its group
    did, and if no other group has won yet.
    """

    def __init__(self, rates: CompletionRates, part: Array, servers: int) -> None:
        uses = sparse.dok_array((len(rates.chances) + 1, len(part)))
        for k, j in enumerate(part):
            for mode in rates.factors[j]:
                uses[-1 if mode in rates.cycles else mode, k] = 1
        groups = split(uses.tocsc())
        tables = [rates.joint_states(part[group], min(_STATES, _WORK // len(part))) for group in groups]
        self.size, self.sampled = len(part), any(table.sampled for table in tables)
        self.chance = np.concatenate([table.chances for table in tables])  # of each outcome: a group in one state
        self.group = np.repeat(np.arange(len(groups)), [len(table.chances) for table in tables])
        counts = np.array([len(group) for group in groups])[self.group]
        self.starts, self.outcome = np.cumsum(counts) - counts, np.repeat(np.arange(len(counts)), counts)
        self.activity = np.concatenate([np.tile(g, len(t.chances)) for g, t in zip(groups, tables, strict=True)])
        self.rate = servers * np.concatenate([table.rates.ravel() for table in tables])

    def __call__(self, weights: Array) -> Array:
        value = weights[self.activity] * self.rate
        best = np.maximum.reduceat(value, self.starts)
        entry = np.minimum.reduceat(np.where(value == best[self.outcome], np.arange(len(value)), 2**62), self.starts)
        order = np.argsort(-best, kind="stable")
        grouped = order[np.argsort(self.group[order], kind="stable")]
        chance, hazard = self.chance[grouped], np.empty(len(order))
        hazard[grouped] = chance / np.maximum(self.group[grouped] + 1 - np.cumsum(chance) + chance, chance)
        wins = hazard[order] * np.cumprod(np.append(1, 1 - hazard[order][:-1]))
        return np.bincount(self.activity[entry[order]], wins * self.rate[entry[order]], self.size)


@dataclass
class _ListedOracle:
    """Finds vertices by trying every maximal control in every state, for single servers with few controls.

    Activities that use the same resources count as one link, which makes the controls fewer.
    """

    table: JointStates
    controls: Array  # (controls, links), only those to which nothing can be added
    links: list[tuple[Array, Array, Array]]  # its activities, their distinct rows of rates, and each state's row

    @classmethod
    def of(cls, rates: CompletionRates, part: Array, C: Matrix, servers: Array) -> "_ListedOracle | None":
        """Make the oracle, or return None if the part has pools, no modes or too many controls."""
        if servers.max() > 1 or not rates.modes(part):
            return None
        alike: dict[frozenset[int], list[int]] = {}
        for j in range(len(part)):
            alike.setdefault(frozenset(rows_of(C, j)), []).append(j)
        C = C[:, [link[0] for link in alike.values()]]
        if (tree := list_controls(C, np.ones(C.shape[0]), range(len(alike)), 50_000)) is None:
            return None
        controls = as_matrix(tree, len(alike))
        controls = controls[(controls @ (C.T @ C) > 0).all(axis=1)].astype(float)
        if len(controls) + len(part) > _WORK // 256:
            return None
        table = rates.joint_states(part, min(_STATES, _WORK // (len(controls) + len(part))))
        distinct = [np.unique(table.rates[:, link], axis=0, return_inverse=True) for link in alike.values()]
        links = [(np.array(link), rows, at.ravel()) for link, (rows, at) in zip(alike.values(), distinct, strict=True)]
        return cls(table, controls, links)

    def __call__(self, weights: Array) -> Array:
        values = [rows * weights[link] for link, rows, _ in self.links]
        best = np.array([value.max(axis=1)[at] for value, (*_, at) in zip(values, self.links, strict=True)])
        running = self.controls.T[:, (best.T @ self.controls.T).argmax(axis=1)] * self.table.chances
        vertex = np.zeros(len(weights))
        for (link, rows, at), value, share in zip(self.links, values, running, strict=True):
            chosen = value.argmax(axis=1)
            vertex[link] = np.bincount(chosen, np.bincount(at, share) * rows[range(len(rows)), chosen], len(link))
        return vertex


def _vertex_by_milp(table: JointStates, C: Matrix, servers: Array, deadline: float, weights: Array) -> Array:
    """Find a vertex exactly, with an integer program for each state. `servers` is (states, resources).

    A small bonus for every running server makes the control maximal, which speeds up convergence.
    """
    vertex = np.zeros(len(weights))
    for chance, rates, on_duty in zip(table.chances, table.rates, servers, strict=True):
        value = weights * rates
        control = highs.milp(
            -(value / (value.max() or 1) * 1e4 + 1e-5),
            constraints=optimize.LinearConstraint(C, ub=on_duty),
            integrality=np.ones(len(weights)),
            bounds=optimize.Bounds(0, on_duty.max()),
            options={"mip_rel_gap": 0, **time_left(deadline)},
        ).x
        time_left(deadline)
        vertex += chance * rates * control.round()
    return vertex


def _vertex_greedily(table: JointStates, C: Matrix, servers: Array, weights: Array) -> Array:
    """Find a good point of the hull: in each state the activities take the free servers, the heaviest first."""
    states, needs = np.arange(len(table.chances))[:, None], np.diff(C.indptr)
    resources = C.indices[C.indptr[:-1, None] + np.minimum(np.arange(needs.max()), needs[:, None] - 1)]
    free, controls = servers.copy(), np.zeros(table.rates.shape)
    for j in np.argsort(-table.rates * weights, axis=1).T:
        controls[states, j[:, None]] = count = free[states, resources[j]].min(axis=1, keepdims=True)
        free[states, resources[j]] -= count
    return table.chances @ (controls * table.rates)
