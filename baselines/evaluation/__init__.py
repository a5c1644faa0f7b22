"""Running any agent, and the statistics of its cost."""

from baselines.evaluation.replications import Evaluation, evaluate

__all__ = ["Evaluation", "evaluate"]
