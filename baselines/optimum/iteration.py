"""Policy iteration for the average cost, and the stationary distribution of the policy that it finds.

Throughout, h is the relative value function and T the Bellman operator. Each policy is evaluated only roughly, and with
a small discount rate, which keeps Poisson's equation solvable for a policy with several closed classes of states.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from baselines.optimum.mdp import MDP, improve, visit
from baselines.optimum.multigrid import DIRECT, Blocks, Poisson, balance
from crw_gym.checks import Array

_STEPS = 6  # the most multigrid steps between two policy improvements
_PATIENCE = 30  # the width of the bounds must halve within this many improvements
# Limits on the horizon, as multiples of the time that the longest backlog takes to drain. Each is tried in turn, until
# the bounds stop narrowing under it.
_DRAINS = (3, 1e9, 0.3, 3)
ROUNDING = 1e-14  # the error of Th - h in floating point, relative to h


class IterationResult(NamedTuple):
    """The result of policy iteration."""

    choice: Array  # (states, draws) the policy
    low: float  # a lower bound on the optimal average cost
    high: float  # an upper bound
    converged: bool  # whether the bounds have met within the tolerance


def iterate(
    mdp: MDP, levels: list[Blocks], values: Array, tolerance: float, report: Callable[[float, float], None]
) -> IterationResult:
    """Runs policy iteration until the bounds on the optimal average cost meet, or stop narrowing.

    For any values h, the optimum lies between the least and the greatest entry of Th - h, so the bounds hold however
    roughly h was found. Each round takes the greedy policy, and corrects h for what it does within a horizon.

    Args:
        mdp: The decision process.
        levels: The partitions of the multigrid method.
        values: (states,) a first guess of h, which is updated in place.
        tolerance: The width of the bounds to reach, relative to the cost.
        report: A function that is called with the two bounds after each improvement.
    """
    size = len(mdp.cost)
    gain, choice = np.zeros(size), np.zeros((size, len(mdp.draws)), np.uint32)
    horizon, low = _Horizon(mdp, len(levels)), -np.inf
    target_width = tolerance if size > 10 * DIRECT else 1e-8 * (size > DIRECT)  # small chains can afford digits
    # The safe values are those with the lowest upper bound so far. A failed correction returns to them.
    noise, safe_values, safe_top = negligible_cost(mdp), values.copy(), np.inf
    for drains in _DRAINS[len(levels) == 1 :]:
        narrowest, stalled = np.inf, 0  # `stalled` counts the improvements since the width last halved
        while stalled < _PATIENCE:
            _improve(mdp, values, choice, gain, noise)
            if gain.max() < safe_top:
                safe_values[:], safe_top = values, gain.max()
            elif not gain.max() < safe_top + max(3 * (safe_top - low), horizon.holding / 2):
                values[:] = safe_values  # an exact correction would never raise the upper bound
                horizon.shorten()
                _improve(mdp, values, choice, gain, noise)
            low, high = max(low, gain.min()), gain.max()
            if stalled > 5:  # a closed class that the policy never enters may keep the bounds apart
                high = gain[_visited(mdp, choice)].max()
            report(low, high)
            converged = high - low <= tolerance * abs(high) + noise
            found = IterationResult(choice, float(min(low, high)), float(high), converged)
            if high - low <= target_width * abs(high) + noise or (converged and stalled > 5):
                return found
            narrowest, stalled = (high - low, 0) if high - low < narrowest / 2 else (narrowest, stalled + 1)
            # Policy evaluation: solve for a correction of h, with Th - h as the residual.
            gain -= gain.mean()
            before, discount = gain.std(), horizon.next_discount(np.ptp(gain), np.ptp(values), drains)
            Poisson(mdp.chain_under(choice), levels, discount).solve(gain, values, _STEPS, 0.05 * before)
            values -= values[mdp.first]
            horizon.solved = gain.std() <= 0.7 * before
    return found


def _improve(mdp: MDP, values: Array, choice: Array, gain: Array, noise: float) -> None:
    """Calls `improve`, and removes the rounding error that Th - h has where a huge penalty makes h huge.

    This moves the bounds by at most `ROUNDING` times the stationary mean of the size of h, to which such states add
    little. The caller of `iterate` widens them by that much.
    """
    improve(mdp, values, choice, gain)
    if ROUNDING * np.ptp(values) > noise:
        rounding = ROUNDING * np.abs(values)
        gain[:] = np.clip(gain[mdp.first], gain - rounding, gain + rounding)


def negligible_cost(mdp: MDP) -> float:
    """Returns the difference of costs that is put down to rounding.

    It follows the smallest cost too, so that one huge penalty does not make the ordinary costs negligible.
    """
    costs = np.abs(np.concatenate([mdp.cost, mdp.charge]))
    largest = costs.max(initial=1e-100)
    return float(np.clip(1e-6 * costs.min(initial=largest, where=costs > 0), 1e-13 * min(largest, 1), 1e-11 * largest))


class _Horizon:
    """Chooses the discount rate of each policy evaluation, which thus looks about 1 / rate slots ahead.

    The horizon starts short and doubles while all goes well. An early policy may have several closed classes of states,
    and so no relative values, and the longer the horizon, the more an inexact correction can spoil.
    """

    def __init__(self, mdp: MDP, levels: int) -> None:
        self.holding = np.abs(mdp.cost).max()
        self.scale = max(self.holding, np.abs(mdp.charge).max(), 1e-100)
        self.solved = True  # whether the last correction left little of its residual
        self._discount, self._span = 0.02 * mdp.mean_step, np.inf
        self._least_rate = 1e-10  # a floor on the rate, which a failed correction raises and which then decays
        # The rate whose horizon is about the time that the state takes to cross the grid.
        self._crossing = mdp.mean_step / 2 ** (levels + 4) if levels > 1 else 0

    def shorten(self) -> None:
        """Keeps the horizon short for a while, after a correction has made the values worse."""
        self._least_rate = min(8 * self._discount, 1)

    def next_discount(self, span: float, values_span: float, drains: float) -> float:
        """Returns the next discount rate, given the ranges of Th - h (`span`) and of h (`values_span`).

        The horizon stays within `drains` times what the longest backlog takes to drain.
        """
        least = max(self.holding / (drains * max(values_span, 100 * self.scale)), self._least_rate)
        if span > 2 * self.scale:  # the policy is still far from optimal
            least = max(least, self._crossing)
        factor = 0.5 if self.solved and span < 2 * self._span else 2
        self._discount = min(max(self._discount * factor, least), 1)
        self._span, self._least_rate = span, max(0.8 * self._least_rate, 1e-10)
        return self._discount


def _visited(mdp: MDP, choice: Array) -> Array:
    """Returns a (states,) mask of the states that this policy can reach from the initial one."""
    seen = np.zeros(len(choice), np.bool_)
    visit(mdp.chain_under(choice), mdp.first, seen, np.zeros(len(choice), np.uint32))
    return seen


def stationary(
    mdp: MDP, levels: list[Blocks], policy: IterationResult, report: Callable[[], None]
) -> tuple[Array, float]:
    """Returns the policy's (states,) stationary distribution, and the average cost that follows from it.

    The cost must lie near the bounds, which were found without it. If not, the distribution did not converge, and the
    cost is NaN.
    """
    costs = mdp.cost + mdp.charge[policy.choice] @ mdp.draws
    # Mass moves only a few cells in a sweep, so from a distant first state it starts out spread over all that follow.
    mass = _visited(mdp, policy.choice).astype(float) if mdp.first else np.zeros(len(costs))
    tolerance = min(max(1e-7 * len(mass), 1e-3), 0.01)  # small chains can afford digits
    for _ in range(100):
        before = mass.copy()
        balance(mdp.chain_under(policy.choice), levels, mdp.first, mass)
        report()
        cost, margin = float(mass @ costs), 0.05 * (mass @ np.abs(costs)) + 1e-9 * np.abs(costs).mean()
        consistent = policy.low - margin <= cost <= policy.high + margin
        seen = mass > 1e-11  # the tail is what matters, so the change is taken relative to each state's mass
        if consistent and np.abs(before[seen] / mass[seen] - 1).mean() < tolerance:
            break
    return mass, cost if consistent else np.nan
