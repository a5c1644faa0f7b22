"""The base class of the wrappers that transform a vector environment's observations."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorWrapper

from crw_gym.checks import Array


class VectorObservationTransform(VectorWrapper):
    """Like Gymnasium's `VectorObservationWrapper`, which however refuses the "SameStep" autoreset mode."""

    def observations(self, observations: Array) -> Any:
        """Transform the (num_envs, observation size) observations of all rows."""
        raise NotImplementedError

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[Any, dict]:
        """Reset the rows, and transform their observations."""
        observations, infos = self.env.reset(seed=seed, options=options)
        return self.observations(observations), infos

    def step(self, actions: Array) -> tuple[Any, Array, Array, Array, dict]:
        """Step all rows. The last observation of an episode, if it is in the infos, is transformed too."""
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        for row in np.flatnonzero(infos["_final_obs"]) if "final_obs" in infos else ():
            infos["final_obs"][row] = self.observations(infos["final_obs"][row][None])[0]
        return self.observations(observations), rewards, terminated, truncated, infos
