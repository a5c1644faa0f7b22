"""Approximate value functions, whose drifts are the control variates of `steady_state`.

Read `regression.py` first, which explains the method. `fitting.py` has the function itself, which the learners use.
`features.py` chooses the features of the state, and `basis.py` computes their products and the expected change of those
in a slot. `increments.py` and `vectorised.py` are a faster way to that change. `workloads.py` serves networks with
several stations, `progress.py` durations that are not exponential, and `draws.py` modes that are drawn in each slot.
"""

from baselines.evaluation.value_function.fitting import ValueFunction
from baselines.evaluation.value_function.increments import make_increments
from baselines.evaluation.value_function.regression import MAX_STATE_SIZE, Regression

__all__ = ["MAX_STATE_SIZE", "Regression", "ValueFunction", "make_increments"]
