"""A safety net for agents that make no promise of stability."""

from typing import Any

import numpy as np

from baselines.environments import EnvLike, model_of
from baselines.evaluation.agent import Agent, actor
from baselines.evaluation.normalised import check_plays_plainly
from baselines.plumbing.parallel import ForkSafeLock
from crw_gym import checks
from crw_gym.env.model import Model

_COUNTING = ForkSafeLock()


class Guarded:
    """Plays `agent` while the total backlog is at most `limit`, and `fallback` above it.

    Both may be any kind of agent that has no memory. They must take the plain observations. Where those hold
    modes after the queue lengths, and neither agent is one of our policies, give `env` so that only the lengths
    count. `handovers` counts the decisions left to the fallback, out of `decisions`.
    """

    env_model: Model | None = None

    def __init__(self, agent: Agent, fallback: Agent, limit: float, env: EnvLike | None = None) -> None:
        self.agent, self.fallback = agent, fallback
        self.limit = 0.0 if limit == 0 else checks.positive("limit", limit)
        self.decisions = self.handovers = 0
        known = getattr(fallback, "env_model", None) or getattr(agent, "env_model", None)
        self.env_model = known if env is None else model_of(env)
        for one in (agent, fallback):
            check_plays_plainly(one, self.env_model.network.num_queues if self.env_model else 1)

    @property
    def fallback_share(self) -> float:
        """The share of all decisions so far that the fallback made."""
        with _COUNTING:
            return self.handovers / self.decisions if self.decisions else 0.0

    def predict(
        self,
        obs: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, None]:
        batch = np.atleast_2d(obs)
        masks = None if action_masks is None else np.atleast_2d(action_masks)
        over = batch[:, : self.env_model.network.num_queues if self.env_model else None].sum(axis=1) > self.limit
        parts = [
            np.asarray(actor(one, int(rows.sum()))(batch[rows], None if masks is None else masks[rows]))
            for one, rows in ((self.agent, ~over), (self.fallback, over))
            if rows.any()
        ]
        actions = np.concatenate(parts)[np.argsort(np.argsort(over, kind="stable"))]
        with _COUNTING:
            self.decisions += len(batch)
            self.handovers += int(over.sum())
        return actions if np.ndim(obs) == 2 else actions[0], None
