"""The master problem of the column generation: the linear program over the vertices that the hulls have so far."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from crw_gym.checks import Array, Matrix
from crw_gym.controls import highs
from crw_gym.controls.load.flows import Flows
from crw_gym.controls.load.hulls import Hull, find_hulls, time_left

_STEEPEST = 1e8  # an activity that needs less of a hull's time than one part in this is charged that much
SPARE = 1e-3  # the share of time that a resource is asked to spare, to show that it is no bottleneck
_TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


class Unbalanced(Exception):
    """No flows balance the arrivals, however much service there is."""


class Solution(NamedTuple):
    """A solution of the master problem, with the dual values that guide the search for new vertices."""

    value: float  # the objective's value
    load: float  # in the program's units, as are the flows
    flows: Array
    spare: Array  # the slack of each row that ρ bounds
    prices: Array  # the dual values of the same rows
    weights: list[Array]  # per hull, what a unit more of each flow is worth
    budgets: list[float]  # per hull, what a vertex must be worth to help


class Master:
    """The linear program, scaled for the solver. Its variables are ρ, the flows, and then those of each hull."""

    best: Solution  # the solution with the least load, once that is known

    def __init__(self, flows: Flows, deadline: float, guess: float) -> None:
        self.flows, self.deadline = flows, deadline
        self.hulls, plain = find_hulls(flows, deadline)
        self.plain = np.flatnonzero(plain)
        self.loss: tuple[Array, float] | None = None  # prices on the flows, and the most that they may sum to
        self.set_units(guess)

    def set_units(self, load: float) -> None:
        """Scale the program so that its unknowns are about 1 if the load is about `load`."""
        flows = self.flows
        levels, self.flow_unit, self.load_unit = flows.sizes(load)
        self.balance = flows.effects.multiply(self.flow_unit).multiply(1 / levels[:, None]).tocsr()
        self.inflow = flows.arrivals / levels
        times = flows.C.multiply(self.flow_unit / flows.rates.mean).multiply(1 / flows.servers[:, None])
        self.times = times.tocsr()[self.plain] / self.load_unit
        self.last: tuple[bytes, Solution] | None = None

    def in_units(self, hull: Hull, flows: Array, rows: Array | slice = slice(None)) -> Array:
        """Convert flows of a hull's activities, or of those that `rows` selects, to coefficients of the program."""
        scaled = flows / self.flow_unit[hull.activities[rows]]
        return np.minimum(scaled * (1 if hull.dispatcher else self.load_unit), _STEEPEST)

    def solve(self, objective: Array, spare: Array | None = None) -> Solution:
        """Minimise `objective`, which has a cost for ρ and for each flow, over the present vertices.

        If `spare` lists rows, ρ is fixed at the least load and the slack of those rows is maximised.
        """
        if spare is None and self.last and self.last[0] == objective.tobytes():
            return self.last[1]
        timed, covers, dispatchers = self._hull_rows()
        width, extra = timed.shape[1], 0 if spare is None else len(spare)
        first = len(objective)
        limits = np.column_stack([np.zeros(width + extra), np.full(width + extra, np.inf)])
        limits[1:first, 1] = self.flows.most / self.flow_unit
        costs = np.concatenate([objective, np.zeros(width - first), -np.ones(extra)])
        if spare is not None:
            limits[0], limits[width:, 1] = self.best.load, SPARE * self.best.load
            timed = sparse.hstack([timed, _ones_at(spare, timed.shape[0]).T.tocsr()])
        forced = np.repeat([hull.dispatcher for hull in self.hulls], [len(hull.activities) for hull in self.hulls]) > 0
        prices, most = self.loss or (np.zeros(first - 1), 0)
        upper = _stack([(timed, 0), (covers[~forced], 0), (sparse.csr_array([prices * self.flow_unit]), 1)], len(costs))
        equal = _stack([(self.balance, 1), (covers[forced], 0), (dispatchers, 0)], len(costs))
        targets = np.concatenate([-self.inflow, np.zeros(forced.sum()), np.ones(dispatchers.shape[0])])
        result = self._linprog(costs, upper, np.append(np.zeros(upper.shape[0] - 1), most), equal, targets, limits)
        solution = self._read(result, first, timed.shape[0], forced, spare)
        self.last = (objective.tobytes(), solution) if spare is None else None
        return solution

    def _hull_rows(self) -> tuple[Matrix, Matrix, Matrix]:
        """Return three blocks of constraints.

        The first is each resource's busy time less ρ, which is at most 0. The second is each hull's flows less what it
        spans. The third is each dispatcher's busy time, which equals 1.
        """
        size = len(self.flow_unit)
        starts = np.cumsum([1 + size] + [hull.spans.shape[1] for hull in self.hulls]).tolist()
        timed, covers, dispatchers = [(self.times, 1)], [], list[tuple[Matrix, int]]()
        for hull, start in zip(self.hulls, starts, strict=False):
            (dispatchers if hull.dispatcher else timed).append((hull.rows, start))
            spans = hull.spans.tocoo()
            scaled = sparse.coo_array((-self.in_units(hull, spans.data, spans.row), spans.coords), spans.shape)
            covers.append((scaled, start))
        time_rows, cover_rows = _stack(timed, starts[-1]), _stack(covers, starts[-1])
        activities = np.concatenate([np.zeros(0, int), *(hull.activities for hull in self.hulls)])
        return (
            time_rows - _ones_at(np.zeros(time_rows.shape[0], int), starts[-1]),
            cover_rows + _ones_at(1 + activities, starts[-1]),
            _stack(dispatchers, starts[-1]),
        )

    def _linprog(self, *program: "Array | Matrix") -> OptimizeResult:
        """Solve with tight tolerances, or with the solver's own if that fails. Raises `Unbalanced` if infeasible."""
        for tolerances in (_TOLERANCES, {}):
            result = highs.linprog(*program, options=tolerances | time_left(self.deadline))
            time_left(self.deadline)
            if result.success:
                return result
        if result.status == 2:  # infeasible
            raise Unbalanced
        raise ValueError(f"The load could not be computed ({result.message}). Bring the rates closer in size.")

    def _read(self, result: OptimizeResult, first: int, rows: int, forced: Array, spare: Array | None) -> Solution:
        """Extract a `Solution` from the solver's result, and update the ages of the hulls' vertices.

        The hulls' variables begin at `first`, `rows` counts the rows that ρ bounds, and `forced` marks the dispatchers'
        activities among those of the hulls.
        """
        upper, equal = -result.ineqlin.marginals, -result.eqlin.marginals[len(self.inflow) :]
        worth, room = np.zeros(len(forced)), result.slack[:rows].copy()
        worth[~forced], worth[forced] = np.maximum(upper[rows:-1], 0), equal[: forced.sum()]
        if spare is not None:
            room[spare] += result.x[-len(spare) :]
        weights, budgets, row = [], [], {False: len(self.plain), True: forced.sum()}
        reduced = result.lower.marginals[first:]
        for hull in self.hulls:
            own, worth = np.split(worth, [len(hull.activities)])
            costs, reduced = np.split(reduced, [hull.spans.shape[1]])
            weights.append(own)
            budgets.append((equal if hull.dispatcher else upper)[row[hull.dispatcher]])
            row[hull.dispatcher] += hull.rows.shape[0]
            hull.ages = np.where(costs[len(costs) - len(hull.ages) :] > 1e-9, hull.ages + 1, 0)
        return Solution(result.fun, result.x[0], result.x[1:first], room, upper[:rows], weights, budgets)


def _stack(blocks: list[tuple[Matrix, int]], width: int) -> Matrix:
    """Stack sparse blocks one below the other. Each comes with the column at which it begins."""
    parts, starts = [block.tocoo() for block, _ in blocks], [start for _, start in blocks]
    tops = np.cumsum([0] + [part.shape[0] for part in parts])
    data = np.concatenate([np.zeros(0), *(part.data for part in parts)])
    rows = np.concatenate([np.zeros(0, int), *(part.row + top for part, top in zip(parts, tops, strict=False))])
    columns = np.concatenate([np.zeros(0, int), *(part.col + start for part, start in zip(parts, starts, strict=True))])
    return sparse.csr_array((data, (rows, columns)), (tops[-1], width))


def _ones_at(columns: Array, width: int) -> Matrix:
    """Return a sparse matrix whose row k has a single 1, in column `columns[k]`."""
    return sparse.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), width))
