"""The native vector environment as a Stable-Baselines3 `VecEnv`."""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from crw_gym.checks import Array, show
from crw_gym.env.model import Model
from crw_gym.env.reset_options import read_options
from crw_gym.env.vector import CRWVectorEnv


class NativeVecEnv(VecEnv):
    """Adapts a `CRWVectorEnv` in the `SameStep` autoreset mode. It reports episodes as SB3's `Monitor` does."""

    def __init__(self, envs: CRWVectorEnv) -> None:
        self.envs = envs
        self._attributes: list[dict[str, object]] = [{} for _ in range(envs.num_envs)]
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata = dict(envs.metadata)
        self._returns, self._lengths = np.zeros(envs.num_envs), np.zeros(envs.num_envs, np.int64)
        self._began = time.time()

    @property
    def model(self) -> Model:
        return self.envs.model

    def reset(self) -> Array:
        shared = [{name: value for name, value in own.items() if name != "initial_state"} for own in self._options]
        if any(options != shared[0] for options in shared):
            raise ValueError(f"All copies have the same network, so they need the same load, got {show(shared)}.")
        model = read_options(self.envs.model, shared[0])[0]
        x = [read_options(model, {"initial_state": own.get("initial_state")})[1] for own in self._options]
        self.envs._use_model(model)
        obs, infos = self.envs.reset(seed=self._seeds, options={"initial_state": x})
        self.reset_infos = [{"action_mask": mask} for mask in infos["action_mask"]] if infos else [{} for _ in obs]
        self._returns[:], self._lengths[:] = 0, 0
        self._reset_seeds()
        self._reset_options()
        return obs

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        obs, rewards, _, truncated, batch = self.envs.step(self._actions)
        self._returns += rewards
        self._lengths += 1
        infos: list[dict[str, Any]]
        if "action_mask" in batch:
            infos = [{"action_mask": mask, "TimeLimit.truncated": False} for mask in batch["action_mask"]]
        else:
            infos = [{"TimeLimit.truncated": False} for _ in range(self.num_envs)]
        for row in np.flatnonzero(truncated) if "final_obs" in batch else ():
            if "action_mask" in batch:
                self.reset_infos[row] = {"action_mask": batch["action_mask"][row]}
                infos[row]["action_mask"] = batch["final_info"]["action_mask"][row]
            infos[row] |= {"TimeLimit.truncated": True, "terminal_observation": batch["final_obs"][row]}
            infos[row]["episode"] = self._end_episode(int(row))
        return obs, rewards.astype(np.float32), truncated, infos

    def _end_episode(self, row: int) -> dict[str, float]:
        """The return, the length and the time of the episode that has ended in this row. Its sums start again."""
        episode = {"r": round(float(self._returns[row]), 6), "l": int(self._lengths[row])}
        self._returns[row] = self._lengths[row] = 0
        return episode | {"t": round(time.time() - self._began, 6)}

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        shared = f"single_{attr_name}" if attr_name in ("observation_space", "action_space") else attr_name
        rows = [self._attributes[row] for row in self._get_indices(indices)]
        return [own[attr_name] if attr_name in own else getattr(self.envs, shared) for own in rows]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        self.envs._check_attribute_is_free(attr_name)
        for row in self._get_indices(indices):
            self._attributes[row][attr_name] = value

    def env_method(self, method_name: str, *args: object, indices: VecEnvIndices = None, **kwargs: object) -> list[Any]:
        if method_name not in ("action_masks", "render"):
            raise AttributeError(f"env_method offers 'action_masks' and 'render', not {method_name!r}.")
        results = getattr(self.envs, method_name)()
        return list(results) if indices is None else [results[row] for row in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[Array | None]:
        return self.envs.render()

    def close(self) -> None:
        self.envs.close()
