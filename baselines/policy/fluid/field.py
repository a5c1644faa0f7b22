"""The compiled scheduling field P(x) ∇h0(x̃), for the h0 of `value.py`."""

import math
from typing import NamedTuple

import numpy as np

from baselines.policy.fluid.value import PIECES, POWER, SQUARINGS
from baselines.policy.paper_fields import EVERYTHING, LOG, cached_factor, factor_cache, perturbed_length
from crw_gym.checks import Array
from crw_gym.jit import Index, Scratch, inline, method, scratch, short_range, subroutine

_LEAST_RATIO = 0.1  # lower pieces are raised to this share of the highest, so that their powers do not underflow


class FluidField(NamedTuple):
    """μ(x) = P(x) ∇h0(x̃), as in `PaperField`. The gradient is computed once for each state, when it is first needed."""

    perturbation: int
    theta: float
    slopes: Array  # (PIECES, m) those of `fluid_slopes`, and then rows of zeros
    by_queue: Array  # (m, PIECES) their transpose, with rows of zeros up to a multiple of four
    steepness: float  # no entry of ∇h0(y) exceeds this times the sum of y
    depends_on: int
    tilde: Scratch  # (m,) x̃, padded like `by_queue`
    factors: Scratch  # as in `PaperField`
    heights: Scratch  # (PIECES,) the value of each piece at x̃
    shares: Scratch  # (PIECES,) the weight of each piece in the gradient
    gradient: Scratch  # (m,) ∇h0(x̃)
    is_current: Scratch  # (1,) whether `gradient` belongs to the present `tilde`

    @method
    def fill_weights(self, x: Array, mu: Array) -> bool:
        self.start_tracking(x)
        total = 0.0
        for i in short_range(0, len(mu)):
            total += x[i]
        _update_gradient(self)
        for i in short_range(0, len(mu)):
            mu[i] = cached_factor(self, x[i], total) * self.gradient[i]
        return True

    @method
    def start_tracking(self, x: Array) -> None:
        for i in short_range(0, len(self.gradient)):
            self.track(i, 0, x[i])

    @method
    def track(self, i: int, before: int, after: int) -> None:
        self.tilde[i], self.is_current[0] = perturbed_length(self, after), 0

    @method
    def weight(self, x: Array, i: int, backlog: int) -> float:
        if not self.is_current[0]:
            _update_gradient(self)
        return cached_factor(self, x[Index(i)], backlog) * self.gradient[Index(i)]

    @method
    def weight_bound(self, backlog: int) -> float:
        growth = 1 + math.sqrt(backlog / self.theta) if self.perturbation == LOG else 1.0  # √y >= log(1 + y)
        return self.steepness * growth**2 * backlog


@subroutine
def _update_gradient(field: FluidField) -> None:
    """Compute the `gradient` of `value.py` at x̃."""
    heights, shares = field.heights, field.shares
    _combine_rows(field.tilde, field.by_queue, heights)
    highest = 1e-300
    for k in range(PIECES):
        highest = heights[k] if heights[k] > highest else highest
    inverse = 1 / highest
    for k in range(PIECES):
        heights[k] = power = max(heights[k] * inverse, _LEAST_RATIO)
        for _ in range(SQUARINGS):
            power *= power
        shares[k] = power
    total = 0.0
    for k in range(PIECES):
        total += shares[k]
    root = total
    for _ in range(SQUARINGS - 1):
        root = math.sqrt(root)
    scale = 2 * highest * root / total if highest > 1e-300 else 0.0
    for k in range(PIECES):
        shares[k] *= scale / heights[k]
    _combine_rows(shares, field.slopes, field.gradient)
    field.is_current[0] = 1


@inline
def _combine_rows(amounts: Array, rows: Array, out: Array) -> None:
    """Set out = amounts @ rows. The rows come in fours, so that each pass over `out` adds four of them."""
    for i in range(len(out)):
        out[i] = 0.0
    for four in short_range(0, len(amounts) // 4):
        k = Index(4 * four)
        a, b, c, d = amounts[k], amounts[k + 1], amounts[k + 2], amounts[k + 3]
        for i in range(len(out)):
            out[i] += (a * rows[k, i] + b * rows[k + 1, i]) + (c * rows[k + 2, i] + d * rows[k + 3, i])


def fluid_field(slopes: Array, perturbation: int, theta: float) -> FluidField:
    """Build the field of the h0 that has these slopes."""
    pieces, m = slopes.shape
    slopes = np.pad(slopes, [(0, PIECES - pieces), (0, 0)])
    by_queue = np.ascontiguousarray(np.pad(slopes.T, [(0, -m % 4), (0, 0)]))
    return FluidField(
        perturbation=perturbation,
        theta=theta,
        slopes=slopes,
        by_queue=by_queue,
        steepness=2 * PIECES ** (2 / POWER) * float(abs(slopes).max()) ** 2,
        depends_on=EVERYTHING,
        tilde=scratch(len(by_queue), np.float64),
        factors=factor_cache(perturbation),
        heights=scratch(PIECES, np.float64),
        shares=scratch(PIECES, np.float64),
        gradient=scratch(m, np.float64),
        is_current=scratch(1),
    )
