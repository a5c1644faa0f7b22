"""PPO for unbounded queues, which sees an environment only through Gymnasium's vector interface and its masks.

It departs from the usual PPO in these ways.

- The critic is quadratic in the queue lengths, and is fitted by least squares.
- The horizon 1 / (1 - γ) and the episodes grow with the amount of data.
- Advantages are divided by the backlog, as their noise grows with it.
- A logarithmic barrier keeps every allowed action in use.
- The steps that share an observation are pooled, so the networks see each distinct observation once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv

from baselines.learning.model_free.critic import LeastSquaresCritic
from baselines.learning.model_free.perceptron import Perceptron
from baselines.learning.model_free.settings import Settings
from crw_gym.checks import Array

_FIRST_HORIZON = 20  # slots
_LEAST_RATE = 0.02  # the share of the learning rate that is left at the end
_MASKED = np.float32(-1e4)  # added to the logit of an action that is not allowed
_LEAST_LOGIT = -30  # relative to the largest; smaller probabilities would be subnormal, which is slow
_CENTRE = 1  # is subtracted from the inputs, which are never negative


class Experience(NamedTuple):
    """One rollout of S steps in order of time, in which U distinct pairs of observation and mask occur."""

    observations: Array  # (U, observation size)
    masks: Array  # (U, mask size)
    before: Array  # (S,) the row of `observations` in which each step began
    after: Array  # (S,) the row in which it ended
    actions: Array  # (S, entries)
    rewards: Array  # (S,)


class Batch(NamedTuple):
    """What the policy's update needs, with a last axis over distinct observations."""

    inputs: Array  # (inputs, U)
    offsets: Array  # (entries, choices, U): 0 where a choice is allowed, and else _MASKED
    advantages: Array  # (entries, choices, U), summed over the steps that made each choice
    visits: Array  # (U,)
    old_logs: Array  # (entries, choices, U) log-probabilities under the policy that collected the rollout


class ModelFreePPO:
    """The learner behind `model-free-ppo`.

    Args:
        envs: environments with discrete actions, which give `info["action_mask"]` and never end by themselves. The
            learner restarts them with the option `reset_mask`.
        settings: its settings; `n_envs` is taken from `envs`.
        random: the source of its first weights, its actions and the environments' seeds.
        inputs: turns a batch of observations into the policy's float32 inputs.
    """

    def __init__(
        self,
        envs: VectorEnv,
        settings: Settings,
        random: np.random.Generator,
        inputs: Callable[[Array], Array] = np.log1p,
    ) -> None:
        self.envs, self.settings, self._random, self._inputs, self.steps = envs, settings, random, inputs, 0
        space = envs.single_action_space
        sizes = space.nvec if isinstance(space, spaces.MultiDiscrete) else np.array([spaces.flatdim(space)])
        self._exists = np.arange(sizes.max()) < sizes[:, None]  # (entries, choices), as all are padded to one size
        self._observations, infos = envs.reset(seed=random.integers(2**53, size=envs.num_envs).tolist())
        self._masks = infos["action_mask"]
        self.actor = Perceptron([inputs(self._observations).shape[1], *settings.net_arch, self._exists.size], random)
        self.critic = LeastSquaresCritic(self._observations.shape[1])
        self._hash = random.random(self._observations.shape[1] + self._masks.shape[1])

    @property
    def horizon(self) -> float:
        """1 / (1 - γ), in slots. LSTD is accurate only on data that spans very many horizons."""
        growing = _FIRST_HORIZON + self.settings.horizon_growth * self.steps
        return 1 / max(1 / growing, 1 - self.settings.gamma)

    def learn(self, progress: float) -> int:
        """Collect one rollout and improve the policy, with `progress` from 0 to 1. Returns the steps taken."""
        self._restart_some()
        experience = self._collect()
        self.steps += len(experience.rewards)
        self._improve(self._batch(experience, self._advantages(experience)), progress)
        return len(experience.rewards)

    def layers(self) -> list[tuple[Array, Array]]:
        """Each layer's (inputs, outputs) weights and its biases, from the plain inputs to one logit per mask entry."""
        layers = [
            (weights.T.astype(np.float64), biases[:, 0].astype(np.float64)) for weights, biases in self.actor.layers
        ]
        layers[0] = layers[0][0], layers[0][1] - _CENTRE * layers[0][0].sum(axis=0)
        layers[-1] = layers[-1][0][:, self._exists.ravel()], layers[-1][1][self._exists.ravel()]
        return layers

    def _restart_some(self) -> None:
        """End episodes at random, which also clears the backlogs that an earlier, worse policy has left."""
        chance = self.settings.n_steps / (self.settings.episode_horizons * self.horizon)
        chosen = self._random.random(self.envs.num_envs) < chance
        if chosen.any():
            self._observations, infos = self.envs.reset(options={"reset_mask": chosen})
            self._masks = np.where(chosen[:, None], infos["action_mask"], self._masks)

    def _collect(self) -> Experience:
        observations, masks, actions, rewards = [self._observations], [self._masks], [], []
        n = self.envs.num_envs
        shape = (n, *(self.envs.single_action_space.shape or ()))
        for _ in range(self.settings.n_steps):
            logits = self._logits(self._columns(observations[-1])) + self._offsets(masks[-1])
            gumbel = -np.log(self._random.standard_exponential(logits.shape, np.float32) + 1e-30)
            actions.append((logits + gumbel).argmax(axis=1).T)  # a sample of the softmax
            self._observations, reward, _, _, infos = self.envs.step(actions[-1].reshape(shape))
            self._masks = infos["action_mask"]
            observations.append(self._observations)
            masks.append(self._masks)
            rewards.append(reward)
        seen, allowed = np.concatenate(observations), np.concatenate(masks)
        _, first, rows = np.unique(np.hstack([seen, allowed]) @ self._hash, return_index=True, return_inverse=True)
        return Experience(seen[first], allowed[first], rows[:-n], rows[n:], np.vstack(actions), np.hstack(rewards))

    def _advantages(self, experience: Experience) -> Array:
        """Generalised advantage estimates, (S,), divided by the relative backlog and then standardised."""
        observations, _, before, after, _, rewards = experience
        gamma, settings = 1 - 1 / self.horizon, self.settings
        retention = 1 - 1 / (1 + settings.critic_memory * self.steps / len(rewards))
        values = self.critic.fit(observations, before, after, rewards, gamma, retention)
        by_time = (rewards + gamma * values[after] - values[before]).reshape(settings.n_steps, -1)
        for t in reversed(range(settings.n_steps - 1)):
            by_time[t] += gamma * settings.gae_lambda * by_time[t + 1]
        backlogs = observations.sum(axis=1)[before]
        advantages = by_time.ravel() / (1 + backlogs / (1 + backlogs.mean()))
        return (advantages - advantages.mean()) / (advantages.std() + 1e-12)

    def _batch(self, experience: Experience, advantages: Array) -> Batch:
        inputs, offsets = self._columns(experience.observations), self._offsets(experience.masks)
        entries = np.arange(len(offsets))
        places = np.ravel_multi_index((entries, experience.actions, experience.before[:, None]), offsets.shape)
        sums = np.bincount(places.ravel(), advantages.repeat(len(entries)), offsets.size).reshape(offsets.shape)
        visits = np.bincount(experience.before, minlength=inputs.shape[1])
        old_logs = _log_softmax(self._logits(inputs) + offsets)
        return Batch(inputs, offsets, sums.astype(np.float32), visits.astype(np.float32), old_logs)

    def _improve(self, batch: Batch, progress: float) -> None:
        settings, size, steps = self.settings, len(batch.visits), float(batch.visits.sum())
        minibatches = min(max(round(steps / settings.batch_size), 1), size)
        exploration = settings.final_exploration**progress
        weights = settings.clip_range, exploration * settings.ent_coef, exploration * settings.barrier_coef
        for _ in range(settings.n_epochs):
            for columns in np.array_split(self._random.permutation(size), minibatches):
                part = Batch(*(array.take(columns, axis=-1) for array in batch))
                values = self.actor.forward(part.inputs)
                slopes = objective_slopes(values[-1].reshape(part.offsets.shape), part, *weights)
                self.actor.backward(values, slopes.reshape(values[-1].shape) * (minibatches / steps))
                self.actor.ascend(settings.learning_rate * max(1 - progress, _LEAST_RATE))

    def _columns(self, observations: Array) -> Array:
        return self._inputs(observations).T - _CENTRE

    def _logits(self, inputs: Array) -> Array:
        return self.actor.forward(inputs)[-1].reshape(*self._exists.shape, -1)

    def _offsets(self, masks: Array) -> Array:
        offsets = np.full((*self._exists.shape, len(masks)), _MASKED)
        offsets[self._exists] = (masks.T == 0) * _MASKED
        return offsets


def objective_slopes(logits: Array, batch: Batch, clip_range: float, ent_coef: float, barrier_coef: float) -> Array:
    """The gradient of PPO's objective in the (entries, choices, U) logits.

    The objective sums, over the entries of the action and the steps, the clipped surrogate, `ent_coef` times the
    entropy, and `barrier_coef` times the mean log-probability of the allowed choices.
    """
    logs = _log_softmax(logits + batch.offsets)
    probabilities, ratios = np.exp(logs), np.exp(logs - batch.old_logs)
    unclipped = np.sign(batch.advantages) * (ratios - 1) < clip_range
    allowed = (batch.offsets == 0).astype(np.float32)
    bonus = barrier_coef * allowed / allowed.sum(axis=1, keepdims=True) - ent_coef * probabilities * logs
    in_logs = batch.advantages * ratios * unclipped + batch.visits * bonus
    return in_logs - probabilities * in_logs.sum(axis=1, keepdims=True)


def _log_softmax(logits: Array) -> Array:
    gaps = np.maximum(logits - logits.max(axis=1, keepdims=True), _LEAST_LOGIT)
    return gaps - np.log(np.exp(gaps).sum(axis=1, keepdims=True))
