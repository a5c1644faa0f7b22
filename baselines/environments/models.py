"""From what users call an environment (an object, an id, a file) to its `Model`.

A model is a network together with its transition law, its cost and its action encoding: an environment without any
state.
"""

import os
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from baselines.environments.layers import apply_to_each, has_own_wrappers, is_container, layers_of
from crw_gym import Network, checks
from crw_gym.env.base import NetworkEnv
from crw_gym.env.model import KEYWORDS, Model
from crw_gym.network.catalogue import CATALOGUE
from crw_gym.network.description import digest

# An environment, wrapped or not; an id; a network or its file; or a model.
EnvLike = gym.Env | gym.vector.VectorEnv | str | os.PathLike | Network | Model


def _registered(name: object) -> gym.envs.registration.EnvSpec | None:
    return gym.registry.get(name.removeprefix("crw_gym:")) if isinstance(name, str) else None


def _is_users_id(name: object) -> bool:
    """Whether this is an id for which `gym.make` may give more than our bare environment."""
    spec = _registered(name)
    return spec is not None and (spec.entry_point != "crw_gym:CRWEnv" or bool(spec.additional_wrappers))


def with_registered_wrappers(env: EnvLike) -> EnvLike:
    """The environment of an id that a user has registered with wrappers. Anything else is returned as it is."""
    return gym.make(str(env)) if _is_users_id(env) else env


def model_for(name: EnvLike, /, **keywords: Any) -> Model:
    """The model of an id, a network file or a `Network`. The last two get the action encoding that fits."""
    for keyword in keywords.keys() - KEYWORDS:
        raise ValueError(checks.unknown("keyword", keyword, KEYWORDS))
    if not isinstance(name, str | os.PathLike | Network):
        raise ValueError(f"Expected a crw-gym environment, an id or a network file, got {checks.show(name)}.")
    if _is_users_id(name):
        env = gym.make(str(name), **keywords)
        if has_own_wrappers(env):
            raise ValueError(
                f"The id {name!r} is registered with wrappers, which would be lost here. Use the id of the bare "
                "network, or pass this id to evaluate, steady_state or leaderboard in Python."
            )
        return model_of(env)
    if (spec := _registered(name)) is not None:
        return Model(**{key: value for key, value in (spec.kwargs | keywords).items() if key != "render_mode"})
    if isinstance(name, str) and not Path(name).suffix and not os.path.exists(name):
        raise ValueError(checks.unknown("id", name, CATALOGUE) + " A network file will do too.")
    defaults: dict[str, Any] = {"network": name, "actions": "auto"}
    return Model(**defaults | keywords)


def model_of(env: EnvLike) -> Model:
    """The model behind an environment of any kind, wrapped or not, or behind a name."""
    if isinstance(env, Model):
        return env
    base = layers_of(with_registered_wrappers(env))[-1]
    if is_container(base):
        return apply_to_each(base, model_of)[0]
    return base.model if isinstance(base, NetworkEnv) else model_for(base)


def env_of(model: Model) -> gym.Env:
    """An environment with this model, as `gym.make` gives it."""
    env = gym.make("CRW-v0", **model.keywords())
    model_of(env).catalogue_id = model.catalogue_id
    return env


def bare_model(env: EnvLike, caller: str) -> Model:
    """The model of an environment, for a `caller` that cannot honour wrappers. A wrapped one is refused."""
    if has_own_wrappers(env := with_registered_wrappers(env)):
        raise ValueError(f"{caller} cannot apply the wrappers of {env}. Pass the environment as gym.make gives it.")
    return model_of(env)


def problem_key(model: Model) -> str:
    """A digest of the network, the law and the cost, which ignores all names and the action encoding.

    A user's cost function is known only by its values at a few states. That tells training runs apart, but is too
    little to cache an optimum by.
    """
    cost: object = model.cost_function
    if callable(cost):
        probes = np.random.default_rng(0).geometric(0.2, (32, model.network.num_queues)) - 1
        cost = [model.custom_cost(x) for x in probes]
    return digest([model.network.description, model.law_name, cost])
