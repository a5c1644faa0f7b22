"""A critic that is fitted by least-squares temporal differences (LSTD), from observed transitions alone.

The value of a state of a queueing network grows quadratically in the queue lengths, and bends where a queue is nearly
empty. So the critic is linear in the products of pairs of 1, x_i and exp(-x_i / 2). One linear solve then carries a
cost back over the whole horizon, for which a neural critic needs thousands of gradient steps.
"""

import numpy as np
from scipy import sparse

from crw_gym.checks import Array

_NEARLY_EMPTY = 2.0  # packets
_ALL_PRODUCTS, _ALL_QUADRATICS = 12, 32  # the most entries of an observation for which these features are affordable
_RIDGE = 1e-6  # relative to each feature's sum of squares


def features(observations: Array) -> Array:
    """The (N, features) terms of the critic for (N, size) observations. Large observations get fewer products."""
    x = observations.T.astype(np.float64)
    ones, emptiness = np.ones((1, len(observations))), np.exp(-x / _NEARLY_EMPTY)
    if len(x) <= _ALL_PRODUCTS:
        rows = _products(np.vstack([ones, x, emptiness]))
    else:
        total = x.sum(axis=0)
        quadratics = _products(x) if len(x) <= _ALL_QUADRATICS else [x * x, x * total]
        rows = [ones, x, emptiness, emptiness * total, *quadratics]
    return np.ascontiguousarray(np.vstack(rows).T)


def _products(rows: Array) -> list[Array]:
    return [rows[i] * rows[i:] for i in range(len(rows))]


class LeastSquaresCritic:
    """Keeps the sums of LSTD's equations Σ φ (φ - γ φ')ᵀ w = Σ φ r, in which older rollouts count for less."""

    def __init__(self, observation_size: int) -> None:
        count = features(np.zeros((1, observation_size))).shape[1]
        self.matrix, self.target, self.squares = np.zeros((count, count)), np.zeros(count), np.zeros(count)

    def fit(
        self, observations: Array, before: Array, after: Array, rewards: Array, gamma: float, retention: float
    ) -> Array:
        """Add a rollout to the sums, and solve the equations.

        Args:
            observations: (U, size), the distinct observations of the rollout.
            before: (steps,), each step's row of `observations`.
            after: (steps,), the row that the step led to.
            rewards: (steps,).
            gamma: the discount factor.
            retention: the factor by which the earlier sums are multiplied.

        Returns:
            The (U,) values of the observations.
        """
        terms, size = features(observations), len(observations)
        visits = np.bincount(before, minlength=size)
        transitions = sparse.csr_array((np.full(len(before), gamma), (before, after)), shape=(size, size))
        self.matrix = retention * self.matrix + terms.T @ (visits[:, None] * terms - transitions @ terms)
        self.target = retention * self.target + np.bincount(before, rewards, size) @ terms
        self.squares = retention * self.squares + visits @ terms**2
        scale = np.sqrt(self.squares) + 1e-9
        system = self.matrix / scale / scale[:, None] + _RIDGE * np.eye(len(scale))
        return terms @ (np.linalg.solve(system, self.target / scale) / scale)
