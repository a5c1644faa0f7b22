"""`LogObservation` and `ShapedReward` around a `VecEnv` of Stable-Baselines3."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnvWrapper

from baselines.environments.layers import Layer
from baselines.learning.inputs import inputs_for
from baselines.learning.shaping import Shaping, recording_engine
from crw_gym.checks import Array

Step = tuple[Array, Array, Array, list[dict[str, Any]]]


class VecLogObservation(VecEnvWrapper):
    """`LogObservation` around any `VecEnv`."""

    def __init__(self, venv: Layer) -> None:
        self.inputs, space = inputs_for(venv, venv.observation_space)
        super().__init__(venv, observation_space=space)

    def reset(self) -> Array:
        return self.inputs(np.asarray(self.venv.reset()))

    def step_wait(self) -> Step:
        obs, rewards, ended, infos = self.venv.step_wait()
        for row in np.flatnonzero(ended):
            infos[row]["terminal_observation"] = self.inputs(infos[row]["terminal_observation"])
        return self.inputs(np.asarray(obs)), rewards, ended, infos


class VecShapedReward(VecEnvWrapper):
    """`ShapedReward` around the `VecEnv` of `make_sb3_vec_env`."""

    def __init__(self, venv: Layer, seed: int = 0) -> None:
        self.engine = recording_engine(venv)
        self.shaping = Shaping(self.engine.model, seed)
        self.gamma = self.shaping.gamma
        super().__init__(venv)

    def reset(self) -> Array:
        return np.asarray(self.venv.reset())

    def step_wait(self) -> Step:
        rows = self.engine.rows
        x, clock = rows.x.copy(), rows.clock.copy()
        obs, rewards, ended, infos = self.venv.step_wait()
        for info, reward in zip(infos, self.engine.rewards.tolist(), strict=True):
            info["cost"] = -reward
        return np.asarray(obs), self.shaping.reward(self.engine, x, clock, rewards).astype(np.float32), ended, infos
