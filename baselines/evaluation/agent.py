"""What counts as an agent, and how any kind is asked for its actions."""

import contextlib
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from gymnasium.spaces import GraphInstance

from baselines.evaluation.transforms import Action, Observation, Transform, transformed
from crw_gym.checks import Array, show

Memory = Any  # whatever an agent keeps from one step to the next: SB3 calls it `state`


class Predictor(Protocol):
    """Stable-Baselines3's protocol: `predict(obs, ...)` gives the action and the agent's memory."""

    @property
    def predict(self) -> Callable[..., tuple[Action, Memory]]: ...


Agent = Predictor | Callable[..., Action]  # a plain function maps an observation to an action


@runtime_checkable
class Composite(Protocol):
    """An agent that is made of others, each of which may need observations of its own."""

    sees_plain: bool  # whether `predict` gets plain observations; otherwise those are passed as `plain_obs`

    def members(self) -> list[Agent]: ...

    def with_members(self, members: list[Agent], sees_plain: bool) -> Self:
        """The same agent with its members replaced by ones that take the observations as they come."""


class Actor:
    """Plays any kind of agent, on batches of the given size or else on single observations, and keeps its memory."""

    def __init__(self, agent: Agent, batch: int | None) -> None:
        if not hasattr(agent, "predict") and not callable(agent):
            raise ValueError(
                f"An agent needs a `predict` method or must be a function, got {show(agent)}. See load_agent."
            )
        self._batch, self._predicts = batch, hasattr(agent, "predict")
        self._function = agent.predict if hasattr(agent, "predict") else agent
        # PyTorch hides the parameters of a module's `forward`.
        parameters = _parameters(self._function if self._predicts else getattr(agent, "forward", self._function))
        self._keywords = set(parameters)
        if self._predicts and any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
            self._keywords |= {"state", "episode_start", "deterministic", "action_masks"}
        self._optional = self._keywords - set(parameters)
        self._needs_masks = (
            "action_masks" in parameters and parameters["action_masks"].default is inspect.Parameter.empty
        )
        self.takes_masks = "action_masks" in self._keywords
        self.takes_plain_observations = isinstance(agent, Composite) and not agent.sees_plain
        self._memory: Memory = None
        self._starts, self._goes_on = np.ones(batch or 1, np.bool_), np.zeros(batch or 1, np.bool_)

    def __call__(
        self, obs: Observation, masks: Array | None, starts: Array | None = None, plain: Array | None = None
    ) -> Action:
        """`starts` marks the rows that begin an episode; by default all do at the first call, and none later."""
        if not self._predicts:
            return self._call_function(obs, masks)
        offered = {"state": self._memory, "episode_start": self._starts if starts is None else starts}
        offered |= {"deterministic": True, "plain_obs": plain} if plain is not None else {"deterministic": True}
        if masks is not None or self._needs_masks:
            offered["action_masks"] = masks
        answer = self._call_predict(obs, offered)
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise ValueError(f"predict must return a pair (action, state), as in SB3, got {show(answer)}.")
        self._memory, self._starts = answer[1], self._goes_on
        return answer[0]

    def _call_predict(self, obs: Observation, offered: Mapping[str, object]) -> object:
        """A `predict(obs, **keywords)` may pass its keywords on to a model that refuses some. Those are left out."""
        while True:
            try:
                return self._function(obs, **{name: offered[name] for name in offered if name in self._keywords})
            except TypeError as error:
                refused = re.search(r"(?:unexpected|multiple values for)(?: keyword)? argument '(\w+)'", str(error))
                if not refused or refused[1] not in self._optional & self._keywords:
                    raise
                self._keywords.remove(refused[1])

    def _call_function(self, obs: Observation, masks: Array | None) -> Action:
        function = self._function
        if self._batch is None:
            return function(obs, action_masks=masks) if self.takes_masks else function(obs)
        rows = _rows_of(obs)
        if not self.takes_masks:
            return [function(row) for row in rows]
        return [function(row, action_masks=None if masks is None else masks[k]) for k, row in enumerate(rows)]


def _parameters(function: Callable[..., object]) -> Mapping[str, inspect.Parameter]:
    with contextlib.suppress(ValueError, TypeError):  # functions written in C may have no signature
        return inspect.signature(function).parameters
    return {}


class SingleActor:
    """Plays an agent in a single environment, whose actions have `action_shape`. It forgets at each episode's start.

    `predict` gets a batch of one, as it gets batches everywhere else. One that cannot answer its first batch
    was written for single observations, and gets those.
    """

    def __init__(self, agent: Agent, action_shape: tuple[int, ...] | None) -> None:
        self._agent, self._action_shape, self._actor = agent, action_shape, Actor(agent, None)
        self._takes_batches = None if hasattr(agent, "predict") and action_shape is not None else False
        self.takes_masks, self.takes_plain_observations = self._actor.takes_masks, self._actor.takes_plain_observations

    def __call__(self, obs: Observation, masks: Array | None, starts: Array, plain: Array | None) -> Action:
        if starts[0]:
            self._actor = Actor(self._agent, None)
        if self._takes_batches is None:
            with contextlib.suppress(Exception):  # a real fault comes up again below
                actions = self._actor(as_batch(obs), as_batch(masks), None, as_batch(plain))
                if np.shape(actions) == (1, *(self._action_shape or ())):
                    self._takes_batches = True
                    return actions[0]
            self._takes_batches, self._actor = False, Actor(self._agent, None)
        if self._takes_batches:
            return self._actor(as_batch(obs), as_batch(masks), None, as_batch(plain))[0]
        return self._actor(obs, masks, None, plain)


class Preprocessed:
    """Applies the observation transforms to a batch, from the innermost wrapper out, and then calls the agent."""

    def __init__(self, agent: Agent, transforms: Sequence[Transform]) -> None:
        self.agent, self.transforms = agent, transforms

    def predict(
        self, obs: Observation, state: Memory, episode_start: Array, action_masks: Array | None
    ) -> tuple[Action, Memory]:
        actor, history = state or (Actor(self.agent, len(episode_start)), {})
        obs = transformed(self.transforms, obs, history, episode_start)
        return actor(obs, action_masks, episode_start), (actor, history)


def as_batch(value: Observation) -> Observation:
    if isinstance(value, dict):
        return {key: as_batch(part) for key, part in value.items()}
    if isinstance(value, GraphInstance):  # Gymnasium's batch of graphs is a tuple of them
        return (value,)
    if isinstance(value, tuple):
        return tuple(map(as_batch, value))
    return None if value is None else np.asarray(value)[None]


def _rows_of(batch: Observation) -> Sequence[Observation]:
    if isinstance(batch, dict):
        return [dict(zip(batch, row, strict=True)) for row in _rows_of(tuple(batch.values()))]
    if isinstance(batch, tuple) and not isinstance(batch[0], GraphInstance):
        return list(zip(*map(_rows_of, batch), strict=True))
    return batch
