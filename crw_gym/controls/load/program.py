"""Finds the load and its bottleneck by column generation: vertices are added until none improves the solution."""

import math

import numpy as np

from crw_gym.checks import Array
from crw_gym.controls.load.flows import Flows
from crw_gym.controls.load.hulls import time_left
from crw_gym.controls.load.master import SPARE, Master, Solution

_GAP, _SAMPLED_GAP = 1e-7, 1e-3  # the relative error that the load may have, with exact and with sampled modes
_WORK = 2_000_000  # entries of vertices, summed over the rounds, after which cheap ones end in an estimate
_TRIES = 12  # cheap vertices per round between the best prices so far and the present ones
_DIMENSIONS = 200  # the most activities in a hull for which `_surrounding_vertices` keeps every vertex
_PATIENCE = 4  # rounds for which an unused vertex is kept


class Program(Master):
    """The master problem with the loop that adds vertices. Each method raises TimeoutError after `deadline`.

    A rough `guess` of the load helps to choose the units.
    """

    def __init__(self, flows: Flows, deadline: float, guess: float = math.inf) -> None:
        super().__init__(flows, deadline, guess)
        self.estimated = any(hull.sampled for hull in self.hulls)
        self.gap = _SAMPLED_GAP if self.estimated else _GAP
        self.floor = 0.0  # after `least_load`, what the load is known to be at least
        self.random = np.random.default_rng(0)

    def least_loss(self, prices: Array) -> Array:
        """Minimise the losses at these (l,) prices, and hold all later solutions to that minimum.

        Returns the (l,) flows, as multiples of their rough sizes.
        """
        prices = prices * self.flow_unit
        prices = np.where(prices > 0, np.maximum(prices / (prices.max() or 1), 1e-4), 0)
        solution = self._optimise(np.append(0, prices))
        self.loss = prices / self.flow_unit, solution.value
        return solution.flows

    def least_load(self, against: float = math.nan) -> float:
        """Return the least ρ. With `against`, it is only as precise as it takes to compare it with that number."""
        objective = np.eye(1, 1 + len(self.flow_unit))[0]
        for _ in range(8):  # rescale until ρ is within a factor of 1,000 of its unit
            rough = self.solve(objective)
            if 1e-3 < rough.load < 1e3 or not rough.flows[self.flows.C.T @ ~self.flows.dispatchers > 0].any():
                break
            self.set_units(self.load_unit * max(rough.load, 1e-6))
        self.best = self._optimise(objective, against / self.load_unit)
        return self.best.load * self.load_unit

    def bottleneck(self) -> list[int]:
        """List the resources that have no time to spare in any optimal solution. Call `least_load` first.

        A tight row with a positive dual value is certainly one. The other tight rows are tested by maximising their
        slack.
        """
        best, timed = self.best, [k for k, hull in enumerate(self.hulls) if not hull.dispatcher]
        if best.load <= 0:
            return []
        tight, priced = best.spare < 1e-6 * best.load, best.prices > 1e-7
        while len(doubtful := np.flatnonzero(tight & ~priced)):
            trial = self._optimise(np.zeros(1 + len(self.flow_unit)), spare=doubtful)
            if not (relieved := doubtful[trial.spare[doubtful] > 1e-6 * best.load]).size:
                break
            tight[relieved] = False
        groups = [self.plain, *(self.hulls[k].owners for k in timed)]
        owners, hull_of = np.concatenate(groups), np.repeat([-1, *timed], list(map(len, groups)))
        named = set(owners[tight].tolist()) - {-1}
        for k in hull_of[tight & (owners < 0)]:  # the resources may limit only jointly, with none of them full
            C, weights = self.flows.C[:, self.hulls[k].activities], best.weights[k]
            if named.isdisjoint(C.indices.tolist()):
                shared = C @ (weights > 1e-7 if weights.max() > 1e-7 else weights >= 0)
                named |= set(np.flatnonzero(shared >= min(2, shared.max())).tolist())
        return sorted(named)

    def _optimise(self, objective: Array, against: float = math.nan, spare: Array | None = None) -> Solution:
        """Solve and add vertices in turn, until the value is within the gap of its lower bound `floor`.

        Dual values swing from round to round, so cheap vertices are also sought around `centre`, those of the best
        bound.
        """
        growing = [k for k, hull in enumerate(self.hulls) if hull.vertex is not None]
        centre, floor, previous, work = list[Array](), -math.inf, math.inf, 0.0
        while True:
            solution = self.solve(objective, spare)
            vertices = {k: self._vertex(k, solution.weights[k]) for k in growing if solution.weights[k].any()}
            gains = {k: self._worth(k, vertex, solution) - solution.budgets[k] for k, vertex in vertices.items()}
            gain = sum(max(gain, 0) for gain in gains.values())
            if objective[0]:  # the prices, scaled until no vertex gains, bound the load from below
                dispatched = sum(max(g, 0) for k, g in gains.items() if self.hulls[k].dispatcher)
                bound = (solution.value - dispatched) / (1 + gain)
            else:
                bound = solution.value - gain * max(solution.load, 1)
            if bound > floor:
                centre, floor = solution.weights, bound
            self.floor = floor * self.load_unit
            gap = (solution.value - floor) / (solution.value if objective[0] and solution.value > 0 else 1)
            done = solution.value < against * (1 - 1e-6) or floor > against * 1.05 or gap <= self.gap
            if done or (spare is not None and solution.value < -SPARE * self.best.load / 10):
                return solution
            work += 5_000 + sum(self.hulls[k].spans.nnz * max(len(centre[k]) / 100, 1) for k in growing)
            if work > _WORK and all(self.hulls[k].cheap for k in growing):
                self.estimated |= bool(objective[0] and gap > 10 * _GAP)
                return solution
            for k in (k for k in vertices if gains[k] > 0):
                self._grow(k, vertices[k], solution, centre[k], gap, forget=solution.value < previous - 1e-12)
            previous, self.last = solution.value, None

    def _vertex(self, k: int, weights: Array) -> Array:
        """Return the best vertex of hull k for these weights, which are in the program's units."""
        hull = self.hulls[k]
        assert hull.vertex is not None
        return hull.vertex(weights / self.flow_unit[hull.activities])

    def _worth(self, k: int, vertex: Array, solution: Solution) -> float:
        """Return the value of a vertex of hull k at the solution's dual values."""
        return float(solution.weights[k] @ self.in_units(self.hulls[k], vertex))

    def _grow(self, k: int, vertex: Array, solution: Solution, centre: Array, gap: float, forget: bool) -> None:
        """Add the vertex to hull k, and more if they are cheap. With `forget`, drop cheap ones that are long unused."""
        hull, weights, vertices = self.hulls[k], solution.weights[k], [vertex]
        if hull.cheap:
            for t in np.linspace(0, 1, _TRIES, endpoint=False) ** 2:
                ties = 1e-9 * self.random.random(len(centre))
                vertices.append(self._vertex(k, centre + t * (weights - centre) + ties))
            vertices += self._surrounding_vertices(k, centre + 1e-9 * abs(weights).max(), solution, gap)
        hull.add(list(np.unique(vertices, axis=0)), (hull.ages < _PATIENCE) | (not (forget and hull.cheap)))

    def _surrounding_vertices(self, k: int, weights: Array, solution: Solution, gap: float) -> list[Array]:
        """Find vertices that surround the flows as MaxWeight would, by raising the weights of what falls short.

        In many dimensions that takes many steps, so each stretch of them is replaced by its mean.
        """
        hull, wanted = self.hulls[k], solution.flows[self.hulls[k].activities]
        stretches, length = (max(len(wanted), _TRIES), 1) if len(wanted) <= _DIMENSIONS else (60, len(wanted) // 25)
        step, means = 0.3 * min(gap**0.7, 0.3) / length, []
        for _ in range(stretches):
            time_left(self.deadline)
            vertices = []
            for _ in range(length):
                vertices.append(self._vertex(k, weights))
                served = self.in_units(hull, vertices[-1])
                if not hull.dispatcher:  # so that the weights do not all drift one way
                    served *= solution.load if length == 1 else (weights @ wanted) / (weights @ served or 1)
                shortfall = np.clip((wanted - served) / np.maximum(wanted, 1e-9), -10 * length, 10)
                weights = weights * np.exp(step * shortfall)
            means.append(np.mean(vertices, axis=0))
        return means
