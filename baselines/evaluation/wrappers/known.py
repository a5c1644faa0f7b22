"""The wrappers that are known by their exact type, and what each does to the observations.

A subclass may do anything, so it is never known. No library is imported for this.
"""

from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple

import gymnasium as gym

from baselines.environments.layers import (
    SB3_VEC_ENV,
    Layer,
    apply_to_each,
    is_container,
    is_instance,
    layers_of,
    loaded_class,
    own_layers,
)
from baselines.evaluation.transforms import Statistics, Transform

LOG, NORMALIZE, VEC_NORMALIZE, FRAME_STACK = "LogObservation", "NormalizeObservation", "VecNormalize", "VecFrameStack"
_PASSIVE = "passive"  # it changes neither observations, actions, masks nor episodes
_REWARDS = ("ClipReward", "NormalizeReward", "RecordEpisodeStatistics", "TransformReward")
_KNOWN: dict[str, dict[str, str]] = {
    "gymnasium.wrappers": {NORMALIZE: NORMALIZE, **dict.fromkeys(_REWARDS, _PASSIVE)},
    "gymnasium.wrappers.vector": {NORMALIZE: NORMALIZE, **dict.fromkeys(_REWARDS, _PASSIVE)},
    "gymnasium.vector": {"SyncVectorEnv": _PASSIVE, "AsyncVectorEnv": _PASSIVE},
    "stable_baselines3.common.monitor": {"Monitor": _PASSIVE},
    SB3_VEC_ENV: {
        VEC_NORMALIZE: VEC_NORMALIZE,
        FRAME_STACK: FRAME_STACK,
        **dict.fromkeys(["DummyVecEnv", "SubprocVecEnv", "VecCheckNan", "VecMonitor"], _PASSIVE),
    },
    "baselines.learning.wrappers": {
        **dict.fromkeys(["LogObservation", "VectorLogObservation"], LOG),
        **dict.fromkeys(["ShapedReward", "VectorShapedReward"], _PASSIVE),
    },
    "baselines.learning.sb3_wrappers": {"VecLogObservation": LOG, "VecShapedReward": _PASSIVE},
}


class Effect(Enum):
    """What an unknown wrapper does to the meaning of observations and actions, as far as its class and spaces tell."""

    NONE = auto()
    POSSIBLE = auto()
    CERTAIN = auto()


class Unknown(NamedTuple):
    """A wrapper that can only be played."""

    name: str
    effect: Effect


Description = list[Transform | Unknown]  # of the wrappers that are not passive, from the innermost out


def describe(env: Layer) -> Description:
    """The wrappers of an environment. In a container, those of its first environment come first."""
    description: Description = []
    if is_container(base := layers_of(env)[-1]):
        description, *others = apply_to_each(base, describe)
        if any(names(other) != names(description) for other in others):
            description.append(Unknown("environments with different wrappers", Effect.POSSIBLE))
    for layer in reversed(own_layers(env)):
        description += _describe_layer(layer)
    return description


def names(description: Iterable[Transform | Unknown]) -> list[str]:
    return [part.name for part in description]


def transforms_in(description: Description) -> list[Transform]:
    return [part for part in description if isinstance(part, Transform)]


def unknown_in(description: Description) -> list[Unknown]:
    return [part for part in description if isinstance(part, Unknown)]


def role_of(layer: Layer) -> str | None:
    """The name of a known wrapper's transform, or "passive". It is None for any other layer."""
    kind, name = type(layer), type(layer).__name__
    for module, roles in _KNOWN.items():
        if name in roles and kind is loaded_class(module, name):
            return roles[name] if name != FRAME_STACK or len(layer.observation_space.shape or ()) == 1 else None
    return None


def _describe_layer(layer: Layer) -> Description:
    role, name = role_of(layer), type(layer).__name__
    if is_instance(layer, SB3_VEC_ENV, VEC_NORMALIZE):  # a model needs the statistics of a subclass too
        statistics: Description = [Transform(VEC_NORMALIZE, Statistics(layer))] if layer.norm_obs else []
        return statistics if role else [*statistics, Unknown(name, Effect.NONE)]
    if role == NORMALIZE:
        return [Transform(role, Statistics(layer))]
    if role == LOG:
        return [Transform(role, layer.inputs)]
    if role == FRAME_STACK:
        return [Transform(role, frames=layer.observation_space.shape[0] // layer.venv.observation_space.shape[0])]
    return [] if role else [Unknown(name, _effect_of(layer))]


def _effect_of(layer: Layer) -> Effect:
    vector = gym.vector
    if isinstance(layer, gym.ObservationWrapper | gym.ActionWrapper):
        return Effect.CERTAIN
    if isinstance(layer, vector.VectorObservationWrapper | vector.VectorActionWrapper):
        return Effect.CERTAIN
    for inner in layers_of(layer)[1:2]:
        if (layer.observation_space, layer.action_space) != (inner.observation_space, inner.action_space):
            return Effect.CERTAIN
    harmless = (gym.Wrapper, gym.RewardWrapper, gym.wrappers.TimeLimit, gym.wrappers.RecordVideo)
    inherited = type(layer).step in [kind.step for kind in harmless] and not hasattr(type(layer), "step_wait")
    return Effect.NONE if inherited else Effect.POSSIBLE
