"""Policies, the exact optimum, training and evaluation for crw-gym. Each name is imported on first use."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from baselines.agents import load_agent
    from baselines.classic import CMu, LongestQueue, Priority, Random
    from baselines.environments import make_sb3_vec_env
    from baselines.evaluation import Evaluation, evaluate
    from baselines.field_policy import FieldPolicy
    from baselines.guarded import Guarded
    from baselines.learning.training import train
    from baselines.learning.wrappers import LogObservation, ShapedReward
    from baselines.maxweight import HMaxWeight, MaxWeight, MuMaxWeight
    from baselines.optimum.solver import solve
    from baselines.output.regions import plot_decisions
    from baselines.stability import check_field

__all__ = [
    "CMu",
    "Evaluation",
    "FieldPolicy",
    "Guarded",
    "HMaxWeight",
    "LogObservation",
    "LongestQueue",
    "MaxWeight",
    "MuMaxWeight",
    "Priority",
    "Random",
    "ShapedReward",
    "check_field",
    "evaluate",
    "load_agent",
    "make_sb3_vec_env",
    "plot_decisions",
    "solve",
    "train",
]

_MODULES = {
    "agents": ["load_agent"],
    "classic": ["CMu", "LongestQueue", "Priority", "Random"],
    "environments": ["make_sb3_vec_env"],
    "evaluation": ["Evaluation", "evaluate"],
    "field_policy": ["FieldPolicy"],
    "guarded": ["Guarded"],
    "learning.training": ["train"],
    "learning.wrappers": ["LogObservation", "ShapedReward"],
    "maxweight": ["HMaxWeight", "MaxWeight", "MuMaxWeight"],
    "optimum.solver": ["solve"],
    "output.regions": ["plot_decisions"],
    "stability": ["check_field"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"baselines.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
