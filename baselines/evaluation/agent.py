"""What counts as an agent, and how any kind is asked for its actions."""

import inspect
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from crw_gym.checks import show


class Predictor(Protocol):
    """Stable-Baselines3's protocol: `predict(obs, ...)` gives the action and the agent's memory."""

    @property
    def predict(self) -> Callable[..., tuple[Any, Any]]: ...


Agent = Predictor | Callable[..., Any]  # a plain function maps an observation to an action
Actor = Callable[[Any, Any], Any]  # from observations and boolean masks (or None) to actions


def actor(agent: Agent, batch: int | None) -> Actor:
    """Plays one episode of any kind of agent, on a batch of that size or on single observations."""
    if not hasattr(agent, "predict"):
        if not callable(agent):
            raise ValueError(
                f"An agent needs a `predict` method or must be a function, got {show(agent)}. See load_agent."
            )
        return lambda obs, masks: agent(obs) if batch is None else [agent(row) for row in obs]
    parameters = inspect.signature(agent.predict).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    normaliser = agent.get_vec_normalize_env() if hasattr(agent, "get_vec_normalize_env") else None
    offered = {"state": None, "episode_start": np.ones(batch or 1, np.bool_), "deterministic": True}
    later = np.zeros(batch or 1, np.bool_)

    def act(obs: Any, masks: Any) -> Any:
        given = offered if masks is None else offered | {"action_masks": masks}
        keywords = {name: value for name, value in given.items() if takes_all or name in parameters}
        answer = agent.predict(normaliser.normalize_obs(obs) if normaliser else obs, **keywords)
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise ValueError(f"predict must return a pair (action, state), as in SB3, got {show(answer)}.")
        offered.update(state=answer[1], episode_start=later)
        return answer[0]

    return act
