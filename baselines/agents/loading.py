"""`load_agent`: from a name, a path or `module:factory` to an agent."""

import contextlib
import importlib
import inspect
import json
import os
import re
import sys
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from baselines.agents.tuning import THETAS, tuned
from baselines.environments import EnvLike, env_of, model_of
from baselines.evaluation.agent import Agent
from baselines.learning.loading import load_policy, load_shipped
from baselines.optimum.solver import solve
from baselines.plumbing.archive import HEADER
from baselines.plumbing.extras import require
from baselines.policy.base import NotApplicable
from baselines.policy.classic import CMu, LongestQueue, Priority, Random
from baselines.policy.maxweight import HMaxWeight, MaxWeight, MuMaxWeight
from crw_gym import checks
from crw_gym.checks import show

PAPER = ["maxweight", "h-maxweight-exp", "h-maxweight-log", "mu-maxweight"]
REFERENCE = "mu-maxweight"


class NoFactory(ValueError):
    """A module or its factory does not exist."""


def _optimal(env: EnvLike, max_queue: ArrayLike | None = None) -> Agent:
    return solve(model_of(env), max_queue).agent


AGENTS: dict[str, tuple[Callable[..., Any], str]] = {
    "maxweight": (MaxWeight, "μ(x) = weights · x"),
    "h-maxweight-exp": (partial(HMaxWeight, perturbation="exp"), "h-MaxWeight with the perturbation (3.6)"),
    "h-maxweight-log": (partial(HMaxWeight, perturbation="log"), "h-MaxWeight with the perturbation (3.7)"),
    "mu-maxweight": (MuMaxWeight, "μ-MaxWeight, (5.1)"),
    "maxweight-tuned": (partial(tuned, MaxWeight, {}), "with the best tie rule"),
    "h-maxweight-tuned": (
        partial(tuned, HMaxWeight, {"perturbation": ("exp", "log"), "theta": THETAS}),
        "with the best θ, perturbation and tie rule",
    ),
    "mu-maxweight-tuned": (partial(tuned, MuMaxWeight, {"theta": THETAS}), "with the best θ and tie rule"),
    "priority": (Priority, "a fixed order; by default the last activity first"),
    "cmu": (CMu, "priority by cost times service rate"),
    "longest-queue": (LongestQueue, "serves the longest queues"),
    "random": (Random, "a random admissible control"),
    "trained-field": (lambda env: load_shipped("trained-field", model_of(env)), "the shipped learned field"),
    "trained-ppo": (lambda env: load_shipped("trained-ppo", model_of(env)), "the shipped MaskablePPO policy"),
    "optimal": (_optimal, "the exact optimum, solved on first use"),
}


def options_of(name: str) -> list[str]:
    """What may follow a built-in name and a colon."""
    return [option for option in inspect.signature(AGENTS[name][0]).parameters if option not in ("env", "perturbation")]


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
    - The path of an SB3 zip, only with `allow_pickle=True`, as loading one can run arbitrary code.
    """
    if not isinstance(spec, str | os.PathLike):
        raise ValueError(f"spec must be a name, a path or 'module:factory', got {show(spec)}.")
    kind = kind_of(spec := os.fspath(spec))
    if kind == "built-in":
        name, options = parse_built_in(spec)
        return AGENTS[name][0](env, **options)
    if kind == "factory":
        return find_factory(spec)(env if hasattr(env, "unwrapped") else env_of(model_of(env)))
    path = policy_path(spec)
    return _load_sb3(path, env, allow_pickle) if _is_sb3_zip(path) else load_policy(path, model_of(env))


def parse_built_in(spec: str) -> tuple[str, dict[str, Any]]:
    name, _, text = spec.partition(":")
    options = {}
    for item in re.split(r",(?=[^,=]*=)", text) if text else ():  # other commas are within a list
        key, value = parse_setting(item)
        if key not in options_of(name) or key in options:
            twice = f"{spec!r} gives {key} twice. Give it once."
            raise ValueError(twice if key in options else checks.unknown(f"option of {name}", key, options_of(name)))
        options[key] = [value] if key == "order" and not isinstance(value, list) else value
    return name, options


def parse_setting(text: str) -> tuple[str, Any]:
    """KEY=VALUE, where the value is a number, a word, or a list with or without brackets."""
    key, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"Expected KEY=VALUE, got {text!r}.")
    return key.strip(), parse_value(value.strip())


def parse_value(text: str) -> Any:
    for parse in (json.loads, float):
        with contextlib.suppress(ValueError, RecursionError):
            return parse(text)
    if "," in text or text.startswith("["):
        return [parse_value(item.strip()) for item in text.strip("[]").split(",")]
    return text


def policy_path(spec: str) -> Path:
    return Path(spec, "policy.zip") if os.path.isdir(spec) else Path(spec)


def find_factory(spec: str) -> Callable[[Any], Any]:
    """Import `module:factory`. The module is looked for in the current folder too."""
    source, _, attribute = spec.rpartition(":")
    folder, name = (
        (str(Path(source).resolve().parent), Path(source).stem) if source.endswith(".py") else (os.getcwd(), source)
    )
    if folder not in sys.path:
        sys.path.append(folder)
    importlib.invalidate_caches()
    try:
        found: Any = importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise NoFactory(
            f"There is no module {source!r} for the agent {spec!r}. Run from its folder, or install it."
        ) from None
    if source.endswith(".py") and Path(found.__file__ or "").resolve() != Path(source).resolve():
        raise NoFactory(f"{source} is missing, or hidden by another module called {name!r}. Rename the file.")
    for part in attribute.split("."):
        if not callable(getattr(found, part, None)):
            raise NoFactory(checks.unknown(f"factory in {source}", part, [n for n in dir(found) if n[0] != "_"]))
        found = getattr(found, part)
    return found


def _is_sb3_zip(path: Path) -> bool:
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "policy.pth" in archive.namelist() and HEADER not in archive.namelist()
    return False


def _load_sb3(path: Path, env: EnvLike, allow_pickle: bool) -> Agent:
    if not allow_pickle:
        raise ValueError(
            f"{path} is a Stable-Baselines3 zip, and loading one can run arbitrary code. If you trust it, pass "
            "--allow-pickle (in Python, allow_pickle=True)."
        )
    sb3, contrib = require("stable_baselines3", "rl"), require("sb3_contrib", "rl")
    with zipfile.ZipFile(path) as archive:
        module = json.loads(archive.read("data"))["policy_class"]["__module__"]
    known = {"maskable": contrib.MaskablePPO, "recurrent": contrib.RecurrentPPO, "qrdqn": contrib.QRDQN}
    known |= {"dqn": sb3.DQN, "sac": sb3.SAC, "td3": sb3.TD3}
    algorithm = next((kind for word, kind in known.items() if word in module), sb3.PPO)
    custom = {"clip_range": 0.2} if algorithm is sb3.PPO else {}
    agent, model = algorithm.load(path, device="cpu", custom_objects=custom), model_of(env)
    if agent.action_space != model.action_space() or agent.observation_space.shape != model.observation_space().shape:
        raise NotApplicable(
            f"{path} plays {agent.action_space} on observations of shape {agent.observation_space.shape}, but this "
            f"environment has {model.action_space()} and {model.observation_space().shape}. Use its own network."
        )
    return agent
