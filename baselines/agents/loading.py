"""`load_agent`: from a name, a path or `module:factory` to an agent."""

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
from crw_gym.checks import show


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
    """The agent that `spec` names, made for `env`.

    - "mu-maxweight:theta=0.5,ties=serve": a built-in name with options; `crw-gym list` shows them.
    - The path of a saved policy, or of the folder of a training run. Reading it runs no code.
    - "module:factory" or "file.py:factory": calls `factory(env)`, which returns any kind of agent.
    - The path of an SB3 zip, only with `allow_pickle=True`, as loading one can run arbitrary code. The
      statistics of `VecNormalize` are loaded from beside it.
    """
    if not isinstance(spec, str | os.PathLike):
        raise ValueError(f"spec must be a name, a path or 'module:factory', got {show(spec)}.")
    kind = kind_of(spec := os.fspath(spec))
    if kind == "built-in":
        name, options = parse_built_in(spec)
        return AGENTS[name][0](env, **options)
    if kind == "factory":
        env = with_registered_wrappers(env)
        return find_factory(spec)(env if hasattr(env, "unwrapped") else env_of(model_of(env)))
    path = policy_path(spec)
    return load_sb3(path, env, allow_pickle) if is_sb3_zip(path) else load_policy(path, model_of(env))


def policy_path(spec: str) -> Path:
    return Path(spec, "policy.zip") if os.path.isdir(spec) else Path(spec)
