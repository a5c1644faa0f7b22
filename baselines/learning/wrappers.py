"""The training recipe's pieces as Gymnasium wrappers, for any learning library.

Each takes a single environment, a vector environment or a `VecEnv` of Stable-Baselines3. These have separate base
classes, so the latter two get a counterpart of the wrapper, which equals a batch of wrapped single ones step for step.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from baselines.environments.layers import is_vec_env
from baselines.learning.inputs import inputs_for
from baselines.learning.shaping import Shaping, recording_engine
from crw_gym.checks import Array

Info = dict[str, Any]


class LogObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Observes log(1 + x), and then each observed mode one-hot, with the share of a cycle's state that has passed.

    Unlike running statistics it has no state to save, and it never hides a long queue.
    """

    def __new__(cls, env: object = None, *args: object, **keywords: object) -> Any:
        if is_vec_env(env):
            from baselines.learning.sb3_wrappers import VecLogObservation

            return VecLogObservation(env)
        return VectorLogObservation(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self.inputs, self.observation_space = inputs_for(env, env.observation_space)

    def observation(self, observation: Array) -> Array:
        return self.inputs(observation)


class VectorLogObservation(VectorWrapper):
    """`LogObservation` in every autoreset mode. Gymnasium's own base class refuses that of the same step."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self.inputs, self.single_observation_space = inputs_for(env, env.single_observation_space)
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Array, Info]:
        obs, infos = self.env.reset(seed=seed, options=options)
        return self.inputs(obs), infos

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, Info]:
        obs, rewards, terminated, truncated, infos = self.env.step(actions)
        if "final_obs" in infos:
            for row in np.flatnonzero(infos["_final_obs"]):
                infos["final_obs"][row] = self.inputs(infos["final_obs"][row])
        return self.inputs(obs), rewards, terminated, truncated, infos


class ShapedReward(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """A centred and scaled reward with the same best policies, which credits a control at once.

    It is fitted to a short simulation of MaxWeight from `seed`. `gamma` is a discount factor that suits
    it. `info["cost"]` is the slot's true cost, and 0 at a reset, where no slot has run.
    """

    def __new__(cls, env: object = None, *args: Any, **keywords: Any) -> Any:
        if is_vec_env(env):
            from baselines.learning.sb3_wrappers import VecShapedReward

            return VecShapedReward(env, *args, **keywords)
        return VectorShapedReward(env, *args, **keywords) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: gym.Env[Any, Any], seed: int = 0) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, seed=seed)
        super().__init__(env)
        self.engine = recording_engine(env)
        self.shaping = Shaping(self.engine.model, seed)
        self.gamma = self.shaping.gamma

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        obs, info = self.env.reset(seed=seed, options=options)
        return obs, info | {"cost": 0.0}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Info]:
        x, clock = self.engine.rows.x.copy(), self.engine.rows.clock.copy()
        obs, reward, terminated, truncated, info = self.env.step(action)
        shaped = self.shaping.reward(x, self.engine.rows.u, clock, np.array(reward)).item()
        return obs, shaped, terminated, truncated, info | {"cost": -self.engine.rewards.item()}


class VectorShapedReward(VectorWrapper):
    """`ShapedReward` around the native vector environment, in every autoreset mode."""

    def __init__(self, env: VectorEnv, seed: int = 0) -> None:
        super().__init__(env)
        self.engine = recording_engine(env)
        self.shaping = Shaping(self.engine.model, seed)
        self.gamma = self.shaping.gamma
        self._resets_late = env.metadata["autoreset_mode"] == AutoresetMode.NEXT_STEP
        self._resetting = np.zeros(env.num_envs, np.bool_)  # rows whose next step is a reset, and no slot

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Array, Info]:
        chosen = (options or {}).get("reset_mask", np.ones(self.num_envs, np.bool_))
        obs, infos = self.env.reset(seed=seed, options=options)
        self._resetting[chosen] = False
        return obs, infos | _cost_infos(np.zeros(self.num_envs), chosen)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, Info]:
        x, clock = self.engine.rows.x.copy(), self.engine.rows.clock.copy()
        obs, rewards, terminated, truncated, infos = self.env.step(actions)
        shaped = np.where(self._resetting, 0.0, self.shaping.reward(x, self.engine.rows.u, clock, rewards))
        costs = np.where(self._resetting, 0.0, -self.engine.rewards)
        self._resetting = (terminated | truncated) & self._resets_late
        if "final_info" in infos:
            infos["final_info"] |= _cost_infos(costs, infos["_final_info"])
            costs[infos["_final_info"]] = 0.0
        return obs, shaped, terminated, truncated, infos | _cost_infos(costs, np.ones(self.num_envs, np.bool_))


def _cost_infos(costs: Array, present: Array) -> Info:
    return {"cost": np.where(present, costs, 0.0), "_cost": present.copy()}
