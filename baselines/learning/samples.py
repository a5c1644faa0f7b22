"""Sampling the states that a policy visits, and trying other actions in those states."""

import math
from collections.abc import Sequence

import numpy as np

from baselines.evaluation.rollout import Rollout, Segment
from baselines.evaluation.trace import period
from baselines.policy.base import Policy
from crw_gym import Network
from crw_gym.checks import Array
from crw_gym.env.engine import Engine
from crw_gym.env.model import Model
from crw_gym.env.steps import KEY


def spacing(network: Network) -> int:
    """The number of slots between two samples.

    About two jobs arrive in that time, so consecutive samples differ. It has no common factor with the period of any
    cyclic mode, so every phase of the cycle is sampled.
    """
    every = 5
    if network.events == "exclusive":
        entries = network.mean_arrivals.sum() + network.mean_completions[network.takes.sum(axis=0) == 0].sum()
        every = int(np.clip(2 / (entries or 0.1), 5, 400))
    while math.gcd(every, period(network)) > 1:
        every += 1
    return every


def visit(policy: Policy, seeds: Sequence[int], samples: int, starts: Array | None = None) -> tuple[Segment, Array]:
    """Simulate the policy once for each seed, and take `samples` samples of each run.

    `starts` holds one full state for each run; by default they start as an episode does. Returns the simulated segment
    with its samples, and the (n, state size) states at its end.
    """
    rollout, every = Rollout(policy, policy.env_model, seeds), spacing(policy.env_model.network)
    if starts is not None:
        rollout.states[:] = starts
    return rollout.run(samples * every, every), rollout.states


class Probe:
    """The environment, placed in N given states at once. `observations` and `masks` are what an agent gets there."""

    def __init__(self, model: Model, states: Array) -> None:
        self._states, self._engine = states, Engine(model, len(states), keep_controls=True)
        self._engine.rows.x[:], self._engine.rows.clock[:, KEY] = states, np.arange(len(states))
        self.observations, masks = self._engine.observe()
        self.masks = masks.view(np.bool_)

    def play(self, actions: Array) -> tuple[Array, Array]:
        """Run one slot from each state. Returns the (N, l) controls that the actions run, and the (N,) rewards."""
        engine = self._engine
        engine.rows.x[:] = self._states
        engine.load(actions)
        engine.step()
        return engine.rows.u.copy(), engine.rewards.copy()
