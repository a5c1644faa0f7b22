"""What a connected set of resources can complete in a slot, where one inequality per resource would overstate it.

Either the controls conflict in odd rings, or the choice among them depends on observed modes. A hull is written out
state by state if that is short. Otherwise it is spanned by corners, each the mean completions of always taking the
control with the highest weight, which are found as the program asks for them.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import optimize, sparse

from crw_gym.checks import Array, Matrix
from crw_gym.controls import highs
from crw_gym.controls.load.flows import Flows, Speeds, Table
from crw_gym.controls.table import as_matrix, list_controls, split, two_sides

_STATES = 4_096  # joint states that are gone through one by one; past that, the size of the sample
_WORK = 1_000_000  # states times controls, or times activities, in the search for one corner
_VARIABLES = 12_000  # in a hull that is written out
_SMALL = 500  # so few variables are always written out


@dataclass
class Hull:
    """The flows `spans @ v` of some activities, for v >= 0 with `rows @ v <= ρ`, or `== 1` for a door."""

    activities: Array
    spans: Matrix
    rows: Matrix
    owners: Array  # the resource of each row, or -1 where the row belongs to several
    sampled: bool = False
    dispatcher: bool = False
    corner: Callable[[Array], Array] | None = None  # for weights per completion; it has one row then
    cheap: bool = True  # whether it pays to ask for more corners than are needed
    ages: Array = field(default_factory=lambda: np.zeros(0))  # for how many rounds each added corner has been idle

    def add(self, corners: list[Array], keep: Array) -> None:
        """Keep the first corners and those of the added ones that are marked, and add these."""
        kept = np.append(np.ones(self.spans.shape[1] - len(keep), bool), keep)
        self.spans = sparse.hstack([self.spans[:, kept], sparse.csc_array(np.transpose(corners))], format="csc")
        self.rows = sparse.csc_array(np.ones((1, self.spans.shape[1])))
        self.ages = np.append(self.ages[keep], np.zeros(len(corners)))


def time_left(deadline: float) -> dict[str, float]:
    """The solver's option for it. Raises TimeoutError if there is none."""
    if (left := deadline - time.monotonic()) <= 0:
        raise TimeoutError
    return {"time_limit": left}


def find_hulls(flows: Flows, deadline: float) -> tuple[list[Hull], Array]:
    """The hulls, and (r,) bool: the resources whose plain inequality holds, whether or not a hull says more."""
    hulls, plain = [], np.ones(len(flows.servers), bool)
    special = (flows.C.T @ flows.dispatchers > 0) | np.array([bool(factors) for factors in flows.speeds.factors], bool)
    for part in split(flows.C):
        integral = len(part) <= 2 or two_sides(flows.C, part.tolist()) is not None
        if special[part].any() or not integral:
            time_left(deadline)
            resources = np.unique(flows.C[:, part].indices)
            plain[resources] = not special[part].any()
            hulls.append(_hull(flows, part, resources, integral, deadline))
    return hulls, plain


def _hull(flows: Flows, part: Array, resources: Array, integral: bool, deadline: float) -> Hull:
    C, servers, speeds = flows.C[:, part][resources].tocsc(), flows.servers[resources], flows.speeds
    dispatcher, cheap = bool(flows.dispatchers[resources].any()), True
    whole = np.flatnonzero((C.sum(axis=1) == len(part)) & (servers == servers.min()))
    corner: Callable[[Array], Array]
    if (integral or len(whole)) and not (table := speeds.table(part, max(_SMALL // len(part), 1))).sampled:
        return _written_out(part, C, servers, resources, table, dispatcher)
    if len(whole):
        corner = rivals = _Rivals(speeds, part, servers.min())
        sampled = rivals.sampled
    elif (listed := _Listed.of(speeds, part, C, servers)) is not None:
        corner, sampled = listed, listed.table.sampled
    elif integral:
        table = speeds.table(part, max(_VARIABLES // len(part), 8))
        return _written_out(part, C, servers, resources, table, dispatcher)
    elif not (table := speeds.table(part, 16)).sampled:
        corner, sampled, cheap = partial(_by_search, table, C, servers, deadline), False, False
    else:
        corner, sampled = partial(_greedily, speeds.table(part, _WORK // 20 // len(part) + 16), C, servers), True
    spans = _colouring(C).multiply(speeds.mean[part, None] * servers.min()).tocsc()
    owner = resources[whole] if len(whole) == 1 else np.array([-1])
    return Hull(part, spans, sparse.csc_array(np.ones((1, spans.shape[1]))), owner, sampled, dispatcher, corner, cheap)


def _written_out(part: Array, C: Matrix, servers: Array, resources: Array, table: Table, dispatcher: bool) -> Hull:
    """The variables are the servers on each activity in each state, as a share of the fewest in any resource."""
    states, shares = len(table.chances), table.chances[:, None] * table.rates * servers.min()
    spans = sparse.csc_array((shares.ravel(), (np.tile(np.arange(len(part)), states), np.arange(shares.size))))
    rows = sparse.kron(sparse.eye_array(states), C.multiply(servers.min() / servers[:, None]), format="csc")
    return Hull(part, spans, rows, np.tile(resources, states), table.sampled, dispatcher)


def _colouring(C: Matrix) -> Matrix:
    """Controls, as columns, that together run every activity."""
    colours, busy = [], list[set[int]]()
    for j in range(C.shape[1]):
        resources = set(C.indices[C.indptr[j] : C.indptr[j + 1]].tolist())
        k = next((k for k, taken in enumerate(busy) if taken.isdisjoint(resources)), len(busy))
        if k == len(busy):
            busy.append(set())
        colours.append(k)
        busy[k] |= resources
    return sparse.csc_array((np.ones(len(colours)), (np.arange(len(colours)), colours)))


class _Rivals:
    """Activities of one resource, of which the heaviest runs. The work is in the sum of the modes' sizes.

    Groups that share no mode are independent. So go down all groups' outcomes by weight: one wins if it occurs,
    given that none before it in its group did, and no other group has won yet.
    """

    def __init__(self, speeds: Speeds, part: Array, servers: int) -> None:
        uses = sparse.dok_array((len(speeds.chances) + 1, len(part)))
        for k, j in enumerate(part):
            for mode in speeds.factors[j]:
                uses[-1 if mode in speeds.cycles else mode, k] = 1
        groups = split(uses.tocsc())
        tables = [speeds.table(part[group], min(_STATES, _WORK // len(part))) for group in groups]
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
class _Listed:
    """Single servers with few controls, once activities that use the same resources count as one link."""

    table: Table
    controls: Array  # (controls, links), only those to which nothing can be added
    links: list[tuple[Array, Array, Array]]  # its activities, their distinct rows of rates, and each state's row

    @classmethod
    def of(cls, speeds: Speeds, part: Array, C: Matrix, servers: Array) -> "_Listed | None":
        if servers.max() > 1 or not speeds.modes(part):
            return None
        alike: dict[bytes, list[int]] = {}
        for j in range(len(part)):
            alike.setdefault(np.sort(C.indices[C.indptr[j] : C.indptr[j + 1]]).tobytes(), []).append(j)
        C = C[:, [link[0] for link in alike.values()]]
        if (tree := list_controls(C, np.ones(C.shape[0]), range(len(alike)), 50_000)) is None:
            return None
        controls = as_matrix(tree, len(alike))
        controls = controls[(controls @ (C.T @ C) > 0).all(axis=1)].astype(float)
        if len(controls) + len(part) > _WORK // 256:
            return None
        table = speeds.table(part, min(_STATES, _WORK // (len(controls) + len(part))))
        distinct = [np.unique(table.rates[:, link], axis=0, return_inverse=True) for link in alike.values()]
        links = [(np.array(link), rows, at.ravel()) for link, (rows, at) in zip(alike.values(), distinct, strict=True)]
        return cls(table, controls, links)

    def __call__(self, weights: Array) -> Array:
        values = [rows * weights[link] for link, rows, _ in self.links]
        best = np.array([value.max(axis=1)[at] for value, (*_, at) in zip(values, self.links, strict=True)])
        running = self.controls.T[:, (best.T @ self.controls.T).argmax(axis=1)] * self.table.chances
        corner = np.zeros(len(weights))
        for (link, rows, at), value, share in zip(self.links, values, running, strict=True):
            chosen = value.argmax(axis=1)
            corner[link] = np.bincount(chosen, np.bincount(at, share) * rows[range(len(rows)), chosen], len(link))
        return corner


def _by_search(table: Table, C: Matrix, servers: Array, deadline: float, weights: Array) -> Array:
    """The best control in each state, exactly. A small bonus fills it up, which speeds convergence."""
    corner = np.zeros(len(weights))
    for chance, rates in zip(table.chances, table.rates, strict=True):
        value = weights * rates
        control = highs.milp(
            -(value / (value.max() or 1) * 1e4 + 1e-5),
            constraints=optimize.LinearConstraint(C, ub=servers),
            integrality=np.ones(len(weights)),
            bounds=optimize.Bounds(0, servers.max()),
            options={"mip_rel_gap": 0, **time_left(deadline)},
        ).x
        time_left(deadline)
        corner += chance * rates * control.round()
    return corner


def _greedily(table: Table, C: Matrix, servers: Array, weights: Array) -> Array:
    """A good control in each state: the activities take what is free, the heaviest first."""
    states, needs = np.arange(len(table.chances))[:, None], np.diff(C.indptr)
    resources = C.indices[C.indptr[:-1, None] + np.minimum(np.arange(needs.max()), needs[:, None] - 1)]
    free, controls = np.tile(servers, (len(states), 1)), np.zeros(table.rates.shape)
    for j in np.argsort(-table.rates * weights, axis=1).T:
        controls[states, j[:, None]] = count = free[states, resources[j]].min(axis=1, keepdims=True)
        free[states, resources[j]] -= count
    return table.chances @ (controls * table.rates)
