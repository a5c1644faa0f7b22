"""A reward that suits the average cost: shaped by a quadratic potential, centred and scaled.

The cost of a slot says little about the control just chosen, whose effect is spread over thousands of slots and hidden
by the noise of arrivals. So we add E[Φ(x') | x, u] - Φ(x) to the cost, where the quadratic Φ approximates MaxWeight's
relative value function. Under any stable policy that term averages to zero, so the objective is the same. But it
charges a control at once for most of its long-run effect, and being an expectation it adds no noise.
"""

from functools import cached_property

import numpy as np

from baselines.environments.layers import Layer, layers_of
from baselines.evaluation.seeds import Purpose, derive_seeds
from baselines.learning.samples import Probe, spacing, visit
from baselines.policy.maxweight import PerturbedMaxWeight
from crw_gym.checks import Array
from crw_gym.env.base import NetworkEnv
from crw_gym.env.engine import Engine
from crw_gym.env.model import Model
from crw_gym.env.steps import KEY, SLOT
from crw_gym.jit import kernel, pack
from crw_gym.law.distributions import slot_rng
from crw_gym.law.outcomes import Outcomes, enumerable, list_outcomes, make_outcomes
from crw_gym.law.state import Law

_ALL_PAIRS = 24  # with more queues than this, Φ has no cross terms
_SAMPLE_ENTRIES = 10**7
_RUNS, _OUTCOMES = 20, 64


@kernel
def _add_drifts(law: Law, outcomes: Outcomes, pairs: Array, x: Array, u: Array, clock: Array, out: Array) -> None:
    """Add the expected one-slot change of each term of Φ to `out`, which has shape (N, m + P).

    `x` holds N states and `u` the (N, l) controls. `pairs` is (2, P), with the two queues of each product term. The
    engine's `clock` seeds the sampling that is needed where a slot has too many outcomes to enumerate.
    """
    m = law.num_queues
    for n in range(len(x)):
        here = x[n]
        for row in range(1, list_outcomes(law, here, u[n], slot_rng(~clock[n, KEY], clock[n, SLOT]), outcomes)):
            ahead, weight = outcomes.states[row], outcomes.weights[row]
            for i in range(m):
                out[n, i] += weight * (ahead[i] - here[i])
            for p in range(pairs.shape[1]):
                i, k = pairs[0, p], pairs[1, p]
                out[n, m + p] += weight * (1.0 * (ahead[i] - here[i]) * ahead[k] + 1.0 * here[i] * (ahead[k] - here[k]))


def recording_engine(env: Layer) -> Engine:
    """The engine underneath an environment, which from now on keeps the controls that shaping needs."""
    base = layers_of(env)[-1]
    if not isinstance(base, NetworkEnv):
        raise ValueError(
            f"ShapedReward needs a crw-gym environment as gym.make, gym.make_vec or make_sb3_vec_env gives it, got "
            f"{env}. In any other vector environment, wrap each copy."
        )
    base.engine.record_controls()
    return base.engine


class Shaping:
    """The potential Φ, the centre and the scale of the shaped reward, and a discount factor `gamma` that suits it.

    All are fitted once, to a simulation of `PerturbedMaxWeight`, and never change after that.
    """

    def __init__(self, model: Model, seed: int = 0) -> None:
        self._model, m = model, model.network.num_queues
        self._pairs = np.array(np.triu_indices(m) if m <= _ALL_PAIRS else [np.arange(m)] * 2, np.uint32)
        width = model.state_size + self._pairs.shape[1] + model.mask_size + model.network.num_activities + 100
        samples, policy = max(_SAMPLE_ENTRIES // (width * _RUNS), 10), PerturbedMaxWeight(model)
        segment, _ = visit(policy, derive_seeds(seed, _RUNS, Purpose.PILOT), samples)
        delay = segment.area.sum() / (segment.arrivals.sum() or samples * spacing(model.network) * _RUNS)
        self.gamma = float(np.clip(1 - 1 / (4 * delay + 1e-9), 0.98, 0.999))
        states = np.concatenate(segment.states)
        probe = Probe(model, states)
        controls, rewards = probe.play(policy.predict(probe.observations)[0])
        drifts = self.drifts(states, controls, np.arange(2 * len(states)).reshape(-1, 2))
        self._weights = self._fit(states[:, :m] * 1.0, drifts, -rewards)
        shaped = drifts @ self._weights - rewards
        self.centre = float(shaped.mean())
        self.scale = 0.05 * np.sqrt(1 - self.gamma) / (max(shaped.std(), 0.01 * rewards.std()) or 1.0)  # returns near 1

    def reward(self, engine: Engine, x: Array, clock: Array, true_reward: Array) -> Array:
        """The shaped rewards of one slot, from the engine after it, and the states and clocks before it."""
        if engine.model is not self._model:  # a reset has changed the load or the network. Any potential stays valid.
            self._model = engine.model
            vars(self).pop("_enumerator", None)
        return (true_reward + self.centre - self.drifts(x, engine.rows.u, clock) @ self._weights) * self.scale

    def drifts(self, x: Array, u: Array, clock: Array) -> Array:
        """The (N, m + P) expected changes of Φ's terms: the lengths x_i, and then the products x_i x_k.

        Where a slot has too many outcomes to enumerate, these are unbiased estimates, on random numbers that the clock
        determines.
        """
        out = np.zeros((len(x), self._model.network.num_queues + self._pairs.shape[1]))
        _add_drifts(*self._enumerator, self._pairs, x, u, clock, out)
        return out

    @cached_property
    def _enumerator(self) -> tuple[Law, Outcomes]:
        law = enumerable(self._model.law())
        return pack(law), pack(make_outcomes(law, self._model.state_size, _OUTCOMES + 2 * len(law.alias_tables.start)))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_enumerator"}

    def _fit(self, x: Array, drifts: Array, costs: Array) -> Array:
        """The weights of Φ's terms, by least-squares temporal differences.

        Φ is then made convex, so that a larger backlog never looks like a gain.
        """
        m, (i, k) = x.shape[1], self._pairs
        terms = np.hstack([x, x[:, i] * x[:, k]])
        terms -= terms.mean(axis=0)
        size = terms.std(axis=0) + 1e-9
        system = (terms / size).T @ (drifts - (1 - self.gamma) / 20 * terms) / size
        weights = np.linalg.lstsq(system, -(terms / size).T @ costs, rcond=1e-6)[0] / size
        hessian = np.zeros((m, m))
        hessian[i, k] = weights[m:]
        values, vectors = np.linalg.eigh(hessian + hessian.T)
        weights[m:] = ((vectors * np.maximum(values, 0)) @ vectors.T)[i, k] / (1 + (i == k))
        return weights
