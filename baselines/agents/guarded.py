"""`Guarded`, which hands control from an agent that may be unstable to a stable policy while the backlog is large."""

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from baselines.environments import EnvLike, has_own_wrappers, model_of
from baselines.environments.layers import apply_to_each, is_closed, is_container, layers_of
from baselines.evaluation.agent import Action, Actor, Agent, Memory, as_batch
from baselines.evaluation.setting import for_observations_of, for_plain_observations
from baselines.evaluation.transforms import Observation
from baselines.evaluation.wrappers.sb3_inputs import bare_model_of, is_sb3
from baselines.infrastructure.parallel import ForkSafeLock
from baselines.policy.base import Policy
from crw_gym import checks
from crw_gym.checks import Array, show
from crw_gym.env.model import Model

_COUNTING = ForkSafeLock()


@dataclass
class _Counts:
    """A `Guarded` agent's counters, which it shares with the copies that evaluation makes of it."""

    decisions: int = 0
    handovers: int = 0


class Guarded:
    """Plays `agent` while the total backlog is at most `limit`, and `fallback` above it.

    Both may be any kind of agent. One with `predict` sees every observation, so that its memory stays up to date while
    the other plays. Through wrappers, the backlog is the true one, our own policies get the plain observations, and
    any other agent gets those of the wrappers.

    Args:
        agent: The agent that plays while the backlog is small.
        fallback: A stable policy, such as `MuMaxWeight(env)`.
        limit: The largest total backlog, in packets, at which `agent` still plays.
        env: The environment. It is needed to step a wrapped environment by hand, and to tell the queue lengths from
            the rest of an observation if neither agent is one of our policies.

    Raises:
        ValueError: If `limit` is negative or not a number.
    """

    env_model: Model | None = None
    sees_plain = True

    def __init__(self, agent: Agent, fallback: Agent, limit: float, env: EnvLike | None = None) -> None:
        self.agent, self.fallback = agent, fallback
        self.limit = 0.0 if limit == 0 else checks.positive("limit", limit)
        known = getattr(fallback, "env_model", None) or getattr(agent, "env_model", None)
        self.env_model = known if env is None else model_of(env)
        self._wrapped = env if has_own_wrappers(env) else None
        self._counts, self._is_adapted = _Counts(), False

    @property
    def decisions(self) -> int:
        """The number of decisions so far."""
        return self._counts.decisions

    @decisions.setter
    def decisions(self, count: int) -> None:
        self._counts.decisions = count

    @property
    def handovers(self) -> int:
        """The number of decisions so far that the fallback made."""
        return self._counts.handovers

    @handovers.setter
    def handovers(self, count: int) -> None:
        self._counts.handovers = count

    @property
    def fallback_share(self) -> float:
        """The share of all decisions so far that the fallback made."""
        with _COUNTING:
            return self.handovers / self.decisions if self.decisions else 0.0

    def members(self) -> list[Agent]:
        """Return the agent and the fallback."""
        return [self.agent, self.fallback]

    def with_members(self, members: list[Agent], sees_plain: bool) -> Self:
        """Return a copy with other members, for evaluation to use.

        Args:
            members: The agent and the fallback, adapted to the observations that they will get.
            sees_plain: Whether `predict` will get plain observations. Otherwise those come as `plain_obs`.
        """
        other = copy.copy(self)
        other.agent, other.fallback = members
        other.sees_plain, other._wrapped, other._is_adapted = sees_plain, None, True
        return other

    def predict(
        self,
        obs: Observation,
        state: Memory = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
        action_masks: Array | None = None,
        plain_obs: Array | None = None,
    ) -> tuple[Action, Memory]:
        """The action for one observation or for a batch, as in Stable-Baselines3.

        Args:
            obs: What the environment shows, through any wrappers.
            state: The memory that the last call returned, or None at the start.
            episode_start: For each row, whether an episode begins with it.
            deterministic: It is ignored: both agents are asked for their deterministic actions.
            action_masks: Boolean masks, for agents that take them.
            plain_obs: The observation underneath the wrappers. By default it is read from `env`.

        Returns:
            The action, and the memory of both agents.

        Raises:
            ValueError: If the queue lengths cannot be found.
        """
        plain = self._plain_observations(obs, plain_obs)
        if is_single := plain.ndim == 1:
            obs, plain, action_masks = as_batch(obs), plain[None], as_batch(action_masks)
        over = plain[:, : self.env_model.network.num_queues if self.env_model else None].sum(axis=1) > self.limit
        actors = state or [Actor(member, len(plain)) for member in self._adapted_members()]
        starts = None if episode_start is None else np.atleast_1d(episode_start).astype(np.bool_)
        parts = []
        for member, actor, rows in zip(self.members(), actors, (~over, over), strict=True):
            if hasattr(member, "predict") and not isinstance(member, Policy):
                parts.append(np.asarray(actor(obs, action_masks, starts, plain))[rows])
            elif rows.any():
                seen = plain[rows] if isinstance(member, Policy) else _rows(obs, rows)
                parts.append(np.asarray(actor(seen, _rows(action_masks, rows))))
        # The parts hold the agent's rows and then the fallback's, so the inverse of that sort restores the order.
        actions = np.concatenate(parts)[np.argsort(np.argsort(over, kind="stable"))]
        with _COUNTING:
            self.decisions += len(plain)
            self.handovers += int(over.sum())
        return actions[0] if is_single else actions, actors

    def _adapted_members(self) -> list[Agent]:
        """The members, with any SB3 model behind the observation transforms that it was trained under.

        Evaluation does this by itself, so it is needed only when the environment is stepped by hand.
        """
        if self._is_adapted:
            return self.members()
        if self._wrapped is not None:
            return [for_observations_of(member, self._wrapped) for member in self.members()]
        held = [env for member in self.members() if is_sb3(member) and (env := bare_model_of(member).get_env())]
        model = self.env_model or next((model_of(env) for env in held if not is_closed(env)), None)
        return [for_plain_observations(member, model) if model else member for member in self.members()]

    def _plain_observations(self, obs: Observation, given: Array | None) -> Array:
        """The observation underneath all wrappers, from which the true backlog is read."""
        if given is not None:
            return np.asarray(given)
        if self._wrapped is not None:
            return _observe(self._wrapped)
        plain = np.asarray(obs)
        lengths = plain[..., : self.env_model.network.num_queues if self.env_model else 1]
        if plain.dtype.kind not in "fiu" or (lengths < 0).any() or (lengths % 1).any():
            raise ValueError(
                f"Guarded needs the queue lengths, but got the observation {show(obs)}. To step a wrapped environment "
                "by hand, pass it to Guarded as env."
            )
        return plain


def _observe(env: object) -> Array:
    """The present observation of an environment, or one for each of its copies, underneath all wrappers."""
    base = layers_of(env)[-1]
    if is_container(base):
        return np.array(apply_to_each(base, _observe))
    observations = base.engine.observe()[0]
    return observations if hasattr(base, "num_envs") else observations[0]


def _rows(batch: Observation, rows: Array) -> Observation:
    """Select rows from a batch of observations or masks, which may be nested in dictionaries and tuples."""
    if isinstance(batch, dict):
        return {key: _rows(part, rows) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(_rows(part, rows) for part in batch)
    return None if batch is None else np.asarray(batch)[rows]
