"""The training recipe's pieces as Gymnasium wrappers, for any learning library."""

from typing import Any

import gymnasium as gym
import numpy as np

from baselines.environments import model_of
from baselines.learning.shaping import Shaping
from crw_gym.checks import Array


def log_space(space: Any) -> gym.spaces.Box:
    return gym.spaces.Box(np.log1p(space.low), np.log1p(space.high), dtype=np.float32)


class LogObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Observes log(1 + x). Unlike running statistics it has no state to save, and it never hides a long queue."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self.observation_space = log_space(env.observation_space)

    def observation(self, observation: Array) -> Array:
        return np.log1p(observation)


class ShapedReward(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """A centred and scaled reward with the same best policies, which credits a control at once.

    It is fitted to a short simulation of μ-MaxWeight from `seed`. `gamma` is a discount factor that suits
    it, and `info["cost"]` is the slot's true cost.
    """

    def __init__(self, env: gym.Env[Any, Any], seed: int = 0) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, seed=seed)
        super().__init__(env)
        self._shaping = Shaping(model_of(env), seed)
        self.engine = env.unwrapped.engine  # type: ignore[attr-defined]
        self.engine.record_controls()
        self.gamma = self._shaping.gamma

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        x = self.engine.rows.x.copy()
        obs, reward, terminated, truncated, info = self.env.step(action)
        shaped = self._shaping.reward(x, self.engine.rows.u, np.array(reward)).item()
        return obs, shaped, terminated, truncated, info | {"cost": -self.engine.rewards.item()}
