"""The recipe for Stable-Baselines3's learners. docs/training.md says what each part is for."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnvWrapper

from baselines.evaluation.seeds import Purpose, spread
from baselines.learning.neural import WIDTH, NeuralPolicy
from baselines.learning.sb3_env import NativeVecEnv
from baselines.learning.shaping import Shaping
from baselines.learning.wrappers import log_space
from baselines.policy.maxweight import MuMaxWeight
from crw_gym.checks import Array
from crw_gym.env.engine import Engine
from crw_gym.env.model import Model
from crw_gym.env.vector import CRWVectorEnv

_ENVS, _HORIZON = 256, 64
_RATE, _ENTROPY = 3e-3, 0.02  # at the start; both fall as the budget is spent


class Recipe(VecEnvWrapper):
    """`LogObservation` and `ShapedReward`, for a whole batch at once."""

    def __init__(self, model: Model, size: int, shaping: Shaping) -> None:
        envs = CRWVectorEnv(size, autoreset_mode="SameStep", **model.keywords())
        envs.engine.record_controls()
        self._rows, self._shaping = envs.engine.rows, shaping
        super().__init__(NativeVecEnv(envs), observation_space=log_space(envs.single_observation_space))

    def reset(self) -> Array:
        return np.log1p(np.asarray(self.venv.reset()))

    def step_wait(self) -> Any:
        x = self._rows.x.copy()
        obs, rewards, ended, infos = self.venv.step_wait()
        for row in np.flatnonzero(ended):
            infos[row]["terminal_observation"] = np.log1p(infos[row]["terminal_observation"])
        return (
            np.log1p(np.asarray(obs)),
            self._shaping.reward(x, self._rows.u, rewards).astype(np.float32),
            ended,
            infos,
        )


class DeepLearner:
    """A learner, as `training.Learner` describes. A step is one transition."""

    VALIDATION_SHARE = 1.0

    def __init__(self, model: Model, algo: str, seed: int, state: dict[str, Array] | None) -> None:
        self.model, self.algo, self.progress = model, algo, 0.0
        self.rounds = int(state["rounds"]) if state else 0
        shaping = Shaping(model, seed)
        settings: dict[str, Any] = {
            "policy": "MlpPolicy",
            "learning_rate": lambda _: _RATE * max(1 - self.progress, 0.02),
            "gamma": shaping.gamma,
            "policy_kwargs": {"net_arch": [WIDTH, WIDTH], "activation_fn": torch.nn.ReLU},
            "seed": spread(seed, self.rounds + 1, Purpose.TRAINING)[-1] % 2**31,
            "device": "cpu",
        }
        self.sb3: Any
        with _one_thread():
            if algo == "dqn":
                settings |= {
                    "batch_size": 512,
                    "train_freq": 2,
                    "target_update_interval": 10_000,
                    "n_steps": 4,
                }
                self.sb3 = DQN(env=Recipe(model, 32, shaping), buffer_size=300_000, learning_starts=2_000, **settings)
                self.sb3.exploration_schedule = lambda _: 0.05 + 0.25 * max(1 - 3 * self.progress, 0)
            else:
                settings |= {"n_steps": _HORIZON, "batch_size": 2_048, "n_epochs": 2, "gae_lambda": 0.96}
                self.sb3 = (MaskablePPO if algo == "maskable-ppo" else PPO)(
                    env=Recipe(model, _ENVS, shaping), **settings
                )
            self.sb3.set_logger(Logger(None, []))
            if state:
                self.sb3.policy.load_state_dict(
                    {name: torch.tensor(state[name]) for name in self.sb3.policy.state_dict()}
                )
            elif algo != "dqn" and model.encoding != "scores":
                self._clone(shaping.states)

    def _clone(self, states: Array) -> None:
        """Start from a loose imitation of μ-MaxWeight, as a random policy lets the queues run away."""
        model, policy = self.model, self.sb3.policy
        random = np.random.default_rng(0)
        engine, teacher = Engine(model, 512), MuMaxWeight(model)
        optimiser = torch.optim.Adam(policy.parameters(), 3e-3)
        for _ in range(300):
            engine.restart(
                slice(None),
                0,
                random.choice(states, engine.size) * random.choice([1, 1, 2, 4], (engine.size, 1)),
            )
            obs, masks = engine.observe()
            extra = {"action_masks": masks.view(np.bool_)} if self.algo == "maskable-ppo" else {}
            actions = torch.tensor(teacher.predict(obs)[0])
            _, likelihood, entropy = policy.evaluate_actions(torch.tensor(np.log1p(obs)), actions, **extra)
            optimiser.zero_grad()
            (-likelihood - 0.7 * entropy).mean().backward()
            optimiser.step()

    def learn(self, progress: float) -> int:
        self.progress, self.rounds = progress, self.rounds + 1
        self.sb3.ent_coef = _ENTROPY * max(1 - 1.25 * progress, 0.05)
        before = self.sb3.num_timesteps
        with _one_thread():
            self.sb3.learn(8_192, reset_num_timesteps=False)
        return self.sb3.num_timesteps - before

    @property
    def state(self) -> dict[str, Array]:
        weights = {name: value.numpy() for name, value in self.sb3.policy.state_dict().items()}
        return weights | {"rounds": np.array(self.rounds)}

    def policy(self) -> NeuralPolicy:
        net = self.sb3.policy
        modules = net.q_net.q_net if self.algo == "dqn" else [*net.mlp_extractor.policy_net, net.action_net]
        arrays = {"masked": np.array(float(self.algo == "maskable-ppo"))}
        for k, layer in enumerate(module for module in modules if isinstance(module, torch.nn.Linear)):
            arrays |= {
                f"weights{k}": layer.weight.detach().numpy().T,
                f"bias{k}": layer.bias.detach().numpy(),
            }
        return NeuralPolicy(self.model, arrays, self.model.encoding)

    def traps(self) -> int:
        return 0  # a neural policy makes no promise at large backlogs; `Guarded` is for that


@contextmanager
def _one_thread() -> Iterator[None]:
    """Networks this small gain nothing from more threads, and crawl if those must share a core."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
