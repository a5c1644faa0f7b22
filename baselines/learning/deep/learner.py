"""The recipe with which `train` runs Stable-Baselines3's algorithms.

docs/background/model-based-ppo.md says what each part is for.
"""

import math
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.logger import Logger

from baselines.environments.layers import choice_counts
from baselines.evaluation.rollout import Rollout
from baselines.evaluation.seeds import Purpose, derive_seeds
from baselines.learning.deep.advantage import ExpectedAdvantage
from baselines.learning.deep.critic import MANY_QUEUES, Critic
from baselines.learning.deep.idling import needless_idling
from baselines.learning.deep.parts import Choices, Standardise
from baselines.learning.inputs import Inputs
from baselines.learning.neural import WIDTH, NeuralPolicy
from baselines.learning.samples import Probe, spacing, visit
from baselines.learning.sb3_env import NativeVecEnv
from baselines.learning.sb3_wrappers import VecLogObservation, VecShapedReward
from baselines.learning.torch_threads import one_torch_thread
from baselines.policy.maxweight import PerturbedMaxWeight
from baselines.policy.rate_multipliers import rate_multipliers_in
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.env.vector import CRWVectorEnv

_RUNS = 16
_SAMPLES = {"exclusive": 1_024, "independent": 512}  # per run and round; a slot of independent events tells more
_NOISE = 0.1  # the standard deviation of each score at the start
_RATE = 4e-3  # at the start; it falls as the budget is spent
_LARGE_RATE = 1e-3  # on many queues that never idle, or the policy changes faster than its critic can follow
_SCORE_RATE = 4e-4  # a score that moves by more than its noise in one round may never be tried again
_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 0.1, 0.004
_NEVER = -1e4  # the bias of an output that is played only where the mask leaves no other


def _native_vec_env(model: Model, size: int) -> NativeVecEnv:
    return NativeVecEnv(CRWVectorEnv(size, autoreset_mode="SameStep", **model.keywords()))


class DeepLearner:
    """The learner for "maskable-ppo", "ppo" and "dqn", with the interface of `training.Learner`.

    A step of the budget is one sampled slot. Perturbed MaxWeight is the teacher that the PPO policies imitate at the
    start. It is also the fall-back, which plays while the backlog exceeds a radius that follows the policy's own
    backlogs.
    """

    def __init__(self, model: Model, algo: str, seed: int, state: dict[str, Array] | None) -> None:
        self.model, self.algo, self.progress = model, algo, 0.0
        self.VALIDATION_SHARE = 1.0 if algo == "dqn" else spacing(model.network) / 25
        self.rounds = int(state["rounds"]) if state else 0
        self._random = np.random.default_rng(derive_seeds(seed, self.rounds + 1, Purpose.TRAINING)[-1])
        self._teacher, self._samples = PerturbedMaxWeight(model), _SAMPLES[model.network.events]
        warm_up, every = Rollout(self._teacher, model, self._seeds()), spacing(model.network)
        warm_up.run(self._samples * every * (1 + every // 40))  # a network of rare arrivals is slow to fill
        segment, self._ends = visit(self._teacher, self._seeds(), self._samples, warm_up.states)
        self._mean_backlog, self._widest = self._backlog_range(segment.states)
        self._narrowest = 1.25 * self._mean_backlog  # or the teacher would never return control to the network
        self._radius = float(state.get("radius", self._widest)) if state else self._widest
        self._banned = needless_idling(model) if algo == "maskable-ppo" else np.zeros(0, np.int64)
        with one_torch_thread():
            self.sb3 = self._dqn(seed) if algo == "dqn" else self._ppo()
            self.sb3.set_logger(Logger(None, []))
            if state:  # a checkpoint may hold a value network that PPO has no use for
                own = self.sb3.policy.state_dict()
                fitting = [name for name in own.keys() & state.keys() if state[name].shape == own[name].shape]
                self.sb3.policy.load_state_dict(own | {name: torch.tensor(state[name]) for name in fitting})
            elif algo != "dqn":
                self._imitate_teacher(np.concatenate(segment.states))
            if self._banned.size:
                self.sb3.policy.action_net.bias.data[self._banned] = _NEVER

    def _seeds(self) -> list[int]:
        return self._random.integers(2**53, size=_RUNS).tolist()

    def _settings(self, layers: object) -> dict[str, Any]:
        """The arguments that all three algorithms share."""
        large = self._banned.size and self.model.network.num_queues >= MANY_QUEUES
        rate = _SCORE_RATE if self.model.encoding == "scores" else _LARGE_RATE if large else _RATE
        parts = {"net_arch": layers, "activation_fn": torch.nn.ReLU, "features_extractor_class": Standardise}
        return {
            "policy": "MlpPolicy",
            "learning_rate": lambda _: rate * max(1 - self.progress, 0.02),
            "policy_kwargs": parts | {"optimizer_kwargs": {"fused": True}},
            "seed": int(self._random.integers(2**31)),
            "device": "cpu",
        }

    def _dqn(self, seed: int) -> Any:
        shaped = VecShapedReward(_native_vec_env(self.model, 32), seed)
        settings = self._settings([WIDTH, WIDTH])
        settings |= {"batch_size": 512, "train_freq": 2, "n_steps": 4}
        settings |= {"target_update_interval": 10_000, "buffer_size": 300_000, "learning_starts": 2_000}
        dqn = DQN(env=VecLogObservation(shaped), gamma=shaped.gamma, **settings)
        dqn.exploration_schedule = lambda _: 0.05 + 0.25 * max(1 - 3 * self.progress, 0)
        return dqn

    def _ppo(self) -> Any:
        settings = self._settings({"pi": [WIDTH, WIDTH], "vf": []})
        settings |= {"n_epochs": 2, "vf_coef": 0}
        settings |= {"n_steps": self._samples, "batch_size": 512, "normalize_advantage": False}
        envs = VecLogObservation(_native_vec_env(self.model, _RUNS))
        ppo: Any = (_MaskablePPO if self.algo == "maskable-ppo" else _PPO)(env=envs, **settings)
        ppo.simulate, space = self._simulate, ppo.action_space
        ppo.critic = Critic(self.model, idles=not self._banned.size)
        if self.model.encoding == "scores":
            ppo.policy.log_std.data[:] = math.log(_NOISE)
        else:
            ppo.policy.action_dist = Choices(choice_counts(space), space.shape)
        return ppo

    def _backlogs(self, states: Array) -> Array:
        return states[..., : self.model.network.num_queues] @ ~self.model.network.bounded

    def _backlog_range(self, states: Array) -> tuple[float, float]:
        """The mean backlog in these sampled states, and a backlog that such runs hardly ever exceed."""
        backlogs = self._backlogs(states)
        return float(backlogs.mean()), float(backlogs.mean() + 8 * backlogs.std() + 20)

    def _simulate(self) -> tuple[Array, Array]:
        """Does the work of `ExpectedAdvantage.simulate` in a compiled rollout, and adjusts the radius."""
        noise = self.sb3.policy.log_std.detach().exp().numpy() if self.model.encoding == "scores" else np.zeros(1)
        segment, self._ends = visit(self.policy(noise), self._seeds(), self._samples, self._ends)
        self._mean_backlog, reach = self._backlog_range(segment.states)
        self._radius += 0.1 * (np.clip(reach, self._narrowest, 1.5 * self._widest) - self._radius)
        return segment.states, segment.controls

    def _imitate_teacher(self, states: Array) -> None:
        """Start from an imitation of MaxWeight, as a random policy lets the queues run away."""
        model, policy, m = self.model, self.sb3.policy, self.model.network.num_queues
        states = states.copy()
        states[:, :m] *= np.where(model.network.bounded, 1, self._random.choice([1, 1, 2, 4], (len(states), 1)))
        probe = Probe(model, states)
        inputs = torch.tensor(Inputs(model.network)(probe.observations))
        policy.features_extractor.centre[:], policy.features_extractor.spread[:] = inputs.mean(0), inputs.std(0) + 0.1
        if model.encoding == "scores":
            gains = -self._teacher.field(probe.observations) @ model.network.mean_B
            gains -= model.network.activity_costs * model.network.mean_completions
            gains *= rate_multipliers_in(model, states)
            targets = torch.tensor(0.7 * gains / (abs(gains).max(axis=1, keepdims=True) + 1e-9), dtype=torch.float32)
        else:
            targets = torch.tensor(self._teacher.predict(probe.observations)[0])
        optimiser = torch.optim.Adam(policy.parameters(), 3e-3, fused=True)
        for rows in self._random.integers(len(states), size=(300, 256)):
            distribution = policy.get_distribution(inputs[rows], *[probe.masks[rows]] * (self.algo == "maskable-ppo"))
            if model.encoding == "scores":
                loss = (distribution.mode() - targets[rows]).square().sum(1)
            else:
                loss = -distribution.log_prob(targets[rows]) - 0.3 * distribution.entropy()
            optimiser.zero_grad()
            loss.mean().backward()
            optimiser.step()

    def learn(self, progress: float) -> int:
        self.progress, self.rounds = progress, self.rounds + 1
        self.sb3.temperature = (
            _FIRST_TEMPERATURE
            * (_LAST_TEMPERATURE / _FIRST_TEMPERATURE) ** progress
            / math.prod(self.sb3.action_space.shape)
        )
        before = self.sb3.num_timesteps
        with one_torch_thread():
            self.sb3.learn(8_192, reset_num_timesteps=False)
        return self.sb3.num_timesteps - before

    @property
    def state(self) -> dict[str, Array]:
        weights = {name: value.numpy() for name, value in self.sb3.policy.state_dict().items()}
        return weights | {"rounds": np.array(self.rounds), "radius": np.array(self._radius)}

    def policy(self, noise: Array | None = None) -> NeuralPolicy:
        """The present network as a compiled policy. Its standardisation is folded into the first layer."""
        net = self.sb3.policy.q_net if self.algo == "dqn" else self.sb3.policy
        modules = net.q_net if self.algo == "dqn" else [*net.mlp_extractor.policy_net, net.action_net]
        arrays = {"masked": np.array(float(self.algo == "maskable-ppo")), "radius": np.array(round(self._radius))}
        for k, layer in enumerate(module for module in modules if isinstance(module, torch.nn.Linear)):
            arrays |= {f"weights{k}": layer.weight.detach().numpy().T, f"bias{k}": layer.bias.detach().numpy()}
        arrays["weights0"] = arrays["weights0"] / net.features_extractor.spread.numpy()[:, None]
        arrays["bias0"] = arrays["bias0"] - net.features_extractor.centre.numpy() @ arrays["weights0"]
        return NeuralPolicy(self.model, arrays, self.model.encoding, noise)

    def finish(self, best: NeuralPolicy) -> NeuralPolicy:
        return best

    def failures_to_drain(self) -> int:
        """In how many of two runs from beyond the radius the backlog never returns to its usual level."""
        network, stuck = self.model.network, np.ones(2, np.bool_)
        free, normal = ~network.bounded, self._mean_backlog + (self._radius - self._mean_backlog) / 4
        start = np.where(free, math.ceil(1.5 * self._radius / max(free.sum(), 1)), network.initial)
        rollout = Rollout(self.policy(), self.model, derive_seeds(0, len(stuck), Purpose.VALIDATION), start)
        for _ in range(50):
            rollout.run(2 * spacing(network) * round(self._radius))
            stuck &= self._backlogs(rollout.states) > normal
            if not stuck.any():
                break
        return int(stuck.sum())


class _PPO(ExpectedAdvantage, PPO):
    pass


class _MaskablePPO(ExpectedAdvantage, MaskablePPO):
    pass
