"""The fit of an approximate value function h to whatever policy was sampled, whose drift is a control variate.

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
AT_ONCE = 8_192  # the samples whose drifts are summed in one call


class Regression:
    """The regression of the cost and the queue lengths on control variates, which are the drifts of the terms.

    The first four arguments are those of `ValueFunction.fit`, and only choose the basis. The data come in through
    `add`, as rows whose columns are the control variates, then the cost, and then the m queue lengths. With
    `averages_only`, which says that h itself is not wanted, the `DrawControls` come first, and the drifts are computed
    in the fastest way.

    Attributes:
        size: The number of control variates.
        samples: The number of samples so far, in each of the n replications.
        scale: (size,) the numbers by which the control variates have been divided.
        parts: (n, parts, columns) averages over long stretches, on which a fit is judged.
    """

    parts: Array
    _grams: Array  # see `_objectives`
    _first_slots: int  # the length of the first stretch

    def __init__(
        self, model: Model, states: Array, controls: Array, terms: int, seed: int = 0, averages_only: bool = False
    ) -> None:
        n, length = states.shape[:2]
        cells, some = n * (length // _cell_width(n, length)), np.s_[:, :: max(n * length // 20_000, 1)]
        typical, size = np.concatenate(states[some], dtype=np.int64), max(min(terms, MAX_TERMS, cells // 8), 1)
        self.basis = Basis(model, typical, np.concatenate(controls[some]), size)
        self._model, self._random, self._averages_only = model, np.random.default_rng(seed), averages_only
        self._draws = DrawControls(model, typical, cells // 12 if averages_only else 0)
        self._drifts = self.basis.fastest_drifts() if averages_only else self.basis.drifts
        self._stops = [0, *(self._draws.size + stop for stop in self.basis.stops)]  # the numbers of terms to try
        self._folds = [slice(fold[0], fold[-1] + 1) for fold in np.array_split(np.arange(n), min(_FOLDS, n))]
        self._terms, self.size, self.samples, self._slots = size, self._draws.size + self.basis.size, 0, 0

    def is_enough_for(self, terms: int) -> bool:
        """Whether a new basis of that many terms would be hardly larger than this one."""
        return min(terms, MAX_TERMS) <= 1.2 * self._terms

    def add(self, states: Array, controls: Array, slots: int, deadline: float = math.inf) -> None:
        """Adds the samples of a further stretch of each replication, which lasted that many slots.

        Raises TimeoutError once `time.monotonic` is past the deadline.
        """
        cells, means = self._cells(states, controls, deadline)
        if not self.samples:
            # Scaling by the size and not the spread lets the ridge silence a term whose drift is all but constant.
            sizes = np.sqrt(np.einsum("ncd,ncd->d", cells, cells)[: self.size] / cells[..., 0].size)
            self.scale = np.where(sizes > 1e-12 * sizes.max(initial=0), sizes, np.inf)
        cells[..., : self.size] /= self.scale
        means[:, : self.size] /= self.scale
        parts = np.stack([part.mean(axis=1) for part in np.array_split(cells, min(_PARTS, cells.shape[1]), 1)], axis=1)
        parts += (means - parts.mean(axis=1))[:, None]  # they average to each replication's mean exactly
        grams = self._objectives(cells, deadline)
        if self.samples:
            # A covariance of cells falls with their length, so it is scaled to the cells of the first stretch.
            share, grams = slots / (self._slots + slots), grams * (slots / self._first_slots)
            parts, grams = share * parts + (1 - share) * self.parts, share * grams + (1 - share) * self._grams
        else:
            self._first_slots = slots
        self.parts, self._grams = parts, grams
        self.samples, self._slots = self.samples + states.shape[1], self._slots + slots

    def _cells(self, states: Array, controls: Array, deadline: float) -> tuple[Array, Array]:
        """Returns the (n, cells, columns) averages over short runs of samples, and the (n, columns) ones over all."""
        (n, length), model, m = states.shape[:2], self._model, self._model.network.num_queues
        width = _cell_width(n, length)
        count = length // width
        cells = np.empty((n, count, self.size + 1 + m))
        rest = np.zeros_like(cells[:, 0])  # the samples after each replication's last whole cell

        def sums(row: int, times: slice, groups: int) -> Array:
            _check_time(deadline)
            x, u = states[row, times].astype(np.int64), controls[row, times]
            drifts, charges = self._drifts(x, u, groups, draw_key(self._random))
            plain = np.column_stack([holding_costs(model, x[:, :m]) + charges, x[:, :m]])
            return np.hstack([self._draws.sums(x, groups), drifts.T, plain.reshape(groups, -1, 1 + m).sum(axis=1)])

        for row in range(n):
            for chunk in chunks_of(count, LANES if self._averages_only and width > 16 else AT_ONCE // width):
                cells[row, chunk] = sums(row, slice(chunk.start * width, chunk.stop * width), chunk.stop - chunk.start)
            if length > count * width:
                rest[row] = sums(row, slice(count * width, None), 1)[0]
        means = (cells.sum(axis=1) + rest) / length
        cells /= width
        return cells, means

    def _objectives(self, cells: Array, deadline: float) -> Array:
        """Returns the (2, folds, columns, columns) covariances for the two variances that a fit may minimise.

        The first is that of single cells, which overlooks errors that change slowly. Long windows show those, but are
        too few to fit many terms to. So the second adds the two, in proportion to their lengths.
        """
        window, grams = min(_WINDOW, cells.shape[1] // 2), np.empty((2, len(self._folds), *[cells.shape[2]] * 2))
        for k, fold in enumerate(self._folds):
            _check_time(deadline)
            grams[0, k] = _covariance(cells[fold], 1)
            grams[1, k] = grams[0, k] + window * _covariance(cells[fold], window)
        return grams

    def sampled_averages(self) -> Array:
        """Returns each replication's (1 + m,) averages of the cost and the queue lengths, without control variates."""
        return self.parts[..., self.size :].mean(axis=1)

    def cross_validate(self) -> tuple[Array, int, Array]:
        """Finds the objective and the number of terms that do best on held-out folds.

        Returns the objective's covariance matrix for all folds, that number, and the (n, 1 + m) averages with control
        variates. Each replication is corrected by a fit to other folds, so the correction has mean zero. The leading
        block of a Cholesky factor is that of the leading terms, so one factor serves every size.
        """
        size, targets, trials = self.size, self.parts[..., self.size :], []
        for grams in self._grams:
            total, left = grams.sum(axis=0), np.empty((len(self._stops), *targets.shape))
            for fold, gram in zip(self._folds, grams, strict=True):
                factor, projected = _factorise(total - gram, size)
                whitened = linalg.solve_triangular(factor, np.concatenate(self.parts[fold, :, :size]).T, lower=True)
                for k, stop in enumerate(self._stops):
                    explained = whitened[:stop].T @ projected[:stop]
                    left[k, fold] = targets[fold] - explained.reshape(left[k, fold].shape)
            for stop, errors in zip(self._stops, left, strict=True):
                trials.append((errors[..., 0].var(), stop, total, errors.mean(axis=1)))
        _, stop, total, averages = min(trials, key=lambda trial: trial[:2])
        return total, stop, averages

    def weights(self) -> Array:
        """Returns the (size,) weights of the control variates, as scaled, that are best for the cost on all folds."""
        gram, stop, _ = self.cross_validate()
        (factor, projected), weights = _factorise(gram, self.size), np.zeros(self.size)
        weights[:stop] = -linalg.solve_triangular(factor[:stop, :stop].T, projected[:stop, 0])
        return weights


def _cell_width(n: int, length: int) -> int:
    """Returns the samples in a cell, for n replications with that many samples each."""
    return -(-length // max(_CELLS // n, 2 * _PARTS))


def _check_time(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise TimeoutError("The time ran out during the fit of the value function.")


def _covariance(cells: Array, window: int) -> Array:
    """Returns the covariance matrix of the (n, cells, columns) cells, averaged over half-overlapping windows."""
    if half := window // 2:
        cells = cells[:, : cells.shape[1] // half * half].reshape(len(cells), -1, half, cells.shape[2]).mean(axis=2)
        cells = (cells[:, 1:] + cells[:, :-1]) / 2
    rows = cells.reshape(-1, cells.shape[2])
    rows = rows - rows.mean(axis=0)
    return rows.T @ rows / len(rows)


def _factorise(gram: Array, size: int) -> tuple[Array, Array]:
    """Returns the Cholesky factor L of the first `size` columns, and L⁻¹ times their covariances with the rest."""
    factor = gram[:size, :size].copy()
    factor.flat[:: size + 1] += _RIDGE
    factor = linalg.cholesky(factor.T, lower=True, overwrite_a=True, check_finite=False)
    return factor, linalg.solve_triangular(factor, gram[:size, size:], lower=True, check_finite=False)


def chunks_of(count: int, most: int) -> Iterator[slice]:
    most = max(most, 1)
    return (slice(start, min(start + most, count)) for start in range(0, count, most))


def holding_costs(model: Model, lengths: Array) -> Array:
    """Returns the (N,) costs of (N, m) queue lengths, and calls a user's function only once for each distinct row."""
    if not callable(model.cost_function):
        return model.costs_of(lengths * 1.0)
    rows = np.ascontiguousarray(lengths).view(f"V{8 * lengths.shape[1]}")[:, 0]
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    return model.costs_of(lengths[first])[inverse]
