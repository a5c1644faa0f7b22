"""The settings of the model-free learners, with their defaults and checks. The names are SB3's, where it has one."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple

from crw_gym import checks

Setting = bool | int | float | str | Sequence[int] | None


class Settings(NamedTuple):
    """Those of `model-free-ppo` and `shaped-ppo`. The defaults serve all networks."""

    net_arch: Sequence[int] = (64, 64)  # the units of the policy's hidden layers
    n_envs: int = 64
    n_steps: int = 64  # per environment and rollout
    batch_size: int = 1_024  # the steps of a minibatch, on average
    n_epochs: int = 2
    learning_rate: float = 1.5e-3  # at the start; it falls linearly as the budget is spent
    clip_range: float = 0.2
    gamma: float = 0.9995  # the discount factor's limit
    horizon_growth: float = 2e-3  # the slots that each step adds to the horizon 1 / (1 - γ), up to that limit
    gae_lambda: float = 0.0
    episode_horizons: float = 3.0  # the mean length of an episode, in horizons
    critic_memory: float = 0.3  # the share of the steps so far after which a rollout's weight has fallen to 1 / e
    ent_coef: float = 0.02  # the weight of the entropy bonus at the start
    barrier_coef: float = 0.02  # the weight of the mean log-probability of the allowed actions at the start
    final_exploration: float = 0.05  # the factor by which those two weights have fallen at the end


STOCK_SETTINGS: Mapping[str, Setting] = {  # of `stock-ppo`, which are the defaults of SB3's PPO
    "net_arch": (64, 64),
    "n_envs": 1,
    "n_steps": 2_048,
    "batch_size": 64,
    "n_epochs": 10,
    "learning_rate": 3e-4,
    "clip_range": 0.2,
    "clip_range_vf": None,
    "gamma": 0.99,
    "gae_lambda": 0.95,
    "normalize_advantage": True,
    "ent_coef": 0.0,
    "vf_coef": 0.5,
    "max_grad_norm": 0.5,
    "target_kl": None,
}
DEFAULTS: Mapping[str, Mapping[str, Setting]] = {
    "stock-ppo": STOCK_SETTINGS,
    "model-free-ppo": Settings()._asdict(),
    "shaped-ppo": Settings()._asdict(),
}

_WHOLE = {"n_envs": (1, 2**16), "n_steps": (2, 2**20), "batch_size": (2, 2**30), "n_epochs": (1, 1_000)}
_MAY_BE_ZERO = {"ent_coef", "barrier_coef", "vf_coef", "gae_lambda", "gamma"}
_AT_MOST_ONE = {"gamma", "gae_lambda", "final_exploration"}
_MAX_LAYERS, _MAX_UNITS, _MAX_ROLLOUT = 16, 2_048, 2**22


def settings_for(algo: str, given: Mapping[str, object] | None) -> dict[str, Setting]:
    """All the settings of an algorithm as plain JSON data, with those `given` in place of the defaults.

    Raises:
        ValueError: a name is unknown to this algorithm, or a value is out of range.
    """
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"settings must be a dict such as {{'learning_rate': 0.001}}, got {checks.show(given)}.")
    defaults = DEFAULTS.get(algo, {})
    for name in given or {}:
        if not defaults:
            raise ValueError(f"{algo} has no settings, got {checks.show(name)}. These have: {', '.join(DEFAULTS)}.")
        checks.one_of(f"{algo} setting", name, defaults)
    chosen = {**defaults, **(given or {})}
    settings = {name: _checked(name, value, defaults[name]) for name, value in chosen.items()}
    size = math.prod(checks.whole(name, settings.get(name, 1)) for name in ("n_envs", "n_steps"))
    if size > _MAX_ROLLOUT:
        raise ValueError(f"A rollout of n_envs × n_steps = {size:,} steps is too long. Keep it to {_MAX_ROLLOUT:,}.")
    return settings


def _checked(name: str, value: object, default: Setting) -> Setting:
    if name == "net_arch":
        value = [value] if isinstance(value, int) else value  # as the command line gives a single layer
        if not isinstance(value, list | tuple) or len(value) > _MAX_LAYERS:
            raise ValueError(
                f"net_arch must list the units of up to {_MAX_LAYERS} hidden layers, such as [128, 128], "
                f"got {checks.show(value)}."
            )
        return [checks.whole("Each entry of net_arch", units, 1, _MAX_UNITS) for units in value]
    if name in _WHOLE:
        return checks.whole(name, value, *_WHOLE[name])
    if isinstance(default, bool):
        if not isinstance(value, bool):
            raise ValueError(f"{name} must be true or false, got {checks.show(value)}.")
        return value
    return None if value is None and default is None else _number(name, value)


def _number(name: str, value: object) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    too_low = number < 0 or (number == 0 and name not in _MAY_BE_ZERO)
    if not math.isfinite(number) or too_low or (number > 1 and name in _AT_MOST_ONE):
        limits = ("at least 0" if name in _MAY_BE_ZERO else "above 0") + " and at most 1" * (name in _AT_MOST_ONE)
        raise ValueError(f"{name} must be a finite number that is {limits}, got {checks.show(value)}.")
    return number
