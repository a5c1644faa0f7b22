"""From what users call an environment (an object, an id, a file) to an environment and its model."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from crw_gym import Network, checks
from crw_gym.env.model import KEYWORDS, Model
from crw_gym.network.catalogue import CATALOGUE
from crw_gym.network.description import digest

# An environment, wrapped or not; an id; a network or its file; or a model.
EnvLike = gym.Env | gym.vector.VectorEnv | str | os.PathLike | Network | Model


def model_for(name: EnvLike, /, **keywords: Any) -> Model:
    """The model of an id, a network file or a `Network`. The last two get the action encoding that fits."""
    for keyword in keywords.keys() - KEYWORDS:
        raise ValueError(checks.unknown("keyword", keyword, KEYWORDS))
    if not isinstance(name, str | os.PathLike | Network):
        raise ValueError(f"Expected a crw-gym environment, an id or a network file, got {checks.show(name)}.")
    spec = gym.registry.get(name.removeprefix("crw_gym:")) if isinstance(name, str) else None
    if spec is not None and spec.entry_point == "crw_gym:CRWEnv":
        return Model(**{key: value for key, value in (spec.kwargs | keywords).items() if key != "render_mode"})
    if isinstance(name, str) and not Path(name).suffix and not os.path.exists(name):
        raise ValueError(checks.unknown("id", name, CATALOGUE) + " A network file will do too.")
    defaults: dict[str, Any] = {"network": name, "actions": "auto"}
    return Model(**defaults | keywords)


def model_of(env: EnvLike) -> Model:
    """The model behind an environment of any kind, wrapped or not, or behind a name."""
    if isinstance(env, Model):
        return env
    if hasattr(env, "env_method") and env.has_attr("model"):  # type: ignore[union-attr]
        return model_of(env.get_attr("model", 0)[0])  # type: ignore[union-attr]  # any VecEnv of Stable-Baselines3
    model = getattr(getattr(env, "unwrapped", None), "model", None)
    return model if isinstance(model, Model) else model_for(env)


def env_of(model: Model) -> gym.Env[Any, Any]:
    """An environment with this model, as `gym.make` gives it."""
    return gym.make("CRW-v0", **model.keywords())


def has_own_wrappers(env: object) -> bool:
    """Whether `env` is wrapped in more than `gym.make` adds."""
    if hasattr(env, "env_method"):  # what SB3's own VecEnvs hold may be wrapped
        return "model" not in vars(env)
    for kind in (gym.wrappers.TimeLimit, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker):
        env = env.env if isinstance(env, gym.Wrapper) and type(env) is kind else env
    return env is not getattr(env, "unwrapped", env)


@contextlib.contextmanager
def without_usual_limit(env: EnvLike) -> Iterator[None]:
    """Lift the time limit that `gym.make` set, which `slots` overrides, so that no wrapper sees it end."""
    while isinstance(env, gym.Wrapper) and has_own_wrappers(env):
        env = env.env
    with contextlib.ExitStack() as restore:
        if isinstance(env, gym.wrappers.TimeLimit):
            restore.callback(setattr, env, "_max_episode_steps", env._max_episode_steps)
            env._max_episode_steps = 2**62
        yield


def bare_model(env: EnvLike, caller: str) -> Model:
    """As `model_of`, for callers that cannot honour a wrapper and must not drop it."""
    if has_own_wrappers(env):
        raise ValueError(f"{caller} cannot apply the wrappers of {env}. Pass the environment as gym.make gives it.")
    return model_of(env)


def problem_key(model: Model) -> str:
    """A key of the network, the law and the cost, and not of any name or of the action encoding.

    A user's cost function is known only by its values at a few states. That tells training runs apart, but
    is too little to cache an optimum by.
    """
    cost: object = model.cost_function
    if callable(cost):
        probes = np.random.default_rng(0).geometric(0.2, (32, model.network.num_queues)) - 1
        cost = [model.custom_cost(x) for x in probes]
    return digest([model.network.description, model.law_name, cost])
