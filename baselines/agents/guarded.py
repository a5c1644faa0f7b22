"""A safety net for agents that make no promise of stability."""

from typing import Any

import numpy as np

from baselines.evaluation.agent import Agent, actor
from crw_gym import checks


class Guarded:
    """Plays `agent` while the total backlog is at most `limit`, and `fallback` above it.

    Both may be any kind of agent that has no memory. They must observe the plain queue lengths.
    `handovers` counts the decisions left to the fallback, out of `decisions`.
    """

    def __init__(self, agent: Agent, fallback: Agent, limit: float) -> None:
        self.agent, self.fallback = agent, fallback
        self.limit = 0.0 if limit == 0 else checks.positive("limit", limit)
        self.decisions = self.handovers = 0
        self._actors: list[Any] = []

    @property
    def fallback_share(self) -> float:
        """The share of all decisions so far that the fallback made."""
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
        over = batch.sum(axis=1) > self.limit
        self._actors = self._actors or [actor(one, 1) for one in (self.agent, self.fallback)]
        parts = [
            np.asarray(act(batch[rows], None if masks is None else masks[rows]))
            for act, rows in zip(self._actors, (~over, over), strict=True)
            if rows.any()
        ]
        actions = np.concatenate(parts)[np.argsort(np.argsort(over, kind="stable"))]
        self.decisions, self.handovers = self.decisions + len(batch), self.handovers + int(over.sum())
        return actions if np.ndim(obs) == 2 else actions[0], None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_actors": []}
