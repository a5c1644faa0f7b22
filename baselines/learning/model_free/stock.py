"""`stock-ppo`: Stable-Baselines3's PPO on the bare environment, which shows what a first attempt gets."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv

from baselines.environments import env_of
from baselines.learning.model_free.learner import ReferenceLearner
from baselines.learning.model_free.settings import Setting
from baselines.learning.neural import NeuralPolicy, perceptron_policy
from baselines.learning.torch_threads import one_torch_thread
from crw_gym.checks import Array
from crw_gym.env.model import Model


class StockLearner(ReferenceLearner):
    """With the default settings, this is `PPO("MlpPolicy", gym.make(...), seed=seed).learn(steps)` exactly.

    A resumed run keeps its networks, and begins with new episodes and a new optimiser.
    """

    def __init__(
        self, model: Model, seed: int, settings: Mapping[str, Setting], state: Mapping[str, Array] | None
    ) -> None:
        keywords: dict[str, Any] = dict(settings)
        keywords["policy_kwargs"] = {"net_arch": keywords.pop("net_arch")}
        envs = DummyVecEnv([partial(env_of, model)] * keywords.pop("n_envs"))
        self.model, self._earlier_steps = model, int(state["steps"]) if state else 0
        with one_torch_thread():
            self.sb3 = PPO("MlpPolicy", envs, seed=(seed + self._earlier_steps) % 2**32, device="cpu", **keywords)
        self.sb3.set_logger(Logger(None, []))
        if state:
            self.sb3.policy.load_state_dict({name: torch.tensor(state[name]) for name in self.sb3.policy.state_dict()})

    @property
    def state(self) -> dict[str, Array]:
        weights = {name: value.numpy() for name, value in self.sb3.policy.state_dict().items()}
        return weights | {"steps": np.array(self._earlier_steps + self.sb3.num_timesteps)}

    def learn(self, progress: float) -> int:
        steps = self.sb3.n_steps * self.sb3.n_envs
        with one_torch_thread():
            self.sb3.learn(steps, reset_num_timesteps=False)
        return steps

    def policy(self) -> NeuralPolicy:
        modules = [*self.sb3.policy.mlp_extractor.policy_net, self.sb3.policy.action_net]
        linear = [module for module in modules if isinstance(module, torch.nn.Linear)]
        layers = [(layer.weight.detach().numpy().T, layer.bias.detach().numpy()) for layer in linear]
        return perceptron_policy(self.model, layers, masked=False, tanh=True, plain_inputs=True)
