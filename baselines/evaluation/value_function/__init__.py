"""Approximate value functions, whose drifts are the control variates of `steady_state`.

The learners use them too. Read `fitting.py` first, which explains the method and does the regression. `features.py`
chooses the features of the state, and `basis.py` computes their products and the expected change of those in a slot.
`increments.py` and `vectorised.py` are a faster way to that change. `workloads.py` serves networks with several
stations, `progress.py` durations that are not exponential, and `draws.py` modes that are drawn in each slot.
"""

from baselines.evaluation.value_function.fitting import MAX_STATE_SIZE, ValueFunction, control_variate_averages
from baselines.evaluation.value_function.increments import make_increments

__all__ = ["MAX_STATE_SIZE", "ValueFunction", "control_variate_averages", "make_increments"]
