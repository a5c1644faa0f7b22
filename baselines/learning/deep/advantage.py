"""The known one-step expectation in place of the sampled next value, for SB3's on-policy algorithms."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.vec_env import VecEnv

from baselines.environments import model_of
from baselines.evaluation.wrappers.known import LOG, describe, names, transforms_in, unknown_in
from baselines.evaluation.wrappers.trial import is_reproduced
from baselines.infrastructure.parallel import one_blas_thread
from baselines.learning.deep.critic import Critic
from baselines.learning.inputs import Inputs
from baselines.learning.samples import Probe, spacing
from crw_gym.checks import Array
from crw_gym.env.engine import Engine
from crw_gym.env.model import Model

_DRAWS = 4  # actions tried in each sampled state
_TRIAL_STEPS = 2_000  # on which a user's own wrappers must make no difference
_OF_THE_ENVIRONMENT = ("_model", "critic", "_to_inputs", "_engine")


class ExpectedAdvantage(OnPolicyAlgorithm):
    """Dai and Gluzman's advantage, to put before an algorithm's class: ``class Mine(ExpectedAdvantage, MaskablePPO)``.

    It judges an action by E[cost + h(next state)] under the known transition law, where h is a fitted relative value
    function, and not by the next state that happened to follow. An agent trained with it is model-based.

    It replaces only the collection of rollouts. Each of `n_envs` endless runs is sampled `n_steps` times, and h is
    refitted. Several actions are drawn in each sampled state. If two of them run different controls, each one's
    advantage is how far its expectation lies below the other's. Other states are left out. Callbacks are called once
    for each of the `n_steps`, and `ent_coef` adds the algorithm's own entropy bonus. `gamma`, `gae_lambda` and the
    algorithm's own value network play no part.

    Attributes:
        temperature: The weight of an entropy bonus, as a share of the mean cost.

    Raises:
        ValueError: From `learn`, if the policy is recurrent or uses `use_sde`, if the observations are neither the
            plain ones nor those of `LogObservation`, or if a wrapper changes masks, actions or dynamics.
    """

    temperature = 0.01
    _uses_masks = True

    def _setup_learn(self, *args: Any, **keywords: Any) -> tuple[int, BaseCallback]:
        if isinstance(self.policy, RecurrentActorCriticPolicy):
            raise ValueError(
                "ExpectedAdvantage judges sampled states one by one, so it cannot train a recurrent policy. Use "
                "RecurrentPPO without it, or a policy without memory."
            )
        if self.use_sde:
            raise ValueError("ExpectedAdvantage needs independent draws of actions in a state. Set use_sde=False.")
        return super()._setup_learn(*args, **keywords)

    def set_env(self, env: GymEnv, force_reset: bool = True) -> None:
        """Go on training on another environment, with new runs and a new critic."""
        super().set_env(env, force_reset)
        for name in _OF_THE_ENVIRONMENT:
            vars(self).pop(name, None)

    @cached_property
    def _model(self) -> Model:
        return model_of(self.env)  # type: ignore[arg-type]

    @cached_property
    def critic(self) -> Critic:
        return Critic(self._model)

    @cached_property
    def _to_inputs(self) -> Callable[[Array], Array]:
        """The function from plain observations to what the policy sees. Wrappers that it cannot follow are refused."""
        wrappers = describe(self.env)
        transforms = transforms_in(wrappers)
        if names(transforms) not in ([], [LOG]) or self.get_vec_normalize_env():
            raise ValueError(
                f"ExpectedAdvantage cannot reproduce the observations of this {type(self.env).__name__}. "
                "Use the plain ones or LogObservation, and transform them in the policy's features extractor."
            )
        unknown = names(unknown_in(wrappers))
        if unknown and not is_reproduced(self.env, transforms, _TRIAL_STEPS, endless=False):
            raise ValueError(
                f"ExpectedAdvantage simulates the bare network, so it cannot honour {', '.join(unknown)}, "
                "which changes its observations, masks, actions or dynamics. Train without that wrapper, or without "
                "ExpectedAdvantage. Observations can be transformed in the policy's features extractor."
            )
        return Inputs(self._model.network) if transforms else np.asarray

    @cached_property
    def _engine(self) -> Engine:
        engine = Engine(self._model, self.n_envs, keep_controls=True)
        engine.restart(slice(None), np.random.default_rng(self.seed).integers(2**62, size=self.n_envs))
        return engine

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), *_OF_THE_ENVIRONMENT]

    def _distribution(self, inputs: Array, masks: Array) -> Distribution:
        policy: Any = self.policy
        masked = isinstance(self.rollout_buffer, MaskableRolloutBuffer)
        return policy.get_distribution(
            torch.as_tensor(inputs, device=self.device), *[masks] * (masked and self._uses_masks)
        )

    def _as_actions(self, actions: torch.Tensor) -> Array:
        array = actions.cpu().numpy()
        return array.clip(-1, 1) if self._model.encoding == "scores" else array

    def simulate(self) -> tuple[Array, Array]:
        """Continue the runs. Returns their (n_envs, n_steps, state size) sampled states, and the controls in those."""
        engine, states, controls = self._engine, [], []
        for _ in range(self.n_steps):
            for _ in range(spacing(self._model.network)):
                (obs, masks), x = engine.observe(), engine.rows.x.copy()
                engine.load(self._as_actions(self._distribution(self._to_inputs(obs), masks.view(np.bool_)).sample()))
                engine.step()
            states.append(x)
            controls.append(engine.rows.u.copy())
        return np.stack(states, axis=1), np.stack(controls, axis=1)

    @torch.no_grad()
    def collect_rollouts(self, env: VecEnv, callback: BaseCallback, *args: Any, **keywords: Any) -> bool:
        self.policy.set_training_mode(False)
        self._uses_masks = keywords.get("use_masking", args[2] if len(args) > 2 else True)
        callback.on_rollout_start()
        runs, played = self.simulate()
        if not self._run_callbacks(callback, runs):
            return False
        with one_blas_thread():
            self.critic.update(runs, played)
            self._fill_buffer(np.concatenate(runs))
        callback.on_rollout_end()
        return True

    def _run_callbacks(self, callback: BaseCallback, runs: Array) -> bool:
        """Count the sampled steps one by one, as SB3 does. Returns whether the callback lets training go on."""
        dones, infos = np.zeros(self.n_envs, np.bool_), [{} for _ in range(self.n_envs)]  # type: ignore[var-annotated]
        costs = self._model.costs_of(np.concatenate(runs)).reshape(runs.shape[:2])
        for step, rewards in enumerate(-costs.T):
            self.num_timesteps += self.n_envs
            callback.update_locals({"self": self, "n_steps": step, "rewards": rewards, "dones": dones, "infos": infos})
            if not callback.on_step():
                return False
        return True

    def _fill_buffer(self, states: Array) -> None:
        """Fill the rollout buffer with pairs of actions, whose advantages are equal and opposite.

        A pair is the first action drawn in a state, and the next one that runs a different control.
        """
        probe = Probe(self._model, states)
        inputs = self._to_inputs(probe.observations)
        distribution = self._distribution(inputs, probe.masks)
        draws = torch.stack([distribution.sample() for _ in range(_DRAWS)])
        controls = np.array([probe.play(self._as_actions(actions))[0] for actions in draws])
        differs = (controls != controls[0]).any(axis=2)
        rows = np.union1d(np.flatnonzero(differs.any(axis=0)), [0, 1])  # a buffer cannot be empty
        rows = rows[torch.randperm(len(rows)).numpy()[: max(len(states) // _DRAWS, 2)]]
        pair = np.array([np.zeros_like(rows), differs.argmax(axis=0)[rows]]), np.array([rows, rows])
        actions, inputs, masks = draws.cpu().numpy()[pair], inputs[rows], probe.masks[rows]
        if self._model.encoding == "scores":  # the scores of activities that both run or both leave are only noise
            actions[1] = np.where(np.equal(*controls[pair]), *actions)
        distribution = self._distribution(inputs, masks)
        logs = np.array(
            [distribution.log_prob(torch.as_tensor(own, device=self.device)).cpu().numpy() for own in actions]
        )
        ahead = np.array([self.critic.ahead(states[rows], own) for own in controls[pair]])
        gains = -ahead / self.critic.scale - self.temperature * logs
        advantages = (gains[0] - gains[1]) * differs.mean(axis=0)[rows]  # the pair stands for all draws that differ
        advantages /= np.sqrt(np.mean(advantages**2)) + 1e-12
        buffer = type(self.rollout_buffer)(gains.size, self.observation_space, self.action_space, self.device)
        buffer.observations[:, 0] = np.concatenate([inputs, inputs])
        buffer.actions[:, 0] = actions.reshape(gains.size, -1)
        buffer.log_probs[:, 0], buffer.advantages[:, 0] = logs.ravel(), np.concatenate([advantages, -advantages])
        if isinstance(buffer, MaskableRolloutBuffer) and self._uses_masks:
            buffer.action_masks[:, 0] = np.concatenate([masks, masks])
        buffer.pos, buffer.full, self.rollout_buffer = gains.size, True, buffer
