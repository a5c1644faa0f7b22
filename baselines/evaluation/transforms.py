"""What the known wrappers do to observations, in a form that works on a batch and needs no environment."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from baselines.environments.layers import Layer
from crw_gym.checks import Array

Action = Any  # one of the environment's action space, or a batch of them
Observation = Any  # a wrapper may give an array, a dict or a tuple; in a batch, each array has one row per environment


class Statistics:
    """What a `VecNormalize` or a `NormalizeObservation` does to observations, frozen and without its environment."""

    def __init__(self, wrapper: Layer) -> None:
        self._type = type(wrapper)
        needed = ("obs_rms", "epsilon", "clip_obs", "norm_obs", "norm_obs_keys")
        self.attributes = copy.deepcopy({name: value for name, value in vars(wrapper).items() if name in needed})

    def __call__(self, obs: Observation) -> Observation:
        wrapper = object.__new__(self._type)  # none is kept, as a wrapper without an environment cannot be pickled
        vars(wrapper).update(self.attributes, _update_running_mean=False)
        method = next(name for name in ("normalize_obs", "observation", "observations") if hasattr(self._type, name))
        return getattr(wrapper, method)(obs)


class Transform(NamedTuple):
    """The effect of a known wrapper on a batch of observations."""

    name: str
    function: Callable[[Observation], Observation] = np.asarray
    frames: int = 1  # how many of the latest observations are shown side by side, the oldest first


def transformed(
    transforms: Sequence[Transform], obs: Observation, history: dict[int, Array], episode_starts: Array | None = None
) -> Observation:
    """Apply the transforms to a batch, from the innermost wrapper out. `history` starts empty, and keeps the frames."""
    for k, (_, function, frames) in enumerate(transforms):
        obs = function(obs)
        if frames > 1:
            width = obs.shape[1]
            earlier = history[k][:, width:] if k in history else np.zeros((len(obs), width * (frames - 1)), obs.dtype)
            if episode_starts is not None and episode_starts.any():
                earlier = np.where(episode_starts[:, None], 0, earlier)
            obs = history[k] = np.hstack([earlier, obs])
    return obs
