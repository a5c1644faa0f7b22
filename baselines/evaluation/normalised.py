"""Stable-Baselines3 models that were trained under `VecNormalize`, and so need its statistics to play."""

import copy
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from crw_gym.checks import show

Transform = Callable[[Any], Any]  # of one observation, or of a batch


class Statistics:
    """What a `VecNormalize` does to observations, frozen and without its environment."""

    def __init__(self, normaliser: Any) -> None:
        self._kind = type(normaliser)
        needed = ("norm_obs", "norm_obs_keys", "obs_rms", "clip_obs", "epsilon")
        self._state = copy.deepcopy({name: getattr(normaliser, name) for name in needed})

    def __call__(self, obs: Any) -> Any:
        normaliser = object.__new__(self._kind)  # one without an environment cannot be pickled, so none is kept
        vars(normaliser).update(self._state)
        return normaliser.normalize_obs(obs)


class Normalised:
    """An SB3 `model` with the `statistics` that it was trained under. `predict` takes plain observations."""

    def __init__(self, model: Any, statistics: Statistics) -> None:
        self.model, self.statistics = model, statistics

    def predict(self, obs: Any, *args: Any, **keywords: Any) -> tuple[Any, Any]:
        if "action_masks" not in inspect.signature(self.model.predict).parameters:
            keywords.pop("action_masks", None)
        return self.model.predict(self.statistics(obs), *args, **keywords)


def is_sb3(agent: object) -> bool:
    return isinstance(agent, Normalised) or hasattr(agent, "get_vec_normalize_env")


def separate(agent: Any) -> tuple[Callable[..., Any], Transform | None]:
    """The agent's bare `predict`, and the statistics that its observations must pass through first."""
    if isinstance(agent, Normalised):
        return agent.model.predict, agent.statistics
    normaliser = agent.get_vec_normalize_env() if is_sb3(agent) else None
    return agent.predict, normaliser.normalize_obs if normaliser and normaliser.norm_obs else None


def _other_than_lengths(observations: Any, num_queues: int) -> bool:
    if not isinstance(observations, np.ndarray):
        return False
    lengths = observations[..., :num_queues]
    return bool(((lengths < 0) | (lengths != np.round(lengths))).any())


def was_normalised(model: Any, num_queues: int) -> bool | None:
    """Whether an SB3 model's last observations in training were normalised. None if it kept none."""
    seen, original = getattr(model, "_last_obs", None), getattr(model, "_last_original_obs", None)
    return None if seen is None else original is not None and _other_than_lengths(seen, num_queues)


def check_plays_plainly(agent: Any, num_queues: int) -> None:
    """Refuse an SB3 model that is about to get plain observations, but was trained on others."""
    if not is_sb3(agent):
        return
    model = agent.model if isinstance(agent, Normalised) else agent
    last, original = getattr(model, "_last_obs", None), getattr(model, "_last_original_obs", None)
    seen = original if separate(agent)[1] else last
    if seen is None and original is not None and hasattr(model, "rollout_buffer") and not model.get_vec_normalize_env():
        warnings.warn(  # loading a model with an environment discards the observation that would tell
            "This model was trained under VecNormalize. If that normalised observations, its cost on plain ones is "
            "wrong: pass VecNormalize.load(path, venv) as the environment.",
            stacklevel=2,
        )
    if seen is not None and _other_than_lengths(seen, num_queues):
        raise ValueError(
            f"This model was trained on observations such as {show(seen[0])}, which are not queue lengths, so its "
            "cost on plain ones would be wrong. Pass the environment with the wrappers that it was trained under. "
            "For VecNormalize that is VecNormalize.load(path, venv); or save the statistics as vecnormalize.pkl "
            "beside the model's zip, and load that with load_agent."
        )
