"""Approximate value functions, whose drifts are the control variates of `steady_state`.

The learners use them too. Read `fitting.py` first, which explains the method and does the regression. `features.py`
chooses the features of the state, and `basis.py` computes their products and the expected change of those in a slot.
"""

from baselines.evaluation.value_function.fitting import MAX_STATE_SIZE, ValueFunction, control_variate_averages

__all__ = ["MAX_STATE_SIZE", "ValueFunction", "control_variate_averages"]
