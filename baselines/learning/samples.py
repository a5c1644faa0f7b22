"""States that a policy visits, and what other actions would do in them."""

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
    """The slots between two samples: a few in which something happens, and out of step with any cycle."""
    every = 5
    if network.events == "exclusive":
        entries = network.mean_arrivals.sum() + network.mean_completions[network.takes.sum(axis=0) == 0].sum()
        every = int(np.clip(2 / (entries or 0.1), 5, 400))
    while math.gcd(every, period(network)) > 1:
        every += 1
    return every


def visit(policy: Policy, seeds: Sequence[int], samples: int, starts: Array | None = None) -> tuple[Segment, Array]:
    """That many samples of one fused run per seed, from these whole states if given; and the states at the end."""
    rollout, every = Rollout(policy, policy.env_model, seeds), spacing(policy.env_model.network)
    if starts is not None:
        rollout.states[:] = starts
    return rollout.run(samples * every, every), rollout.states


class Probe:
    """What the environment shows in (N, state size) states, and what it makes of actions there."""

    def __init__(self, model: Model, states: Array) -> None:
        self._states, self._engine = states, Engine(model, len(states), keep_controls=True)
        self._engine.rows.x[:], self._engine.rows.clock[:, KEY] = states, np.arange(len(states))
        self.observations, masks = self._engine.observe()
        self.masks = masks.view(np.bool_)

    def play(self, actions: Array) -> tuple[Array, Array]:
        """The controls that these actions run, and the rewards of one slot."""
        engine = self._engine
        engine.rows.x[:] = self._states
        engine.load(actions)
        engine.step()
        return engine.rows.u.copy(), engine.rewards.copy()
