"""A reward that suits the average cost: shaped by a quadratic potential, centred and scaled.

The cost of a slot says little about the control just chosen, whose effect is spread over thousands of slots
and drowned in the luck of arrivals. So we add E[Φ(x') | x, u] - Φ(x) to the cost, where the quadratic Φ
approximates μ-MaxWeight's relative value function. Under any stable policy that term averages to zero, so
the objective is the same. But it charges a control at once for most of its long-run effect, and being an
expectation it adds no noise.
"""

import numpy as np

from baselines.evaluation.replications import RunPlan
from baselines.evaluation.seeds import Purpose
from baselines.policy.maxweight import MuMaxWeight
from crw_gym.checks import Array
from crw_gym.env.engine import Engine
from crw_gym.env.model import Model
from crw_gym.law.dice import key_of

_ALL_PAIRS = 24  # with more queues than this, Φ has no cross terms
_SAMPLE_ENTRIES = 10**7


class Shaping:
    """Fitted once, to a simulation of μ-MaxWeight. After that it holds no state that changes."""

    def __init__(self, model: Model, seed: int = 0) -> None:
        network = model.network
        m = network.num_queues
        self._pairs = np.triu_indices(m) if m <= _ALL_PAIRS else (np.arange(m), np.arange(m))
        self._set_moments(model)
        self.states, controls, costs, delay = _sample(model, seed, _SAMPLE_ENTRIES // (m + len(self._pairs[0]) + 40))
        self.gamma = float(np.clip(1 - 1 / (4 * delay), 0.98, 0.999))
        drifts = self._drifts(self.states, controls)
        self._weights = self._fit(drifts, costs)
        shaped = costs + drifts @ self._weights
        self._centre = shaped.mean()
        self._scale = 0.05 * np.sqrt(1 - self.gamma) / (shaped.std() or 1.0)  # keeps returns near 1

    def reward(self, x: Array, u: Array, true_reward: Array) -> Array:
        """For a batch of states x, the controls u that ran in them, and the environment's rewards."""
        return (true_reward + self._centre - self._drifts(x, u) @ self._weights) * self._scale

    def _set_moments(self, model: Model) -> None:
        """The first two moments of a slot's change, per activity. A batch counts as packets at its mean rate."""
        network, (i, k) = model.network, self._pairs
        self.mean_B, self._alpha = network.mean_B.toarray().T, network.mean_arrivals
        change = (network.feeds - network.takes).toarray().T
        routed = change - network.B.T
        squares = change[:, i] * change[:, k] + routed[:, i] * ((i == k) - routed[:, k])
        self._squares = network.mean_completions[:, None] * squares
        self._arrival_squares = self._alpha[i] * (i == k)
        self._independent = network.events == "independent"
        if self._independent:  # variances; the square of the mean is added per slot
            self._squares -= self.mean_B[:, i] * self.mean_B[:, k]
            self._arrival_squares *= 1 - self._alpha[i] * (network.arrivals == "bernoulli")

    def _drifts(self, x: Array, u: Array) -> Array:
        """The expected change of each of Φ's terms: the x_i, and then the x_i x_k."""
        i, k = self._pairs
        mean = u @ self.mean_B + self._alpha
        squares = u @ self._squares + self._arrival_squares + self._independent * mean[:, i] * mean[:, k]
        return np.hstack([mean, x[:, i] * mean[:, k] + x[:, k] * mean[:, i] + squares])

    def _fit(self, drifts: Array, costs: Array) -> Array:
        """Least-squares temporal differences, with Φ then made convex so that no backlog is ever a gain."""
        x, (i, k) = self.states, self._pairs
        m = x.shape[1]
        terms = np.hstack([x, x[:, i] * x[:, k]]).astype(np.float64)
        terms -= terms.mean(axis=0)
        size = terms.std(axis=0) + 1e-9
        system = (terms / size).T @ (drifts - (1 - self.gamma) / 20 * terms) / size
        weights = np.linalg.lstsq(system, -(terms / size).T @ costs, rcond=1e-6)[0] / size
        hessian = np.zeros((m, m))
        hessian[i, k] = weights[m:]
        values, vectors = np.linalg.eigh(hessian + hessian.T)
        weights[m:] = ((vectors * np.maximum(values, 0)) @ vectors.T)[i, k] / (1 + (i == k))
        return weights


def _sample(model: Model, seed: int, count: int) -> tuple[Array, Array, Array, float]:
    """About `count` states under μ-MaxWeight with their controls and next costs, and its mean delay."""
    policy, pilot = MuMaxWeight(model), RunPlan(20_000, 200, 0, seed, Purpose.PILOT)
    delay = RunPlan(20_000, 4, 0, seed, Purpose.PILOT).run(policy, model).mean_delay
    delay = delay if delay > 0 else 1.0
    engine = Engine(model, pilot.replications)
    engine.restart(slice(None), [key_of(one) for one in pilot.seeds()])
    engine.observe()
    rows = max(count // pilot.replications, 10)
    stride = int(np.clip(30 * delay / rows, 1, 20))
    samples = []
    for t in range(rows * stride):
        x = engine.rows.x.copy()
        u = policy.control(x)
        engine.load(policy.predict(x)[0])
        engine.step()
        if t % stride == 0:
            samples.append((x, u, -engine.rewards))
    states, controls, costs = (np.concatenate(part) for part in zip(*samples, strict=True))
    return states, controls, costs, delay
