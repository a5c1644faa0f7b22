"""An approximate value function h of whatever policy was sampled, for the learners. `regression.py` fits it."""

import numpy as np

from baselines.evaluation.value_function.basis import Basis
from baselines.evaluation.value_function.regression import AT_ONCE, Regression, chunks_of, holding_costs
from baselines.infrastructure.parallel import one_blas_thread
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.law.distributions import draw_key

_ENTRIES = 2**19  # the most values of terms that are held in memory at once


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
            regression = Regression(model, states, controls, terms)
            regression.add(states, controls, states.shape[1])
            weights = regression.weights()
        means = regression.parts.mean(axis=(0, 1))
        cost = float(means[len(weights)] + means[: len(weights)] @ weights)
        return cls(model, regression.basis, weights / regression.scale, cost)

    def values(self, states: Array) -> Array:
        """Returns the (N,) values of h at N states."""
        chunks = chunks_of(len(states), _ENTRIES // (self._basis.size + 1))
        return np.concatenate([self._weights @ self._basis.terms(states[rows]) for rows in chunks])

    def ahead(self, states: Array, controls: Array, seed: int = 0) -> Array:
        """Returns the (N,) drifts Dh of N states under their admissible controls, plus the expected charges.

        The result is exact where a slot has few outcomes. Otherwise it is an unbiased estimate, drawn from `seed`.
        """
        random, drifts = np.random.default_rng(seed), []
        for rows in chunks_of(len(states), _ENTRIES // (self._basis.size + 1)):
            terms, charges = self._basis.drifts(states[rows], controls[rows], len(states[rows]), draw_key(random))
            drifts.append(self._weights @ terms + charges)
        return np.concatenate(drifts)

    def average(self, states: Array, controls: Array) -> float:
        """Returns the mean of c + Dh over N samples, which estimates the cost of whichever stable policy gave them."""
        total = 0.0
        for rows in chunks_of(len(states), AT_ONCE):
            terms, charges = self._basis.drifts(states[rows], controls[rows], 1, rows.start)
            lengths = states[rows, : self.model.network.num_queues]
            total += self._weights @ terms[:, 0] + charges.sum() + holding_costs(self.model, lengths).sum()
        return float(total) / len(states)
