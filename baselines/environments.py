"""From what users call an environment (an object, an id, a file) to an environment and its model."""

import os
from pathlib import Path
from typing import Any

import gymnasium as gym

from baselines.plumbing.extras import require
from crw_gym import CRWVectorEnv, Network, checks
from crw_gym.env.model import KEYWORDS, Model
from crw_gym.network.catalogue import CATALOGUE


def model_for(name: Any, /, **keywords: Any) -> Model:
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


def model_of(env: Any) -> Model:
    """The model behind an environment of any kind, wrapped or not, or behind a name."""
    if isinstance(env, Model):
        return env
    model = getattr(getattr(env, "unwrapped", None), "_model", None)
    return model if isinstance(model, Model) else model_for(env)


def env_of(model: Model) -> gym.Env[Any, Any]:
    """An environment with this model, as `gym.make` gives it."""
    return gym.make("CRW-v0", **model.keywords())


def has_own_wrappers(env: Any) -> bool:
    """Whether `env` is wrapped in more than `gym.make` adds."""
    usual: list[Any] = [gym.wrappers.TimeLimit, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker]
    for kind in usual:
        env = env.env if type(env) is kind else env
    return env is not getattr(env, "unwrapped", env)


def bare_model(env: Any, caller: str) -> Model:
    """As `model_of`, for callers that cannot honour a wrapper and must not drop it."""
    if has_own_wrappers(env):
        raise ValueError(f"{caller} cannot apply the wrappers of {env}. Pass the environment as gym.make gives it.")
    return model_of(env)


def make_sb3_vec_env(env_id: Any, n_envs: int, seed: int | None = None, **keywords: Any) -> Any:
    """`n_envs` copies of an id or a network file, as a `VecEnv` that equals SB3's `DummyVecEnv` but is native.

    The keywords are those of `gym.make`. MaskablePPO finds the masks by itself.
    """
    require("stable_baselines3", "rl")
    from baselines.learning.sb3_env import NativeVecEnv

    own = {name: keywords.pop(name) for name in ("render_mode", "max_episode_steps") if name in keywords}
    model = model_for(env_id, **keywords)
    envs = NativeVecEnv(CRWVectorEnv(n_envs, autoreset_mode="SameStep", **own, **model.keywords()))
    if seed is not None:
        envs.seed(seed)
    return envs
