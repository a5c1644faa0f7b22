"""The built-in agents by name, and the options that may follow a name."""

import contextlib
import inspect
import json
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from baselines.agents.thresholds.shipped import threshold_tuned
from baselines.agents.tuned import tuned_maxweight
from baselines.environments import EnvLike, model_of
from baselines.evaluation.agent import Agent
from baselines.learning.loading import load_shipped
from baselines.optimum.solver import solve
from baselines.policy.classic import CMu, LongestQueue, Priority, Random
from baselines.policy.cmu_theta import CMuTheta
from baselines.policy.maxweight import HMaxWeight, MaxWeight, MuMaxWeight, PerturbedMaxWeight
from crw_gym import checks

PAPER = ["maxweight", "h-maxweight-exp", "h-maxweight-log", "mu-maxweight"]
REFERENCE = "mu-maxweight"  # every result is compared with this policy


def _tuned(name: str, summary: str) -> dict[str, tuple[Callable[..., Agent], str]]:
    return {name: (partial(tuned_maxweight, name), summary)}


def _optimal(env: EnvLike, max_queue: ArrayLike | None = None) -> Agent:
    return solve(model_of(env), max_queue).agent


# For each name: the function that makes the agent from an environment and options, and a summary for `crw-gym list`.
AGENTS: dict[str, tuple[Callable[..., Agent], str]] = {
    "maxweight": (MaxWeight, "μ(x) = weights · x"),
    "h-maxweight-exp": (partial(HMaxWeight, perturbation="exp"), "h-MaxWeight with the perturbation (3.6)"),
    "h-maxweight-log": (partial(HMaxWeight, perturbation="log"), "h-MaxWeight with the perturbation (3.7)"),
    "mu-maxweight": (MuMaxWeight, "μ-MaxWeight, (5.1)"),
    "perturbed-maxweight": (PerturbedMaxWeight, "μ(x) = x - targets, which can make stock"),
    **_tuned("maxweight-tuned", "with the best tie rule"),
    **_tuned("h-maxweight-tuned", "with the best θ, perturbation and tie rule"),
    **_tuned("mu-maxweight-tuned", "with the best θ and tie rule"),
    **_tuned("perturbed-maxweight-tuned", "with the best targets, penalty and tie rule"),
    **_tuned("h-maxweight-fluid", "tuned, with the fluid value function as h0"),
    **_tuned("mu-maxweight-fluid", "tuned, with the fluid value function as h0"),
    "priority": (Priority, "a fixed order; by default the last activity first"),
    "cmu": (CMu, "priority by cost times service rate"),
    "cmu-theta": (CMuTheta, "cmu divided by the rate of abandonment"),
    "threshold-tuned": (threshold_tuned, "a priority order with the best thresholds found"),
    "longest-queue": (LongestQueue, "serves the longest queues"),
    "random": (Random, "a random admissible control"),
    "trained-field": (lambda env: load_shipped("trained-field", model_of(env)), "the shipped learned field"),
    "trained-ppo": (lambda env: load_shipped("trained-ppo", model_of(env)), "the shipped PPO policy"),
    "optimal": (_optimal, "the exact optimum, solved on first use"),
}


def options_of(name: str) -> list[str]:
    """The names of the options that may follow a built-in name and a colon."""
    return [option for option in inspect.signature(AGENTS[name][0]).parameters if option not in ("env", "perturbation")]


def parse_built_in(spec: str) -> tuple[str, dict[str, object]]:
    """Split a spec such as "mu-maxweight:theta=0.5,ties=serve" into its name and its options."""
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
    """Split KEY=VALUE into the key and the parsed value."""
    key, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"Expected KEY=VALUE, got {text!r}.")
    return key.strip(), parse_value(value.strip())


def parse_value(text: str) -> Any:
    """Parse a number, JSON, or a list with or without brackets. Anything else stays a string."""
    for parse in (json.loads, float):
        with contextlib.suppress(ValueError, RecursionError):
            return parse(text)
    if "," in text or text.startswith("["):
        return [parse_value(item.strip()) for item in text.strip("[]").split(",")]
    return text
