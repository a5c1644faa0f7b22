"""Simulation of any agent, and the statistics of its cost.

Read `replications.py` first: its `evaluate` averages replications of a fixed length. `steady.py` has `steady_state`,
which runs until a confidence interval is narrow enough. Both go through the same steps. `setting.py` decides how the
agent is run, `stepping.py` runs it (compiled in `rollout/`, or through a user's `wrappers/`), and `trace.py` sums up
the run in blocks of time. From that trace, `verdict.py` tests for divergence and stationarity, `throughput.py` finds
the delay, and `rare_costs.py` widens the interval for rare events. `estimate.py` and `value_function/` add the control
variates of `steady_state`. `jobs/` follows single jobs through such a run, for `job_times`.
"""

from baselines.evaluation.replications import Evaluation, evaluate
from baselines.evaluation.steady import SteadyState, steady_state

__all__ = ["Evaluation", "SteadyState", "evaluate", "steady_state"]
