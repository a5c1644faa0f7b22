"""The solution within one set of walls, and what it says about them."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from baselines.optimum.chain import Chain
from baselines.optimum.cost_probes import cost_beyond
from baselines.optimum.iteration import ROUNDING, iterate, negligible_cost, stationary
from baselines.optimum.multigrid import Blocks, partitions, single_states
from baselines.optimum.transitions import Transitions
from baselines.optimum.truncation import truncate
from baselines.optimum.walls import Walls, congestion, distance, largest_charge, prices
from crw_gym.checks import Array

TOLERANCE = 1e-4  # the relative width of the bounds
_SETTLED = 4e-4  # the relative change of the cost that wider walls may still be expected to bring
RARE = 1e-4  # the greatest boundary mass
_MAX_ENLARGEMENT = 4  # of each cap, for the truncation on which a cost is verified
_MAX_BAND = 5e6  # states × bandwidth, up to which a factorisation takes a fraction of a second
_TRUSTED = 0.8  # near a wall the policy is bent by the truncation, so the agent keeps this far inside


class Stage:
    """Arrays with m + 1 entries are for the queues and then their sum, as `Walls.limits` is."""

    def __init__(self, transitions: Transitions, walls: Walls, advance: Callable[[float, str], None]) -> None:
        """`advance` is told the share that is done, and a note."""
        self._model, self.walls = transitions.model, walls
        self._shape = (*transitions.phases, *(walls.caps + 1).tolist())

        def report(low: float, high: float) -> None:
            digits = math.log(max(abs(high) / (abs(high - low) + 1e-99), 1), 1 / TOLERANCE)
            advance(min(digits, 1), f"caps {walls}: {low:.5g} to {high:.5g}")

        chain = truncate(transitions, walls, lambda: advance(0, f"caps {walls}: listing the states"))
        self._cells = chain.grid.cells
        self.size, self._negligible = len(self._cells), negligible_cost(chain)
        for levels in self._hierarchies(chain, len(transitions.phases)):
            values = self._guess(chain)
            policy = iterate(chain, levels, values, TOLERANCE, report)
            choice, self.low, self.high, self.closed = policy
            mass, policy_cost = stationary(chain, levels, policy, lambda: report(self.low, self.high))
            self._mass_converged = not math.isnan(policy_cost)
            rounding = ROUNDING * float(mass @ np.abs(values))
            self.low, self.high = self.low - rounding, self.high + rounding
            self.closed &= rounding <= TOLERANCE / 100 * abs(self.high) + self._negligible
            if self.closed and self._mass_converged:
                break
        self.cost = 0.0 if self.low <= 0 <= self.high else (self.low + self.high) / 2
        if not self.closed:
            self.cost = min(max(policy_cost, self.low), self.high) if self._mass_converged else self.high
        self._table = chain.control.astype(np.uint16)[choice]
        self._weigh(mass, transitions)

    def _hierarchies(self, chain: Chain, modes: int) -> Iterator[list[Blocks]]:
        """The multigrid's levels. Should they fail, a single level follows if the chain can be factorised whole."""
        yield (levels := partitions(chain.grid, self._shape, modes))
        if len(levels) > 1 and self.size**2 / max(self._shape) <= _MAX_BAND:
            yield [single_states(self.size)]

    def _lengths(self) -> Array:
        """(m + 1, states)."""
        lengths, rest = np.zeros((len(self.walls.caps) + 1, len(self._cells)), np.int32), self._cells
        for i, cap in reversed(list(enumerate(self.walls.caps.tolist()))):
            rest, lengths[i] = np.divmod(rest, cap + 1)
            lengths[-1] += lengths[i]
        return lengths

    def _guess(self, chain: Chain) -> Array:
        """Quadratic values, whose greedy policy is near MaxWeight and so seldom gets stuck."""
        values, weights = np.zeros(len(self._cells)), np.maximum(prices(self._model, self.walls.caps), 0)
        for x, weight in zip(self._lengths(), [*weights, weights.mean() / 10], strict=True):
            values += weight * np.square(x, dtype=float)
        return values * (2 / chain.pace)

    def _weigh(self, mass: Array, transitions: Transitions) -> None:
        network, limits, lengths = self._model.network, self.walls.limits, self._lengths()
        self._laws = [np.bincount(x, mass, limit + 1) for x, limit in zip(lengths, limits, strict=True)]
        # A queue is at its wall once it has no room for one more delivery. Its own capacity is no wall.
        delivery = np.append((np.ceil(network.feeds.toarray()) * network.largest_batches).max(axis=1), 1)
        delivery = np.maximum(delivery, np.append(transitions.loss_units, transitions.loss_units.max()))
        self._artificial = np.append(self.walls.caps < network.capacity, self.walls.total is not None)
        edges = np.where(self._artificial, limits + 1 - np.clip(delivery, 1, limits), limits + 1).astype(np.int64)
        # Nor is a cap that no policy comes near, as on the queue of a token.
        self._artificial &= lengths.max(axis=1) + np.append(transitions.rises, transitions.rise) > limits
        self._at_walls = np.array([law[edge:].sum() for law, edge in zip(self._laws, edges, strict=True)])
        self.boundary_mass = float(mass[(lengths >= edges[:, None]).any(axis=0)].sum())
        quantiles = np.searchsorted(np.cumsum(mass), np.array([0.25, 0.5, 0.75, 0.95]) * mass.sum())
        self._typical_states = lengths[:-1, np.unique([mass.argmax(), *np.minimum(quantiles, len(mass) - 1)])].T

    @property
    def truncated(self) -> Array:
        """(m,) bool: the queues that some policy takes to a cap that the network itself does not have."""
        return self._artificial[:-1] | (self._artificial[-1] & np.isinf(self._model.network.capacity))

    @property
    def doubt(self) -> str:
        """Why the truncated problem itself is not solved, or nothing if it is."""
        if not self.closed:
            return (
                f"The bounds stay at {self.low:.5g} and {self.high:.5g}, as they do when some states can never be "
                f"left, or when a cost is so large that rounding hides the others. {self.cost:.5g} is the cost of the "
                "best policy found, from the initial state. Give every state a way out, or lower the largest cost."
            )
        if not self._mass_converged:
            return (
                f"The stationary distribution did not converge, so the effect of the caps {self.walls} on the cost "
                f"{self.cost:.5g} is unknown. Compare the costs at several values of max_queue."
            )
        return ""

    def agrees_with(self, cost: float) -> bool:
        """Whether the cost on another truncation is as near to this one as a settled cost should be."""
        return abs(cost - self.cost) <= (_SETTLED + TOLERANCE) * abs(self.cost) + 10 * self._negligible

    def enlarged(self, growth: float) -> Walls:
        """Walls that all lie farther out, and hold about `growth` times as many states."""
        factor = min(growth ** (1 / np.count_nonzero(self.truncated)), _MAX_ENLARGEMENT)
        caps = np.where(self.truncated, np.ceil(factor * self.walls.caps), self.walls.caps)
        total = self.walls.total and math.ceil(factor * self.walls.total)
        return Walls(np.minimum(caps, self._model.network.capacity).astype(np.int64), total, tolled=True)

    def hidden_cost(self) -> Array:
        """(m + 1,): how many times too much of a user's cost function lies beyond each cap."""
        if not callable(self._model.cost_function):
            return np.zeros(len(self._laws))
        truncated = np.append(self.truncated, self._artificial[-1])
        hidden = cost_beyond(self._model, self.walls, truncated, self._laws, self._typical_states)
        allowed = _SETTLED * abs(self.cost) + self._negligible
        return np.minimum(hidden, 1e100 * allowed) / allowed

    def wider(self) -> Walls | None:
        """The walls to try next, or None once the cost seems to have settled."""
        excess = self._excess(self._at_walls, self.walls.limits)
        if excess.sum() <= 1 and (excess := self.hidden_cost()).max() <= 1:
            return None
        excess *= 2 * np.count_nonzero(excess > 0.1 / len(excess))
        excess[excess.argmax()] = max(excess.max(), 2)
        limits = self.walls.limits + [
            distance(law, e) if e > 1 else 0 for law, e in zip(self._laws, excess, strict=True)
        ]
        caps = np.minimum(limits[:-1], self._model.network.capacity).astype(np.int64)
        if self.walls.total is None:
            return Walls(caps, tolled=True)
        # A cap on a busy queue tempts the policy to keep that queue full and shed its arrivals, which bends the values
        # and slows the solution. So a queue that would crowd a cap at half the sum gets none of its own.
        total, half = int(max(limits[-1], caps.max())), self.walls.total // 2
        busy = self._excess(np.array([law[half:].sum() for law in self._laws[:-1]]), half) > 1
        return Walls(np.where(busy, total, caps), total, tolled=True)

    def _excess(self, mass: Array, caps: Array | int) -> Array:
        """How many times too much it is to spend this share of time at these caps.

        A cap K lowers the mean length of an M/M/1 queue by K · boundary mass / (1 - ρ). Each wall is judged so.
        """
        dearest = caps * prices(self._model, self.walls.caps).max() + largest_charge(self._model)
        shortfall = mass * dearest * congestion(self._model)
        return np.maximum(shortfall / (_SETTLED * abs(self.cost) + 100 * self._negligible), mass / RARE)

    def record(self) -> dict[str, Array]:
        """All that is kept. The table holds the states within `trusted`."""
        limits = self.walls.limits
        reached = np.array([np.flatnonzero(law > 1e-12).max() for law in self._laws])
        inner = np.maximum(np.ceil(_TRUSTED * limits).astype(np.int64) - 1, 1)
        trusted = np.where(self._artificial, np.where(reached < limits, np.maximum(inner, reached), inner), limits)
        within = (self._lengths() <= trusted[:, None]).all(axis=0)
        return {
            "figures": np.array([self.cost, self.low, self.high, self.boundary_mass]),
            "caps": self.walls.caps,
            "total": np.array([self.walls.total or 0]),
            "trusted": trusted[:-1],
            "cells": self._cells[within],
            "table": self._table[within],
        }
