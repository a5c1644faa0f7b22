"""Approximate value functions, whose drifts are the control variates."""

from baselines.evaluation.value_function.fitting import MAX_STATE_SIZE, ValueFunction, controlled_averages

__all__ = ["MAX_STATE_SIZE", "ValueFunction", "controlled_averages"]
