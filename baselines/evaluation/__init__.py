"""Running any agent, and the statistics of its cost."""

from baselines.evaluation.replications import Evaluation, evaluate
from baselines.evaluation.steady import SteadyState, steady_state

__all__ = ["Evaluation", "SteadyState", "evaluate", "steady_state"]
