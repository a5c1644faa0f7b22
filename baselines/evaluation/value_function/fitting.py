"""An approximate value function h of whatever policy was sampled, and its drift as a control variate.

The drift Dh(x, u) = E[h(next state) | x, u] − h(x) averages to zero under any stable policy, so c + Dh has the mean of
the cost c. The weights of h's terms are those that make c + Dh vary least when averaged over windows of time, which
is a linear regression. Temporal differences ask for less, and give a far worse h where the terms cannot fit exactly.
"""

import math
import time
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from baselines.evaluation.value_function.basis import Basis
from baselines.evaluation.value_function.draws import DrawControls
from baselines.evaluation.value_function.vectorised import LANES
from baselines.infrastructure.parallel import one_blas_thread
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.law.distributions import draw_key

MAX_TERMS = 1_200
MAX_STATE_SIZE = 400  # beyond it, one drift costs as much as thousands of slots

_CELLS = 10_240  # consecutive samples are averaged in cells, about this many over all replications
_WINDOW = 16  # the cells in a long window
_FOLDS = 5  # of replications, for the cross-validation
_PARTS = 4  # a held-out replication is cut into this many parts, whose averages tell which fit is best
_RIDGE = 1e-6
_ENTRIES = 2**19  # the most values of terms that are held in memory at once
_AT_ONCE = 8_192  # the samples whose drifts are summed in one call


class ValueFunction:
    """A function h of the state for which c + Dh is nearly constant under one policy.

    Make one with `fit`. States are rows of `model.state_size` entries, as the engine and the rollouts hold them.
    `cost` is the average of c + Dh over the samples of the fit.
    """

    def __init__(self, model: Model, basis: Basis, weights: Array, cost: float = np.nan) -> None:
        self.model, self.cost, self._basis, self._weights = model, cost, basis, weights

    @classmethod
    def fit(cls, model: Model, states: Array, controls: Array, terms: int = 300) -> "ValueFunction":
        """Fits at most `terms` terms to (n, T, state size) states and the (n, T, l) controls that ran in them.

        These are n ≥ 2 runs of a stable policy, sampled at even intervals. Each run should be several times as long as
        the backlog takes to forget its past. How many terms to keep is judged on runs that are held out.
        """
        with one_blas_thread():
            samples = _Samples(model, states, controls, terms)
            gram, size, _ = samples.cross_validate()
            factor, projected = _factorise(gram, samples.size)
            weights = np.zeros(samples.basis.size)
            weights[:size] = -linalg.solve_triangular(factor[:size, :size].T, projected[:size, 0])
        means = samples.parts.mean(axis=(0, 1))
        cost = float(means[len(weights)] + means[: len(weights)] @ weights)
        return cls(model, samples.basis, weights / samples.scale, cost)

    def values(self, states: Array) -> Array:
        """Returns the (N,) values of h at N states."""
        chunks = _chunks(len(states), _ENTRIES // (self._basis.size + 1))
        return np.concatenate([self._weights @ self._basis.terms(states[rows]) for rows in chunks])

    def ahead(self, states: Array, controls: Array, seed: int = 0) -> Array:
        """Returns the (N,) drifts Dh of N states under their admissible controls, plus the expected charges.

        The result is exact where a slot has few outcomes. Otherwise it is an unbiased estimate, drawn from `seed`.
        """
        random, drifts = np.random.default_rng(seed), []
        for rows in _chunks(len(states), _ENTRIES // (self._basis.size + 1)):
            terms, charges = self._basis.drifts(states[rows], controls[rows], len(states[rows]), draw_key(random))
            drifts.append(self._weights @ terms + charges)
        return np.concatenate(drifts)

    def average(self, states: Array, controls: Array) -> float:
        """Returns the mean of c + Dh over N samples, which estimates the cost of whichever stable policy gave them."""
        total = 0.0
        for rows in _chunks(len(states), _AT_ONCE):
            terms, charges = self._basis.drifts(states[rows], controls[rows], 1, rows.start)
            lengths = states[rows, : self.model.network.num_queues]
            total += self._weights @ terms[:, 0] + charges.sum() + _holding_costs(self.model, lengths).sum()
        return float(total) / len(states)


def control_variate_averages(
    model: Model, states: Array, controls: Array, terms: int, seed: int, deadline: float = math.inf
) -> tuple[Array, Array]:
    """Returns the averages of sampled replications, without control variates and with them.

    Both have the shape (n, 1 + m): for each of n replications, the average cost and then the m average queue lengths.

    Each replication is corrected by a function fitted to other replications, so the correction has mean zero. The first
    four arguments are those of `ValueFunction.fit`. Raises TimeoutError once `time.monotonic` is past the deadline.
    """
    with one_blas_thread():
        samples = _Samples(model, states, controls, terms, seed, deadline, averages_only=True)
        return samples.parts[..., samples.size :].mean(axis=1), samples.cross_validate()[2]


class _Samples:
    """The data of the regression. Its columns are the control variates, then the cost, and then the queue lengths.

    The control variates are the drifts of the terms. With `averages_only`, which says that h itself is not wanted, the
    `DrawControls` come before them, and the drifts are computed in the fastest way.

    Attributes:
        size: The number of control variates.
        stops: The numbers of leading control variates to try.
        cells: (n, cells, columns) averages over short stretches of consecutive samples.
        parts: (n, parts, columns) averages over long stretches, on which a fit is judged.
        scale: (size,) the numbers by which the control variates have been divided.
        folds: The replications of each fold of the cross-validation.
    """

    def __init__(
        self,
        model: Model,
        states: Array,
        controls: Array,
        terms: int,
        seed: int = 0,
        deadline: float = math.inf,
        averages_only: bool = False,
    ) -> None:
        self.deadline = deadline
        self._check_time()
        n, length = states.shape[:2]
        width = -(-length // max(_CELLS // n, _PARTS))  # samples in a cell
        count, some = length // width, np.s_[:, :: max(n * length // 20_000, 1)]
        size = max(min(terms, MAX_TERMS, n * count // 8), 1)
        typical, random = np.concatenate(states[some], dtype=np.int64), np.random.default_rng(seed)
        self.basis = Basis(model, typical, np.concatenate(controls[some]), size)
        draws = DrawControls(model, typical, n * count // 12 if averages_only else 0)
        drift = self.basis.fastest_drifts() if averages_only else self.basis.drifts
        self.size = size = draws.size + self.basis.size
        self.stops = [0, *(draws.size + stop for stop in self.basis.stops)]
        self.cells = np.empty((n, count, size + 1 + model.network.num_queues))
        rest = np.zeros_like(self.cells[:, 0])  # the samples after each replication's last whole cell

        def sums(row: int, times: slice, groups: int) -> Array:
            self._check_time()
            x, u = states[row, times].astype(np.int64), controls[row, times]
            drifts, charges = drift(x, u, groups, draw_key(random))
            lengths = x[:, : model.network.num_queues]
            plain = np.column_stack([_holding_costs(model, lengths) + charges, lengths])
            return np.hstack([draws.sums(x, groups), drifts.T, plain.reshape(groups, -1, plain.shape[1]).sum(axis=1)])

        for row in range(n):
            for cells in _chunks(count, LANES if averages_only and width > 16 else _AT_ONCE // width):
                times = slice(cells.start * width, cells.stop * width)
                self.cells[row, cells] = sums(row, times, cells.stop - cells.start)
            if length > count * width:
                rest[row] = sums(row, slice(count * width, None), 1)[0]
        # Scaling by the size and not the spread lets the ridge silence a term whose drift is constant up to rounding.
        scale = np.sqrt(np.einsum("ncd,ncd->d", self.cells, self.cells)[:size] / (n * count)) / width
        self.scale = np.where(scale > 1e-12 * scale.max(initial=0), scale, np.inf)
        self.cells[..., :size] /= self.scale
        rest[:, :size] /= self.scale
        means = (self.cells.sum(axis=1) + rest) / length
        self.cells /= width
        parts = np.stack([part.mean(axis=1) for part in np.array_split(self.cells, min(_PARTS, count), axis=1)], axis=1)
        self.parts = parts + (means - parts.mean(axis=1))[:, None]  # they average to each replication's mean exactly
        self.folds = [slice(fold[0], fold[-1] + 1) for fold in np.array_split(np.arange(n), min(_FOLDS, n))]

    def _check_time(self) -> None:
        if time.monotonic() > self.deadline:
            raise TimeoutError("The time ran out during the fit of the value function.")

    def _grams(self, window: int) -> list[Array]:
        """Returns each fold's covariance matrix of the columns, averaged over half-overlapping windows of cells."""
        half, grams = window // 2, []
        for fold in self.folds:
            self._check_time()
            cells = self.cells[fold]
            if half:
                cells = cells[:, : cells.shape[1] // half * half].reshape(len(cells), -1, half, cells.shape[2])
                cells = cells.mean(axis=2)
                cells = (cells[:, 1:] + cells[:, :-1]) / 2
            rows = cells.reshape(-1, cells.shape[2])
            rows = rows - rows.mean(axis=0)
            grams.append(rows.T @ rows / len(rows))
        return grams

    def _objectives(self) -> Iterator[list[Array]]:
        """Yields the folds' covariance matrices for each variance that a fit may minimise.

        The first is that of single cells, which overlooks errors that change slowly. Long windows show those, but are
        too few to fit many terms to. So the second adds the two, in proportion to their lengths.
        """
        yield (short := self._grams(1))
        if (window := min(_WINDOW, self.cells.shape[1] // 2)) > 1:
            yield [a + window * b for a, b in zip(short, self._grams(window), strict=True)]

    def cross_validate(self) -> tuple[Array, int, Array]:
        """Finds the objective and the number of terms that do best on held-out folds.

        Returns the objective's covariance matrix for all folds, that number, and the (n, 1 + m) held-out averages. The
        leading block of a Cholesky factor is that of the leading terms, so one factor serves every size.
        """
        size, targets, trials = self.size, self.parts[..., self.size :], []
        for grams in self._objectives():
            total, left = sum(grams[1:], grams[0]), np.empty((len(self.stops), *targets.shape))
            for fold, gram in zip(self.folds, grams, strict=True):
                factor, projected = _factorise(total - gram, size)
                whitened = linalg.solve_triangular(factor, np.concatenate(self.parts[fold, :, :size]).T, lower=True)
                for k, stop in enumerate(self.stops):
                    explained = whitened[:stop].T @ projected[:stop]
                    left[k, fold] = targets[fold] - explained.reshape(left[k, fold].shape)
            for stop, errors in zip(self.stops, left, strict=True):
                trials.append((errors[..., 0].var(), stop, total, errors.mean(axis=1)))
        _, stop, total, averages = min(trials, key=lambda trial: trial[:2])
        return total, stop, averages


def _factorise(gram: Array, size: int) -> tuple[Array, Array]:
    """Returns the Cholesky factor L of the first `size` columns, and L⁻¹ times their covariances with the rest."""
    factor = gram[:size, :size].copy()
    factor.flat[:: size + 1] += _RIDGE
    factor = linalg.cholesky(factor.T, lower=True, overwrite_a=True, check_finite=False)
    return factor, linalg.solve_triangular(factor, gram[:size, size:], lower=True, check_finite=False)


def _chunks(count: int, most: int) -> Iterator[slice]:
    most = max(most, 1)
    return (slice(start, min(start + most, count)) for start in range(0, count, most))


def _holding_costs(model: Model, lengths: Array) -> Array:
    """Returns the (N,) costs of (N, m) queue lengths, and calls a user's function only once for each distinct row."""
    if not callable(model.cost_function):
        return model.costs_of(lengths * 1.0)
    rows = np.ascontiguousarray(lengths).view(f"V{8 * lengths.shape[1]}")[:, 0]
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    return model.costs_of(lengths[first])[inverse]
