"""Policy iteration for the average cost, and the stationary law of its policy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from baselines.optimum.chain import Chain, improve, visit
from baselines.optimum.multigrid import DIRECT, Blocks, Poisson, balance
from crw_gym.checks import Array

_STEPS = 6  # at most, of the multigrid method between two improvements
_PATIENCE = 30  # improvements within which the width of the bounds must halve
# The longest horizon, in times that the longest backlog takes to drain. When patience runs out, the next is tried.
_DRAINS = (3, 1e9, 0.3, 3)
ROUNDING = 1e-14  # the error of Th - h in floating point, relative to h


class Iterate(NamedTuple):
    choice: Array  # (states, draws)
    low: float
    high: float
    closed: bool  # whether the bounds have met


def iterate(
    chain: Chain, levels: list[Blocks], values: Array, tolerance: float, report: Callable[[float, float], None]
) -> Iterate:
    """The best policy, and bounds on the optimal average cost.

    For any values h, the optimum lies between the least and the greatest entry of Th - h, so the bounds hold however
    roughly h was found. Each round corrects `values` for what the greedy policy does within a horizon.
    """
    size = len(chain.cost)
    gain, choice = np.zeros(size), np.zeros((size, len(chain.draws)), np.uint32)
    horizon, low = _Horizon(chain, len(levels)), -np.inf
    aim = tolerance if size > 10 * DIRECT else 1e-8 * (size > DIRECT)  # small chains can afford digits
    noise, safe_values, safe_top = negligible_cost(chain), values.copy(), np.inf
    for drains in _DRAINS[len(levels) == 1 :]:
        narrowest, idle = np.inf, 0
        while idle < _PATIENCE:
            _improve(chain, values, choice, gain, noise)
            if gain.max() < safe_top:
                safe_values[:], safe_top = values, gain.max()
            elif not gain.max() < safe_top + max(3 * (safe_top - low), horizon.holding / 2):
                values[:] = safe_values  # an exact correction would never raise the upper bound
                horizon.shorten()
                _improve(chain, values, choice, gain, noise)
            low, high = max(low, gain.min()), gain.max()
            if idle > 5:  # states that can never be left may keep the bounds apart, and the policy may shun them
                high = gain[_visited(chain, choice)].max()
            report(low, high)
            found = Iterate(choice, float(min(low, high)), float(high), high - low <= tolerance * abs(high) + noise)
            if high - low <= aim * abs(high) + noise or (found.closed and idle > 5):
                return found
            narrowest, idle = (high - low, 0) if high - low < narrowest / 2 else (narrowest, idle + 1)
            gain -= gain.mean()
            before, leak = gain.std(), horizon.next_leak(np.ptp(gain), np.ptp(values), drains)
            Poisson(chain.walk(choice), levels, leak).solve(gain, values, _STEPS, 0.05 * before)
            values -= values[chain.first]
            horizon.solved = gain.std() <= 0.7 * before
    return found


def _improve(chain: Chain, values: Array, choice: Array, gain: Array, noise: float) -> None:
    """`improve`, without the rounding error that Th - h has where a huge penalty makes h huge.

    This moves the bounds by at most `ROUNDING` times the stationary mean of |h|, to which such states add little.
    The caller of `iterate` widens them by that much.
    """
    improve(chain, values, choice, gain)
    if ROUNDING * np.ptp(values) > noise:
        rounding = ROUNDING * np.abs(values)
        gain[:] = np.clip(gain[chain.first], gain - rounding, gain + rounding)


def negligible_cost(chain: Chain) -> float:
    """A difference of costs that is put down to rounding. One huge penalty must not make ordinary costs negligible."""
    costs = np.abs(np.concatenate([chain.cost, chain.charge]))
    largest = costs.max(initial=1e-100)
    return float(np.clip(1e-6 * costs.min(initial=largest, where=costs > 0), 1e-13 * min(largest, 1), 1e-11 * largest))


class _Horizon:
    """How far a correction looks ahead, which is about 1/leak slots.

    It starts short and doubles while all goes well. An early policy may have states that it never leaves, and so no
    values in the long run, and the longer the horizon, the more an inexact correction can spoil.
    """

    def __init__(self, chain: Chain, levels: int) -> None:
        self.holding = np.abs(chain.cost).max()
        self.scale = max(self.holding, np.abs(chain.charge).max(), 1e-100)
        self.solved = True  # whether the last correction left little of its residual
        self._leak, self._span, self._caution = 0.02 * chain.pace, np.inf, 1e-10
        self._crossing = chain.pace / 2 ** (levels + 4) if levels > 1 else 0  # the leak of one walk across the grid

    def shorten(self) -> None:
        self._caution = min(8 * self._leak, 1)

    def next_leak(self, span: float, values_span: float, drains: float) -> float:
        """`span` is that of Th - h. The horizon stays within `drains` times what the longest backlog takes to drain."""
        least = max(self.holding / (drains * max(values_span, 100 * self.scale)), self._caution)
        if span > 2 * self.scale:  # the policy is still wild
            least = max(least, self._crossing)
        self._leak = min(max(self._leak / 2 if self.solved and span < 2 * self._span else self._leak * 2, least), 1)
        self._span, self._caution = span, max(0.8 * self._caution, 1e-10)
        return self._leak


def _visited(chain: Chain, choice: Array) -> Array:
    seen = np.zeros(len(choice), np.bool_)
    visit(chain.walk(choice), chain.first, seen, np.zeros(len(choice), np.uint32))
    return seen


def stationary(chain: Chain, levels: list[Blocks], policy: Iterate, report: Callable[[], None]) -> tuple[Array, float]:
    """The share of time that the policy spends in each state, and the average cost that follows from it.

    The cost is NaN if the distribution did not converge. It must lie near the bounds, which were found without it.
    """
    costs = chain.cost + chain.charge[policy.choice] @ chain.draws
    # Mass moves only a few cells in a sweep, so from a distant first state it starts out spread over all that follow.
    mass = _visited(chain, policy.choice).astype(float) if chain.first else np.zeros(len(costs))
    tolerance = min(max(1e-7 * len(mass), 1e-3), 0.01)  # small chains can afford digits
    for _ in range(100):
        before = mass.copy()
        balance(chain.walk(policy.choice), levels, chain.first, mass)
        report()
        cost, margin = float(mass @ costs), 0.05 * (mass @ np.abs(costs)) + 1e-9 * np.abs(costs).mean()
        consistent = policy.low - margin <= cost <= policy.high + margin
        seen = mass > 1e-11  # the tail is what matters, so the change is taken relative to each state's mass
        if consistent and np.abs(before[seen] / mass[seen] - 1).mean() < tolerance:
            break
    return mass, cost if consistent else np.nan
