"""Policies, the exact optimum, training and evaluation for crw-gym. Each name is imported on first use."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from baselines.agents.guarded import Guarded
    from baselines.agents.loading import load_agent
    from baselines.environments import make_sb3_vec_env
    from baselines.evaluation.replications import Evaluation, evaluate
    from baselines.learning.training import train
    from baselines.learning.wrappers import LogObservation, ShapedReward
    from baselines.optimum.solver import solve
    from baselines.policy.classic import CMu, LongestQueue, Priority, Random
    from baselines.policy.conditions import check_field
    from baselines.policy.field_policy import FieldPolicy
    from baselines.policy.maxweight import HMaxWeight, MaxWeight, MuMaxWeight
    from baselines.reports.regions import plot_decisions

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
    "agents.loading": ["load_agent"],
    "policy.classic": ["CMu", "LongestQueue", "Priority", "Random"],
    "environments": ["make_sb3_vec_env"],
    "evaluation.replications": ["Evaluation", "evaluate"],
    "policy.field_policy": ["FieldPolicy"],
    "agents.guarded": ["Guarded"],
    "learning.training": ["train"],
    "learning.wrappers": ["LogObservation", "ShapedReward"],
    "policy.maxweight": ["HMaxWeight", "MaxWeight", "MuMaxWeight"],
    "optimum.solver": ["solve"],
    "reports.regions": ["plot_decisions"],
    "policy.conditions": ["check_field"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"baselines.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
