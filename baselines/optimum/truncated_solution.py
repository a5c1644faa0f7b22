"""The solution of one truncated problem, and what it says about whether its caps are high enough."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from baselines.optimum.boundary import Boundary, cap_increase, congestion, largest_charge, unit_costs
from baselines.optimum.cost_probes import cost_beyond
from baselines.optimum.iteration import ROUNDING, iterate, negligible_cost, stationary
from baselines.optimum.mdp import MDP
from baselines.optimum.multigrid import Blocks, partitions, single_states
from baselines.optimum.transitions import Transitions
from baselines.optimum.truncation import truncate
from crw_gym.checks import Array

TOLERANCE = 1e-4  # the relative width of the bounds
_SETTLED = 4e-4  # the relative change of the cost that higher caps may still be expected to bring
MAX_BOUNDARY_MASS = 1e-4  # the greatest boundary mass that the default caps may have
_MAX_ENLARGEMENT = 4  # the greatest factor on each cap, for the truncation on which a cost is verified
_MAX_BAND = 5e6  # states × bandwidth, up to which a factorisation takes a fraction of a second
_TRUSTED = 0.8  # near a cap the truncation distorts the policy, so the agent keeps to this share of each cap


class TruncatedSolution:
    """Builds and solves the decision process within one boundary, as soon as it is made.

    Arrays with m + 1 entries are for the m queues and then their sum, as `Boundary.limits` is.

    Attributes:
        boundary: The caps.
        size: The number of states.
        low, high: Bounds on the optimal average cost of the truncated problem.
        converged: Whether those bounds have met.
        cost: The best estimate of that optimum.
        boundary_mass: The share of time that the policy spends at a cap.
    """

    def __init__(self, transitions: Transitions, boundary: Boundary, progress: Callable[[float, str], None]) -> None:
        """`progress` is called with the share of the work that is done, and a note for the user."""
        self._model, self.boundary = transitions.model, boundary
        self._shape = (*transitions.phases, *(boundary.caps + 1).tolist())

        def report(low: float, high: float) -> None:
            digits = math.log(max(abs(high) / (abs(high - low) + 1e-99), 1), 1 / TOLERANCE)
            progress(min(digits, 1), f"caps {boundary}: {low:.5g} to {high:.5g}")

        mdp = truncate(transitions, boundary, lambda: progress(0, f"caps {boundary}: listing the states"))
        self._cells = mdp.grid.cells
        self.size, self._negligible = len(self._cells), negligible_cost(mdp)
        for levels in self._hierarchies(mdp, len(transitions.phases)):
            values = self._initial_values(mdp)
            policy = iterate(mdp, levels, values, TOLERANCE, report)
            choice, self.low, self.high, self.converged = policy
            mass, policy_cost = stationary(mdp, levels, policy, lambda: report(self.low, self.high))
            self._mass_converged = not math.isnan(policy_cost)
            rounding = ROUNDING * float(mass @ np.abs(values))
            self.low, self.high = self.low - rounding, self.high + rounding
            self.converged &= rounding <= TOLERANCE / 100 * abs(self.high) + self._negligible
            if self.converged and self._mass_converged:
                break
        self.cost = 0.0 if self.low <= 0 <= self.high else (self.low + self.high) / 2
        if not self.converged:
            self.cost = min(max(policy_cost, self.low), self.high) if self._mass_converged else self.high
        played = np.bincount(mdp.control[choice].ravel(), minlength=len(transitions.controls)) > 0
        self._controls, rows = transitions.controls[played], np.cumsum(played) - 1
        self._table = rows.astype(np.uint16 if len(self._controls) <= 2**16 else np.uint32)[mdp.control][choice]
        self._measure_boundary(mass, transitions)

    def _hierarchies(self, mdp: MDP, modes: int) -> Iterator[list[Blocks]]:
        """Yields the levels of the multigrid, and then, should they fail, one level if the chain can be factorised."""
        yield (levels := partitions(mdp.grid, self._shape, modes))
        if len(levels) > 1 and self.size**2 / max(self._shape) <= _MAX_BAND:
            yield [single_states(self.size)]

    def _lengths(self) -> Array:
        """Returns the (m + 1, states) lengths of each queue and of their sum."""
        lengths, rest = np.zeros((len(self.boundary.caps) + 1, len(self._cells)), np.int32), self._cells
        for i, cap in reversed(list(enumerate(self.boundary.caps.tolist()))):
            rest, lengths[i] = np.divmod(rest, cap + 1)
            lengths[-1] += lengths[i]
        return lengths

    def _initial_values(self, mdp: MDP) -> Array:
        """Returns quadratic values to start from, whose greedy policy is near MaxWeight and so seldom gets stuck."""
        values, weights = np.zeros(len(self._cells)), np.maximum(unit_costs(self._model, self.boundary.caps), 0)
        for x, weight in zip(self._lengths(), [*weights, weights.mean() / 10], strict=True):
            values += weight * np.square(x, dtype=float)
        return values * (2 / mdp.mean_step)

    def _measure_boundary(self, mass: Array, transitions: Transitions) -> None:
        """Finds the marginals, the time at each cap and a few typical states from the stationary distribution."""
        network, limits, lengths = self._model.network, self.boundary.limits, self._lengths()
        self._marginals = [np.bincount(x, mass, limit + 1) for x, limit in zip(lengths, limits, strict=True)]
        # A queue is at its cap once it has no room for one more delivery. Its own capacity does not count as a cap.
        delivery = np.append((np.ceil(network.feeds.toarray()) * network.largest_batches).max(axis=1), 1)
        delivery = np.maximum(delivery, np.append(transitions.loss_units, transitions.loss_units.max()))
        self._artificial = np.append(self.boundary.caps < network.capacity, self.boundary.total is not None)
        edges = np.where(self._artificial, limits + 1 - np.clip(delivery, 1, limits), limits + 1).astype(np.int64)
        # Nor does a cap that no policy comes near, as on the queue of a token.
        self._artificial &= lengths.max(axis=1) + np.append(transitions.rises, transitions.rise) > limits
        self._mass_at_caps = np.array([own[edge:].sum() for own, edge in zip(self._marginals, edges, strict=True)])
        self.boundary_mass = float(mass[(lengths >= edges[:, None]).any(axis=0)].sum())
        quantiles = np.searchsorted(np.cumsum(mass), np.array([0.25, 0.5, 0.75, 0.95]) * mass.sum())
        self._typical_states = lengths[:-1, np.unique([mass.argmax(), *np.minimum(quantiles, len(mass) - 1)])].T

    @property
    def truncated(self) -> Array:
        """An (m,) mask of the queues that some policy takes to a cap that the network itself does not have."""
        return self._artificial[:-1] | (self._artificial[-1] & np.isinf(self._model.network.capacity))

    @property
    def doubt(self) -> str:
        """The warning that says why the truncated problem itself is not solved, or an empty string if it is."""
        if not self.converged:
            return (
                f"The bounds stay at {self.low:.5g} and {self.high:.5g}, as they do when some states can never be "
                f"left, or when a cost is so large that rounding hides the others. {self.cost:.5g} is the cost of the "
                "best policy found, from the initial state. Give every state a way out, or lower the largest cost."
            )
        if not self._mass_converged:
            return (
                f"The stationary distribution did not converge, so the effect of the caps {self.boundary} on the cost "
                f"{self.cost:.5g} is unknown. Compare the costs at several values of max_queue."
            )
        return ""

    def agrees_with(self, cost: float) -> bool:
        """Whether the cost on another truncation is as near to this one as a settled cost should be."""
        return abs(cost - self.cost) <= (_SETTLED + TOLERANCE) * abs(self.cost) + 10 * self._negligible

    def enlarged(self, growth: float) -> Boundary:
        """Returns a boundary whose caps are all higher, and which holds about `growth` times as many states."""
        factor = min(growth ** (1 / np.count_nonzero(self.truncated)), _MAX_ENLARGEMENT)
        caps = np.where(self.truncated, np.ceil(factor * self.boundary.caps), self.boundary.caps)
        total = self.boundary.total and math.ceil(factor * self.boundary.total)
        return Boundary(np.minimum(caps, self._model.network.capacity).astype(np.int64), total, charges_losses=True)

    def hidden_cost(self) -> Array:
        """Returns the (m + 1,) costs that a user's function adds beyond each cap, as multiples of what is tolerated."""
        if not callable(self._model.cost_function):
            return np.zeros(len(self._marginals))
        truncated = np.append(self.truncated, self._artificial[-1])
        hidden = cost_beyond(self._model, self.boundary, truncated, self._marginals, self._typical_states)
        allowed = _SETTLED * abs(self.cost) + self._negligible
        return np.minimum(hidden, 1e100 * allowed) / allowed

    def wider(self) -> Boundary | None:
        """Returns the boundary to try next, or None once the cost seems to have settled."""
        excess = self._truncation_error(self._mass_at_caps, self.boundary.limits)
        if excess.sum() <= 1 and (excess := self.hidden_cost()).max() <= 1:
            return None
        # The tolerance is shared among the caps that matter, with a margin of two. The worst cap always moves.
        excess *= 2 * np.count_nonzero(excess > 0.1 / len(excess))
        excess[excess.argmax()] = max(excess.max(), 2)
        rises = [cap_increase(marginal, e) if e > 1 else 0 for marginal, e in zip(self._marginals, excess, strict=True)]
        limits = self.boundary.limits + rises
        caps = np.minimum(limits[:-1], self._model.network.capacity).astype(np.int64)
        if self.boundary.total is None:
            return Boundary(caps, charges_losses=True)
        # A cap on a busy queue tempts the policy to keep that queue full and shed its arrivals, which distorts the
        # values and slows the solution. So a queue that would crowd a cap at half the sum gets none of its own.
        total, half = int(max(limits[-1], caps.max())), self.boundary.total // 2
        busy = self._truncation_error(np.array([marginal[half:].sum() for marginal in self._marginals[:-1]]), half) > 1
        return Boundary(np.where(busy, total, caps), total, charges_losses=True)

    def _truncation_error(self, mass: Array, caps: Array | int) -> Array:
        """Returns the error from spending the shares `mass` of the time at these caps, as multiples of the tolerance.

        A cap K lowers the mean length of an M/M/1 queue by K · boundary mass / (1 - ρ). Each cap is judged in that way.
        """
        cost_at_cap = caps * unit_costs(self._model, self.boundary.caps).max() + largest_charge(self._model)
        shortfall = mass * cost_at_cap * congestion(self._model)
        return np.maximum(shortfall / (_SETTLED * abs(self.cost) + 100 * self._negligible), mass / MAX_BOUNDARY_MASS)

    def to_arrays(self) -> dict[str, Array]:
        """Returns the arrays that are cached and make up a `Solution`. The table holds the states within `trusted`."""
        limits = self.boundary.limits
        reached = np.array([np.flatnonzero(marginal > 1e-12).max() for marginal in self._marginals])
        inner = np.maximum(np.ceil(_TRUSTED * limits).astype(np.int64) - 1, 1)
        trusted = np.where(self._artificial, np.where(reached < limits, np.maximum(inner, reached), inner), limits)
        within = (self._lengths() <= trusted[:, None]).all(axis=0)
        return {
            "figures": np.array([self.cost, self.low, self.high, self.boundary_mass]),
            "caps": self.boundary.caps,
            "total": np.array([self.boundary.total or 0]),
            "trusted": trusted[:-1],
            "cells": self._cells[within],
            "table": self._table[within],
            "controls": self._controls,
        }
