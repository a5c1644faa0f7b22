"""The observations that a Stable-Baselines3 model was trained on, and whether an environment gives it those.

The best evidence is the environment that the model still holds. A model that was loaded from a file has only its
observation space and its last observation.
"""

import inspect
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from baselines.environments.layers import is_closed, is_instance
from baselines.evaluation.transforms import Observation, Statistics, Transform
from baselines.evaluation.wrappers.known import (
    NORMALIZE,
    VEC_NORMALIZE,
    Description,
    Effect,
    describe,
    names,
    transforms_in,
    unknown_in,
)
from baselines.policy.base import NotApplicable
from crw_gym.checks import show

SB3Model = Any  # a `BaseAlgorithm`; SB3 is optional

_REMEDY = "Pass the environment with the wrappers that it was trained under."
_STATISTICS_REMEDY = (
    "For VecNormalize that is VecNormalize.load(path, venv); or save the statistics as vecnormalize.pkl beside the "
    "model's zip, and load that with load_agent."
)


class Normalised:
    """An SB3 `model` with the `statistics` of `VecNormalize` that it was trained under, which `predict` applies."""

    def __init__(self, model: SB3Model, statistics: Statistics) -> None:
        self.model, self.statistics = model, statistics

    def predict(self, obs: Observation, *args: Any, **keywords: Any) -> tuple[Any, Any]:
        if "action_masks" not in inspect.signature(self.model.predict).parameters:
            keywords.pop("action_masks", None)
        return self.model.predict(self.statistics(obs), *args, **keywords)


def is_sb3(agent: object) -> bool:
    return isinstance(agent, Normalised) or is_instance(agent, "stable_baselines3.common.base_class", "BaseAlgorithm")


def bare_model_of(agent: SB3Model) -> SB3Model:
    return agent.model if isinstance(agent, Normalised) else agent


def needed_transforms(
    agent: SB3Model, given: Description, spaces: tuple[gym.Space, gym.Space], num_queues: int
) -> list[Transform]:
    """All the transforms that the model needs, in an environment with the `given` wrappers and these spaces.

    The list begins with the transforms that are given, but with the model's own statistics where it has any.

    Raises:
        ValueError: If the model cannot be given what it was trained on. Where that is in doubt, there is a warning.
    """
    model, (observation_space, action_space) = bare_model_of(agent), spaces
    if model.action_space != action_space:
        raise NotApplicable(f"This model plays {model.action_space}, but the environment has {action_space}. {_REMEDY}")
    held = _held_wrappers(agent, given)
    needed = _with_own_statistics(agent, transforms_in(given)) if held is None else _from_held(held, given)
    if held is None or len(needed) == len(transforms_in(given)):
        _check_space(model.observation_space, observation_space, has_same_wrappers=held is not None)
    if held is None or model._last_obs is None:  # otherwise it was last trained on the environment that it holds
        _check_last_observation(model, needed, bool(unknown_in(given)), num_queues)
    return needed


def _held_wrappers(agent: SB3Model, given: Description) -> Description | None:
    """Those of the environment that the model holds, or None if that may not be the one that it was trained on."""
    env = bare_model_of(agent).get_env()
    if env is None or isinstance(agent, Normalised) or is_closed(env):
        return None
    held = describe(env)
    was_set_later = agent._last_obs is None and agent.num_timesteps > 0
    return None if was_set_later and VEC_NORMALIZE in set(names(given)) - set(names(held)) else held


def _from_held(held: Description, given: Description) -> list[Transform]:
    """The held transforms, if the given wrappers are the innermost of the held ones and the others are all known."""
    trained, offered = _changing(held), _changing(given)
    added = [part.name for part in unknown_in(offered) if part.name not in names(trained)]
    offered = [part for part in offered if part.name not in added]
    if names(trained[: len(offered)]) != names(offered) or unknown_in(trained[len(offered) :]):
        raise ValueError(
            f"This model was trained under {_listed(trained)}, but this environment has {_listed(_changing(given))}, "
            f"so its cost here would be wrong. {_REMEDY} That is model.get_env()."
        )
    if [part.frames for part in transforms_in(offered)] != [
        part.frames for part in transforms_in(trained[: len(offered)])
    ]:
        raise ValueError(f"This model was trained on another number of stacked frames. {_REMEDY}")
    absent = [
        part.name for part in unknown_in(held) if part.effect is Effect.POSSIBLE and part.name not in names(given)
    ]
    if added or absent:
        differences = [f"with {name}" for name in absent] + [f"without {name}" for name in added]
        warnings.warn(
            f"This model was trained {' and '.join(differences)}, unlike this environment. If that changes what it "
            "observes or what its actions mean, its cost here is not that of the agent that you trained.",
            stacklevel=2,
        )
    return transforms_in(held)


def _changing(description: Description) -> Description:
    return [part for part in description if isinstance(part, Transform) or part.effect is Effect.CERTAIN]


def _listed(description: Description) -> str:
    return " and ".join(names(description)) or "no wrapper that changes observations or actions"


def _with_own_statistics(agent: SB3Model, given: list[Transform]) -> list[Transform]:
    if isinstance(agent, Normalised):
        own = Transform(VEC_NORMALIZE, agent.statistics)
    elif (wrapper := agent.get_vec_normalize_env()) and wrapper.norm_obs:
        own = Transform(VEC_NORMALIZE, Statistics(wrapper))
    else:
        _check_statistics_are_trained(agent, given)
        return given
    if VEC_NORMALIZE not in names(given):
        return [*given, own]
    return [own if transform.name == VEC_NORMALIZE else transform for transform in given]


def _check_statistics_are_trained(model: SB3Model, given: list[Transform]) -> None:
    for name, function, _ in given:
        running = function.attributes["obs_rms"] if isinstance(function, Statistics) else None
        if getattr(running, "count", 1) < 1 < model.num_timesteps:
            raise ValueError(
                f"The {name} of this environment has seen no observation yet, so it cannot hold the statistics that "
                f"this model was trained under. {_REMEDY} {_STATISTICS_REMEDY}"
            )


def _check_space(trained: gym.Space, offered: gym.Space, has_same_wrappers: bool) -> None:
    if trained == offered:
        return
    problem = f"This model was trained on {trained}, but this environment shows {offered}"
    if type(trained) is not type(offered) or trained.shape != offered.shape:
        raise NotApplicable(f"{problem}. Use its own network. {_REMEDY}")
    if has_same_wrappers:  # the wrappers are the same, so only the capacities differ
        return
    if _holds_lengths(trained) != _holds_lengths(offered):
        raise ValueError(f"{problem}. One holds queue lengths and the other does not. {_REMEDY}")
    warnings.warn(f"{problem}. Unless only the capacities differ, its cost here is wrong. {_REMEDY}", stacklevel=2)


def _holds_lengths(space: gym.Space) -> bool:
    return isinstance(space, gym.spaces.Box) and not space.low.any() and bool((space.high == space.high.round()).all())


def _are_lengths(observations: Observation, num_queues: int, logarithms: bool = False) -> bool:
    """Whether the first entries can be queue lengths, or else with `logarithms` their log(1 + x)."""
    if not isinstance(observations, np.ndarray):
        return True
    lengths = observations[..., :num_queues]
    if (lengths >= 0).all() and (lengths == lengths.round()).all():
        return True
    with np.errstate(all="ignore"):
        return logarithms and not (lengths < 0).any() and np.allclose(np.expm1(lengths), np.expm1(lengths).round())


def was_normalised(model: SB3Model, num_queues: int, is_readable: bool) -> bool | None:
    """Whether `VecNormalize` changed the model's observations in training, or None if that cannot be told.

    `is_readable` says that the wrappers underneath it show queue lengths or their logarithms. A model keeps an original
    observation under any `VecNormalize`, also one for rewards alone, and an off-policy model always keeps one. That
    observation is an earlier one than its last, so the two cannot be compared.
    """
    last = model._last_obs
    if last is None:
        return None
    if model._last_original_obs is None:
        return False
    if not isinstance(last, np.ndarray):
        return None
    if _are_lengths(last, num_queues, logarithms=True):
        return False
    is_outside = (last < model.observation_space.low).any() or (last > model.observation_space.high).any()
    return True if is_readable or is_outside else None


def _check_last_observation(model: SB3Model, needed: list[Transform], has_unknown: bool, num_queues: int) -> None:
    normalised = was_normalised(model, num_queues, not has_unknown and NORMALIZE not in names(needed))
    normalises = VEC_NORMALIZE in names(needed)
    seen = model._last_original_obs if normalised else model._last_obs
    is_plain = not has_unknown and names(needed) in ([], [VEC_NORMALIZE])
    if (normalised and not normalises) or (is_plain and not _are_lengths(seen, num_queues)):
        example = model._last_obs[0] if isinstance(model._last_obs, np.ndarray) else model._last_obs
        raise ValueError(
            f"This model was trained on observations such as {show(example)}, which are not queue lengths, and not "
            f"what this environment shows, so its cost here would be wrong. {_REMEDY} {_STATISTICS_REMEDY}"
        )
    if normalises and normalised is False and model.get_vec_normalize_env() is None:
        raise ValueError(f"This model was trained without normalised observations, but would get them here. {_REMEDY}")
    had_statistics = model._last_original_obs is not None and hasattr(model, "rollout_buffer")
    if normalised is None and had_statistics and not normalises and model.get_vec_normalize_env() is None:
        warnings.warn(  # loading a model with an environment discards the observation that would tell
            "This model was trained under VecNormalize. If that normalised observations, its cost without them is "
            "wrong: pass VecNormalize.load(path, venv) as the environment.",
            stacklevel=2,
        )
