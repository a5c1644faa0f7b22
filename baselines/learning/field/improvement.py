"""A step of policy iteration within the family of learned fields.

A random search is slow to change the decision in one state and in no other. But a fitted value function says what each
control is worth in each state. Moving the field's parameters so that it prefers the best controls is then a logistic
regression, in which each state and control is weighted by its regret.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize, special

from baselines.evaluation.value_function import ValueFunction
from baselines.learning.field.policy import LearnedField
from baselines.learning.samples import Probe
from crw_gym.checks import Array
from crw_gym.env.model import Model

_MAX_CONTROLS, _MAX_PAIRS = 64, 30_000
_RIDGES = (1e-5, 1e-7, 1e-9)
_MOVED_ALIKE = 8  # this many consecutive samples get the same move, so that averaging them does not hide the move
_FAR_WEIGHT = 1e-5  # the weight of all large backlogs together in the regression
_STEP = 1e-5  # of the finite differences


def improvable(model: Model) -> bool:
    """Whether the network is small enough to compare all its controls in each state, and shows only its queues."""
    listed = model.coding.listed
    return (
        not (model.network.modes or model.network.is_held.any())
        and listed is not None
        and len(listed.parent) <= _MAX_CONTROLS
    )


def fit_around(field: LearnedField, runs: Array, random: np.random.Generator) -> ValueFunction:
    """Fit the field's value function to its (n, T, state size) sampled runs.

    Half of the samples are first moved by one completion of a random activity, so that the fit also holds in the states
    that other controls would lead to.
    """
    model, (n, length, _) = field.env_model, runs.shape
    network, states = model.network, np.concatenate(runs)
    moves = np.vstack([network.B.T, 0 * network.B.T])[random.integers(2 * network.num_activities, size=n * length)]
    lengths = states[:, : network.num_queues] + moves[np.arange(len(states)) // _MOVED_ALIKE]
    possible = ((lengths >= 0) & (lengths <= network.capacity)).all(axis=1)
    seen = network.num_queues + np.isfinite(network.capacity).sum()  # the lengths, and the free room in finite queues
    states[possible, :seen] = model.states_of(lengths[possible])[:, :seen]
    controls = field.control(states[:, : network.num_queues])
    return ValueFunction.fit(model, states.reshape(runs.shape), controls.reshape(n, length, -1))


def proposals(
    field_at: Callable[[Array], LearnedField], point: Array, value: ValueFunction, samples: Array, far: Array
) -> Iterator[Array]:
    """Parameter vectors ever further from `point`, whose fields follow the value function's advice more closely.

    `field_at` makes the field of a parameter vector, and `samples` holds the states that the present policy visits. The
    value function knows nothing of large backlogs, so at the queue lengths in `far` the new fields should decide as
    before.
    """
    model, network, controls = value.model, value.model.network, value.model.coding.controls
    states, counts = np.unique(samples, axis=0, return_counts=True)
    frequent = np.argsort(-counts, kind="stable")[: _MAX_PAIRS // len(controls)]
    states = np.vstack([states[frequent], model.states_of(far)])
    probe = Probe(Model(network, law=model.law_name, actions="index"), states)
    rows, choices = np.nonzero(probe.masks)
    near, ahead = rows < len(frequent), np.full(probe.masks.shape, np.inf)
    ahead[rows, choices] = (controls[choices] != field_at(point).control(probe.observations)[rows]).any(axis=1)
    ahead[rows[near], choices[near]] = value.ahead(states[rows[near]], controls[choices[near]])
    regrets = ahead[rows, choices] - ahead.min(axis=1)[rows]
    regrets[near] *= counts[frequent][rows[near]]
    regrets /= np.where(near, regrets[near].sum() or 1, len(far) / _FAR_WEIGHT)
    swaps = controls[choices] - controls[ahead.argmin(axis=1)[rows]]
    flows = swaps @ network.mean_B.T

    def drift_gaps(at: Array) -> Array:
        """How far the field's drift under each control lies above its drift under the best control."""
        return (field_at(at).field(probe.observations)[rows] * flows).sum(axis=1)

    now = drift_gaps(point)
    slopes = [(drift_gaps(point + _STEP * unit) - now) / _STEP for unit in np.eye(len(point))]
    terms = np.column_stack([now + swaps @ (network.activity_costs * network.mean_completions), *slopes])
    terms /= np.sqrt(np.mean(terms[near, 1:] ** 2)) or 1
    for ridge in _RIDGES:
        sharpness, *move = _logistic_regression(terms, regrets, ridge)
        if sharpness > 0:
            yield point + np.array(move) / sharpness


def _logistic_regression(terms: Array, weights: Array, ridge: float) -> Array:
    """The coefficients w that minimise the weighted logistic loss of `terms @ w`, with a ridge penalty."""

    def loss(w: Array) -> tuple[float, Array]:
        sums = terms @ w
        return weights @ np.logaddexp(0, -sums) + ridge * w @ w, 2 * ridge * w - weights * special.expit(-sums) @ terms

    def curvature(w: Array) -> Array:
        chances = special.expit(terms @ w)
        return terms.T * (weights * chances * (1 - chances)) @ terms + 2 * ridge * np.eye(len(w))

    start, options = np.zeros(terms.shape[1]), {"gtol": ridge, "maxiter": 50, "initial_trust_radius": 10}
    return optimize.minimize(loss, start, method="trust-exact", jac=True, hess=curvature, options=options).x
