"""The linear program, with corners added to its hulls until none would improve it."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from crw_gym.checks import Array, Matrix
from crw_gym.controls.load.flows import Flows
from crw_gym.controls.load.hulls import Hull, find_hulls, time_left

_GAP, _SAMPLED_GAP = 1e-7, 1e-3  # by which the load may be too high
_WORK = 600_000  # entries of corners, summed over the rounds, after which cheap ones end in an estimate
_TRIES = 12  # cheap corners per round between the best prices so far and the present ones
_PATIENCE = 4  # rounds for which an idle corner is kept
_STEEPEST = 1e8  # an activity that needs less of a hull's time than one part in this is charged that much
_SPARE = 1e-3  # the share of time that a resource is asked to spare, to show that it is no bottleneck
_TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


class Unbalanced(Exception):
    """No flows balance the arrivals, however much service there is."""


class _Solution(NamedTuple):
    value: float  # of the objective
    load: float  # in the program's units, as are the flows
    flows: Array
    spare: Array  # of each row that ρ bounds
    prices: Array  # of the same rows
    weights: list[Array]  # per hull, what a unit more of each flow is worth
    budgets: list[float]  # per hull, what a corner must be worth to help


class Program:
    """The variables are ρ, the flows, and those of each hull. Every method raises TimeoutError after `deadline`."""

    def __init__(self, flows: Flows, deadline: float) -> None:
        self.flows, self.deadline = flows, deadline
        self.hulls, plain = find_hulls(flows, deadline)
        self.plain = np.flatnonzero(plain)
        self.estimated = any(hull.sampled for hull in self.hulls)
        self.gap = _SAMPLED_GAP if self.estimated else _GAP
        self.random = np.random.default_rng(0)
        self.loss: tuple[Array, float] | None = None  # prices on the flows, and the most that they may sum to
        self._set_units(math.inf)

    def least_loss(self, prices: Array) -> Array:
        """The flows that lose least, at these (l,) prices, as shares of their rough sizes. Later flows lose no more."""
        prices = prices * self.flow_unit
        prices = np.where(prices > 0, np.maximum(prices / (prices.max() or 1), 1e-4), 0)
        solution = self._optimise(np.append(0, prices))
        self.loss = prices / self.flow_unit, solution.value
        return solution.flows

    def least_load(self, against: float = math.nan) -> float:
        """ρ. With `against`, only as finely as it takes to tell on which side of that number it is."""
        objective = np.eye(1, 1 + len(self.flow_unit))[0]
        for _ in range(8):
            rough = self._solve(objective)
            if 1e-3 < rough.load < 1e3 or not rough.flows[self.flows.C.T @ ~self.flows.doors > 0].any():
                break
            self._set_units(self.load_unit * max(rough.load, 1e-6))
        self.best = self._optimise(objective, against / self.load_unit)
        return self.best.load * self.load_unit

    def bottleneck(self) -> list[int]:
        """After `least_load`: the resources that have no time to spare in any of the best solutions."""
        best, timed = self.best, [k for k, hull in enumerate(self.hulls) if not hull.door]
        if best.load <= 0:
            return []
        tight, priced = best.spare < 1e-6 * best.load, best.prices > 1e-7
        while len(doubtful := np.flatnonzero(tight & ~priced)):
            trial = self._optimise(np.zeros(1 + len(self.flow_unit)), spare=doubtful)
            if not (relieved := doubtful[trial.spare[doubtful] > 1e-6 * best.load]).size:
                break
            tight[relieved] = False
        owners = np.concatenate([self.plain, *(self.hulls[k].owners for k in timed)])
        hull_of = np.concatenate(
            [np.full(len(self.plain), -1), *(np.full(len(self.hulls[k].owners), k) for k in timed)]
        )
        named = set(owners[tight].tolist()) - {-1}
        for k in hull_of[tight & (owners < 0)]:  # the resources may limit only jointly, with none of them full
            C, weights = self.flows.C[:, self.hulls[k].activities], best.weights[k]
            if named.isdisjoint(C.indices.tolist()):
                shared = C @ (weights > 1e-7 if weights.max() > 1e-7 else weights >= 0)
                named |= set(np.flatnonzero(shared >= min(2, shared.max())).tolist())
        return sorted(named)

    def _set_units(self, load: float) -> None:
        flows = self.flows
        levels, self.flow_unit, self.load_unit = flows.sizes(load)
        self.balance = flows.effects.multiply(self.flow_unit).multiply(1 / levels[:, None]).tocsr()
        self.inflow = flows.arrivals / levels
        times = flows.C.multiply(self.flow_unit / flows.speeds.mean).multiply(1 / flows.servers[:, None])
        self.times = times.tocsr()[self.plain] / self.load_unit
        self.last: tuple[bytes, _Solution] | None = None

    def _in_units(self, hull: Hull, flows: Array, rows: Array | slice = slice(None)) -> Array:
        scaled = flows / self.flow_unit[hull.activities[rows]]
        return np.minimum(scaled * (1 if hull.door else self.load_unit), _STEEPEST)

    def _optimise(self, objective: Array, against: float = math.nan, spare: Array | None = None) -> _Solution:
        """Solve, and add corners until the gap is closed. Cheap ones are sought around the best prices so far."""
        growing = [k for k, hull in enumerate(self.hulls) if hull.corner is not None]
        centre, floor, previous, work = list[Array](), -math.inf, math.inf, 0
        while True:
            solution = self._solve(objective, spare)
            corners = {k: self._corner(k, solution.weights[k]) for k in growing if solution.weights[k].any()}
            gains = {k: self._worth(k, corner, solution) - solution.budgets[k] for k, corner in corners.items()}
            gain = sum(max(gain, 0) for gain in gains.values())
            if objective[0]:  # the prices, scaled until no corner gains, bound the load from below
                bound = (solution.value - sum(max(g, 0) for k, g in gains.items() if self.hulls[k].door)) / (1 + gain)
            else:
                bound = solution.value - gain * max(solution.load, 1)
            if bound > floor:
                centre, floor = solution.weights, bound
            gap = (solution.value - floor) / (solution.value if objective[0] and solution.value > 0 else 1)
            done = solution.value < against * (1 - 1e-6) or floor > against * 1.05 or gap <= self.gap
            if done or (spare is not None and solution.value < -_SPARE * self.best.load / 10):
                return solution
            work += 3_000 + sum(self.hulls[k].spans.nnz for k in growing)
            if work > _WORK and all(self.hulls[k].cheap for k in growing):
                self.estimated |= bool(objective[0]) and gap > 10 * _GAP
                return solution
            for k in (k for k in corners if gains[k] > 0):
                self._grow(k, corners[k], solution, centre[k], gap, forget=solution.value < previous - 1e-12)
            previous, self.last = solution.value, None

    def _corner(self, k: int, weights: Array) -> Array:
        hull = self.hulls[k]
        assert hull.corner is not None
        return hull.corner(weights / self.flow_unit[hull.activities])

    def _worth(self, k: int, corner: Array, solution: _Solution) -> float:
        return float(solution.weights[k] @ self._in_units(self.hulls[k], corner))

    def _grow(self, k: int, corner: Array, solution: _Solution, centre: Array, gap: float, forget: bool) -> None:
        hull, weights, corners = self.hulls[k], solution.weights[k], [corner]
        if hull.cheap:
            for t in np.linspace(0, 1, _TRIES, endpoint=False) ** 2:
                corners.append(
                    self._corner(k, centre + t * (weights - centre) + 1e-9 * self.random.random(len(centre)))
                )
            # As MaxWeight would: raise the weight of each flow that falls short, so that corners surround the flows.
            wanted, walk = solution.flows[hull.activities], centre + 1e-9 * abs(weights).max()
            for _ in range(np.clip(len(walk), _TRIES, 200)):
                corners.append(self._corner(k, walk))
                short = wanted - self._in_units(hull, corners[-1]) * (1 if hull.door else solution.load)
                walk = walk * np.exp(0.3 * min(gap**0.7, 0.3) * np.clip(short / np.maximum(wanted, 1e-9), -10, 10))
        hull.add(list(np.unique(corners, axis=0)), (hull.ages < _PATIENCE) | (not (forget and hull.cheap)))

    def _solve(self, objective: Array, spare: Array | None = None) -> _Solution:
        """With the present corners. With `spare`, at the least load and with as much room as possible in these rows."""
        if spare is None and self.last and self.last[0] == objective.tobytes():
            return self.last[1]
        timed, covers, doors = self._hull_rows()
        width, extra = timed.shape[1], 0 if spare is None else len(spare)
        first = len(objective)
        limits = np.column_stack([np.zeros(width + extra), np.full(width + extra, np.inf)])
        limits[1:first, 1] = self.flows.most / self.flow_unit
        costs = np.concatenate([objective, np.zeros(width - first), -np.ones(extra)])
        if spare is not None:
            limits[0], limits[width:, 1] = self.best.load, _SPARE * self.best.load
            room = sparse.csr_array((np.ones(extra), (spare, np.arange(extra))), (timed.shape[0], extra))
            timed = sparse.hstack([timed, room])
        forced = np.repeat([hull.door for hull in self.hulls], [len(hull.activities) for hull in self.hulls]) > 0
        prices, most = self.loss or (np.zeros(first - 1), 0)
        upper = _stack([(timed, 0), (covers[~forced], 0), (sparse.csr_array([prices * self.flow_unit]), 1)], len(costs))
        equal = _stack([(self.balance, 1), (covers[forced], 0), (doors, 0)], len(costs))
        targets = np.concatenate([-self.inflow, np.zeros(forced.sum()), np.ones(doors.shape[0])])
        result = self._linprog(costs, upper, np.append(np.zeros(upper.shape[0] - 1), most), equal, targets, limits)
        solution = self._read(result, first, timed.shape[0], forced, spare)
        self.last = (objective.tobytes(), solution) if spare is None else None
        return solution

    def _hull_rows(self) -> tuple[Matrix, Matrix, Matrix]:
        """Rows for time, at most 0; for each hull's flows less what it spans; and for the doors' time, equal to 1."""
        size = len(self.flow_unit)
        starts = np.cumsum([1 + size] + [hull.spans.shape[1] for hull in self.hulls]).tolist()
        timed, covers, doors = [(self.times, 1)], [], []
        for hull, start in zip(self.hulls, starts, strict=False):
            (doors if hull.door else timed).append((hull.rows, start))
            spans = hull.spans.tocoo()
            covers.append(
                (sparse.coo_array((-self._in_units(hull, spans.data, spans.row), spans.coords), spans.shape), start)
            )
        time_rows, cover_rows = _stack(timed, starts[-1]), _stack(covers, starts[-1])
        activities = np.concatenate([np.zeros(0, int), *(hull.activities for hull in self.hulls)])
        return (
            time_rows - _ones_at(np.zeros(time_rows.shape[0], int), starts[-1]),
            cover_rows + _ones_at(1 + activities, starts[-1]),
            _stack(doors, starts[-1]),
        )

    def _linprog(self, *program: "Array | Matrix") -> optimize.OptimizeResult:
        for tolerances in (_TOLERANCES, {}):
            result = optimize.linprog(*program, options=tolerances | time_left(self.deadline))
            time_left(self.deadline)
            if result.success:
                return result
        if result.status == 2:
            raise Unbalanced
        raise ValueError(f"The load could not be computed ({result.message}). Bring the rates closer in size.")

    def _read(
        self, result: optimize.OptimizeResult, first: int, rows: int, forced: Array, spare: Array | None
    ) -> _Solution:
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
            budgets.append((equal if hull.door else upper)[row[hull.door]])
            row[hull.door] += hull.rows.shape[0]
            hull.ages = np.where(costs[len(costs) - len(hull.ages) :] > 1e-9, hull.ages + 1, 0)
        return _Solution(result.fun, result.x[0], result.x[1:first], room, upper[:rows], weights, budgets)


def _stack(blocks: list[tuple[Matrix, int]], width: int) -> Matrix:
    """The blocks one below the other, each from its own first column on."""
    parts, starts = [block.tocoo() for block, _ in blocks], [start for _, start in blocks]
    tops = np.cumsum([0] + [part.shape[0] for part in parts])
    data = np.concatenate([np.zeros(0), *(part.data for part in parts)])
    rows = np.concatenate([np.zeros(0, int), *(part.row + top for part, top in zip(parts, tops, strict=False))])
    columns = np.concatenate([np.zeros(0, int), *(part.col + start for part, start in zip(parts, starts, strict=True))])
    return sparse.csr_array((data, (rows, columns)), (tops[-1], width))


def _ones_at(columns: Array, width: int) -> Matrix:
    return sparse.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), width))
