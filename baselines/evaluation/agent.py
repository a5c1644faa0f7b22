"""What counts as an agent, and how any kind is asked for its actions."""

import contextlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from baselines.evaluation.normalised import separate
from crw_gym.checks import show


class Predictor(Protocol):
    """Stable-Baselines3's protocol: `predict(obs, ...)` gives the action and the agent's memory."""

    @property
    def predict(self) -> Callable[..., tuple[Any, Any]]: ...


Agent = Predictor | Callable[..., Any]  # a plain function maps an observation to an action
Actor = Callable[[Any, Any], Any]  # from observations and boolean masks (or None) to actions


def actor(agent: Agent, batch: int | None) -> Actor:
    """Plays one episode of any kind of agent, on a batch of that size or on single observations."""
    if hasattr(agent, "predict"):
        return _predictor(agent, batch or 1)
    if not callable(agent):
        raise ValueError(f"An agent needs a `predict` method or must be a function, got {show(agent)}. See load_agent.")
    if "action_masks" not in _parameters(getattr(agent, "forward", agent)):  # PyTorch hides a module's parameters
        return lambda obs, masks: agent(obs) if batch is None else [agent(row) for row in obs]
    if batch is None:
        return lambda obs, masks: agent(obs, action_masks=masks)
    return lambda obs, masks: [
        agent(row, action_masks=None if masks is None else masks[k]) for k, row in enumerate(obs)
    ]


def _parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    with contextlib.suppress(ValueError, TypeError):  # functions written in C may have no signature
        return inspect.signature(function).parameters
    return {}


def _predictor(agent: Any, batch: int) -> Actor:
    predict, statistics = separate(agent)
    parameters = _parameters(predict)
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    needs_masks = "action_masks" in parameters and parameters["action_masks"].default is inspect.Parameter.empty
    offered = {"state": None, "episode_start": np.ones(batch, np.bool_), "deterministic": True}
    later = np.zeros(batch, np.bool_)

    def act(obs: Any, masks: Any) -> Any:
        given = offered if masks is None and not needs_masks else offered | {"action_masks": masks}
        keywords = {name: value for name, value in given.items() if takes_all or name in parameters}
        answer = predict(statistics(obs) if statistics else obs, **keywords)
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise ValueError(f"predict must return a pair (action, state), as in SB3, got {show(answer)}.")
        offered.update(state=answer[1], episode_start=later)
        return answer[0]

    return act


class Soloist:
    """Plays an agent in a single environment, whose actions have `action_shape`.

    `predict` gets a batch of one, as it gets batches everywhere else. One that cannot answer its first batch
    was written for single observations, and gets those.
    """

    def __init__(self, agent: Agent, action_shape: tuple[int, ...] | None) -> None:
        self._agent, self._action_shape = agent, action_shape
        self._takes_batches = None if hasattr(agent, "predict") and action_shape is not None else False
        self.forget()

    def forget(self) -> None:
        """Begin a new episode."""
        self._act = actor(self._agent, None)

    def __call__(self, obs: Any, masks: Any) -> Any:
        if self._takes_batches is None:
            with contextlib.suppress(Exception):  # a real fault comes up again below
                actions = self._act(_as_batch(obs), _as_batch(masks))
                if np.shape(actions) == (1, *(self._action_shape or ())):
                    self._takes_batches = True
                    return actions[0]
            self._takes_batches = False
            self.forget()
        return self._act(_as_batch(obs), _as_batch(masks))[0] if self._takes_batches else self._act(obs, masks)


def _as_batch(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_batch(part) for key, part in value.items()}
    if isinstance(value, tuple):
        return tuple(map(_as_batch, value))
    return None if value is None else np.asarray(value)[None]
