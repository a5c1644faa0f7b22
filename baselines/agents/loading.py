"""`load_agent`, which makes an agent from a spec: a built-in name, a path or `module:factory`."""

import os
import re
from pathlib import Path

from baselines.agents.factories import find_factory
from baselines.agents.names import AGENTS, parse_built_in
from baselines.agents.sb3_zip import is_sb3_zip, load_sb3
from baselines.environments import EnvLike, env_of, model_of, with_registered_wrappers
from baselines.evaluation.agent import Agent
from baselines.learning.loading import load_policy
from crw_gym import checks


def kind_of(spec: str) -> str:
    """Whether `spec` is a "built-in" name, a "file" or a "factory". Raises ValueError if it is none of them."""
    name, _, rest = spec.partition(":")
    if name in AGENTS:
        return "built-in"
    if os.path.exists(spec):
        return "file"
    if re.fullmatch(r"[\w.]+:[\w.]+|.+\.py:[\w.]+", spec):
        return "factory"
    if not rest and (os.sep in spec or Path(spec).suffix):
        raise ValueError(f"There is no saved policy {spec!r}. Check the path; your own code goes in as module:factory.")
    raise ValueError(checks.unknown("agent", name, AGENTS) + " A saved policy or module:factory will do too.")


def load_agent(spec: str | os.PathLike[str], env: EnvLike, *, allow_pickle: bool = False) -> Agent:
    """Make the agent that `spec` names, for the environment `env`.

    A spec has one of these forms:

    - A built-in name, with any options after a colon, such as "mu-maxweight:theta=0.5,ties=serve". The command `crw-gym
      list` shows the names and their options.
    - The path of a saved policy, or of the folder of a training run. Reading it runs no code.
    - "module:factory" or "file.py:factory". This calls `factory(env)`, which may return any kind of agent.
    - The path of a Stable-Baselines3 zip. The statistics of `VecNormalize` are loaded from beside it.

    Args:
        spec: The name, path or factory.
        env: An id, a network file, a `Network` or an environment.
        allow_pickle: Whether a Stable-Baselines3 zip may be loaded. Loading one can run arbitrary code.

    Returns:
        An agent that `evaluate`, `steady_state` and `leaderboard` accept. Unless a factory made it, it has the method
            `predict` of Stable-Baselines3.

    Raises:
        ValueError: If the spec names nothing, has a bad option, or names a file that is damaged or not allowed, or if
            the agent does not fit this network.
        ImportError: If a Stable-Baselines3 zip is given and that library is not installed.

    Example:
        >>> from baselines import load_agent
        >>> agent = load_agent("maxweight:ties=serve", "CRW-Tandem-v0")
        >>> agent.control([5, 1]).tolist()
        [1, 1]
    """
    if not isinstance(spec, str | os.PathLike):
        raise ValueError(f"spec must be a name, a path or 'module:factory', got {checks.show(spec)}.")
    kind = kind_of(spec := os.fspath(spec))
    if kind == "built-in":
        name, options = parse_built_in(spec)
        return AGENTS[name][0](env, **options)
    if kind == "factory":
        env = with_registered_wrappers(env)
        return find_factory(spec)(env if hasattr(env, "unwrapped") else env_of(model_of(env)))
    path = Path(spec, "policy.zip") if os.path.isdir(spec) else Path(spec)
    return load_sb3(path, env, allow_pickle) if is_sb3_zip(path) else load_policy(path, model_of(env))
