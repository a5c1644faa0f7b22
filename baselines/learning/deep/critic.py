"""The critic of `ExpectedAdvantage`: a value function that follows the policy as it changes."""

from collections import deque

import numpy as np
from scipy import linalg

from baselines.evaluation.value_function import ValueFunction
from baselines.evaluation.value_function.basis import Basis
from crw_gym.checks import Array
from crw_gym.env.model import Model

_CELL = 16  # consecutive samples, whose drifts are averaged
_WINDOWS = (1, 4, 16)  # in cells
_FORGETTING = 0.9  # the weight that older samples keep in each update
MANY_QUEUES = 15
_RIDGE = 1e-6


class Critic:
    """The relative value function h, as a linear combination of the terms that `steady_state` uses for its control
    variates.

    Write Dh for the expected change of h in one slot, and c for the cost. For the true h, c + Dh is constant. So the
    weights are chosen to make c + Dh vary least over windows of time. That takes one linear solve, where a neural
    critic needs thousands of updates to carry a cost back over the relaxation time of a loaded queue.

    Three kinds of network use least-squares temporal differences (LSTD) instead. Modes that are drawn afresh in each
    slot add noise that no window averages out, which would shrink h. A large network under exclusive events has a
    longer memory than any window, which would shrink h too, though that misleads only a policy that `idles`. And where
    every service succeeds for certain, a policy can hold a packet for ever, so that only a discount keeps its value
    finite.
    """

    def __init__(self, model: Model, idles: bool = True) -> None:
        self._model, self._updates = model, 0
        network, m = model.network, model.network.num_queues
        certain = network.events == "independent" and not network.modes and (network.service_rates == 1).all()
        slow = idles and network.events == "exclusive" and m >= MANY_QUEUES
        self._uses_lstd = certain or slow or any(mode.kind == "draw" for mode in network.modes)
        self._discount = 5e-3 if certain else 2e-6 if slow else 0.0  # per slot
        self._terms = int(np.clip(120 * model.observation_size, 300, 1_000))
        if self._uses_lstd:  # each sample then costs the square of the terms
            self._terms = int(np.clip(m * (m + 7) // 2, 400, 600)) if slow else 300
        self._recent: deque[tuple[Array, Array]] = deque(maxlen=3)
        self.scale = 1.0  # the size of a slot's cost

    def update(self, states: Array, controls: Array) -> None:
        """Learn from n further runs: (n, T, state size) states at even intervals, and the controls in them."""
        self._recent.append((states, controls))
        self._updates += 1
        fresh = self._updates in (1, 4, 12, 36)  # the terms are scaled to the states, which change most at first
        if fresh:
            x, u = (np.concatenate([np.concatenate(run[k][:, ::4]) for run in self._recent]) for k in range(2))
            self._basis = Basis(self._model, x, u, min(self._terms, 20 + states[..., 0].size // 8))
            self._moments = np.zeros(())
        for run in self._recent if fresh else [self._recent[-1]]:
            self._moments = _FORGETTING * self._moments + (
                self._lstd_covariances if self._uses_lstd else self._window_covariances
            )(*run)
        gram = self._moments
        if self._uses_lstd:
            own, mixed = np.hsplit(self._moments, [self._basis.size])
            gram = mixed.T @ _ridge_regression(own, mixed)
        self._weights = -_ridge_regression(gram[:-1, :-1], gram[:-1, -1:])[:, 0]

    def _centred_drifts(self, states: Array, controls: Array, width: int) -> Array:
        """The drift of each term and then the cost, summed over `width` consecutive samples, less the mean."""
        x, u = (np.concatenate(array[:, : array.shape[1] // width * width]) for array in (states, controls))
        drifts, charges = self._basis.drifts(x, u, len(x) // width, self._updates)
        costs = self._model.costs_of(x)
        self.scale = float(np.abs(costs).mean() + np.abs(charges).mean()) or 1.0
        cells = np.vstack([drifts, (costs + charges).reshape(-1, width).sum(axis=1)]).T
        return cells - cells.mean(axis=0)

    def _window_covariances(self, states: Array, controls: Array) -> Array:
        """The covariances of the drifts and the cost, summed over windows of each length."""
        cells = self._centred_drifts(states, controls, min(_CELL, max(states.shape[1] // 8, 1)))
        sums = np.pad(cells.reshape(len(states), -1, cells.shape[1]).cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
        edges = {k: sums[:, :: max(k // 2, 1)] for k in _WINDOWS if k < sums.shape[1]}  # windows overlap by half
        windows = {k: np.concatenate(at[:, min(k, 2) :] - at[:, : -min(k, 2)]) for k, at in edges.items()}
        rows = np.vstack([window / np.sqrt(k * len(window)) for k, window in windows.items()])
        return rows.T @ rows

    def _lstd_covariances(self, states: Array, controls: Array) -> Array:
        """The covariances of the terms with themselves, with their drifts and with the cost, which LSTD needs."""
        terms = self._basis.terms(np.concatenate(states))
        terms -= terms.mean(axis=1, keepdims=True)
        own, mixed = terms @ terms.T, terms @ self._centred_drifts(states, controls, 1)
        mixed[:, :-1] -= self._discount * own
        return np.hstack([own, mixed])

    def ahead(self, states: Array, controls: Array) -> Array:
        """The (N,) values of E[charge + h(next state) | x, u] - h(x), for N states and their controls.

        Where the expectation must be sampled, a row gets the same random numbers in every call, so that controls can be
        compared.
        """
        return ValueFunction(self._model, self._basis, self._weights).ahead(states, controls, self._updates)


def _ridge_regression(gram: Array, targets: Array) -> Array:
    """A ridge regression, in which columns that never vary get no weight."""
    size = np.sqrt(np.maximum(gram.diagonal(), 0))[:, None]
    size = np.where(size > 1e-9 * size.max(initial=0), size, np.inf)
    system = gram / (size * size.T) + _RIDGE * np.eye(len(size))
    return linalg.cho_solve(linalg.cho_factor(system), targets / size) / size
