"""The known one-step expectation in place of the sampled next value, for SB3's on-policy algorithms."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from baselines.environments import model_of
from baselines.learning.deep.critic import Critic
from baselines.learning.inputs import Inputs
from baselines.learning.samples import Probe, spacing
from baselines.plumbing.parallel import one_blas_thread
from crw_gym.checks import Array
from crw_gym.env.engine import Engine
from crw_gym.env.model import Model

_DRAWS = 4  # actions tried in each sampled state


class ExpectedAdvantage(OnPolicyAlgorithm):
    """Dai and Gluzman's advantage, to put before an algorithm's class: `class Mine(ExpectedAdvantage, MaskablePPO)`.

    It replaces only the collection of rollouts. Each of `n_envs` endless runs is sampled `n_steps` times, and a
    `Critic` h is refitted. Several actions are drawn in each sampled state. If two of them run different controls,
    each one's advantage is how far its E[cost + h(next state)] lies below the other's. Other states are left out.

    The environment only names the network. It must show the plain observations, or those of `LogObservation`.
    `temperature` weighs the entropy bonus, as a share of the mean cost. It replaces `ent_coef`, and `gamma`,
    `gae_lambda` and the algorithm's own value network play no part.
    """

    temperature = 0.01

    @cached_property
    def _model(self) -> Model:
        return model_of(self.env)  # type: ignore[arg-type]

    @cached_property
    def critic(self) -> Critic:
        return Critic(self._model)

    @cached_property
    def _see(self) -> Callable[[Array], Array]:
        inputs, plain = Inputs(self._model.network), self._model.observation_space()
        if self.observation_space not in (plain, inputs.space(plain)) or self.get_vec_normalize_env():
            raise ValueError(
                f"ExpectedAdvantage cannot reproduce the observations of this {type(self.env).__name__}. "
                "Use the plain ones or LogObservation, and transform them in the policy's features extractor."
            )
        return np.asarray if self.observation_space == plain else inputs

    @cached_property
    def _engine(self) -> Engine:
        engine = Engine(self._model, self.n_envs, keep_controls=True)
        engine.restart(slice(None), np.random.default_rng(self.seed).integers(2**62, size=self.n_envs))
        return engine

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_model", "critic", "_see", "_engine"]

    def _distribution(self, inputs: Array, masks: Array) -> Any:
        policy: Any = self.policy
        masked = isinstance(self.rollout_buffer, MaskableRolloutBuffer)
        return policy.get_distribution(torch.as_tensor(inputs, device=self.device), *[masks] * masked)

    def _playable(self, actions: torch.Tensor) -> Array:
        array = actions.cpu().numpy()
        return array.clip(-1, 1) if self._model.encoding == "scores" else array

    def simulate(self) -> tuple[Array, Array]:
        """Take the runs further. Gives their (n_envs, n_steps, state size) sampled states, and the controls in them."""
        engine, states, controls = self._engine, [], []
        for _ in range(self.n_steps):
            for _ in range(spacing(self._model.network)):
                (obs, masks), x = engine.observe(), engine.rows.x.copy()
                engine.load(self._playable(self._distribution(self._see(obs), masks.view(np.bool_)).sample()))
                engine.step()
            states.append(x)
            controls.append(engine.rows.u.copy())
        return np.stack(states, axis=1), np.stack(controls, axis=1)

    @torch.no_grad()
    def collect_rollouts(self, env: Any, callback: BaseCallback, *args: Any, **keywords: Any) -> bool:
        self.policy.set_training_mode(False)
        callback.on_rollout_start()
        runs, played = self.simulate()
        with one_blas_thread():
            self.critic.update(runs, played)
            self._fill_buffer(np.concatenate(runs))
        self.num_timesteps += self.n_envs * self.n_steps
        callback.update_locals(locals())
        going = callback.on_step()
        callback.on_rollout_end()
        return going

    def _fill_buffer(self, states: Array) -> None:
        """With pairs: a state's first draw, and the next one that runs another control."""
        probe = Probe(self._model, states)
        inputs = self._see(probe.observations)
        distribution = self._distribution(inputs, probe.masks)
        draws = torch.stack([distribution.sample() for _ in range(_DRAWS)])
        controls = np.array([probe.play(self._playable(actions))[0] for actions in draws])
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
        lead = (gains[0] - gains[1]) * differs.mean(axis=0)[rows]  # the pair stands for all draws that differ
        lead /= np.sqrt(np.mean(lead**2)) + 1e-12
        buffer = type(self.rollout_buffer)(gains.size, self.observation_space, self.action_space, self.device)
        buffer.observations[:, 0] = np.concatenate([inputs, inputs])
        buffer.actions[:, 0] = actions.reshape(gains.size, -1)
        buffer.log_probs[:, 0], buffer.advantages[:, 0] = logs.ravel(), np.concatenate([lead, -lead])
        if isinstance(buffer, MaskableRolloutBuffer):
            buffer.action_masks[:, 0] = np.concatenate([masks, masks])
        buffer.pos, buffer.full, self.rollout_buffer = gains.size, True, buffer
