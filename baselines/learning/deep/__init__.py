"""The learners that need PyTorch and Stable-Baselines3."""

from baselines.learning.deep.advantage import ExpectedAdvantage
from baselines.learning.deep.learner import DeepLearner

__all__ = ["DeepLearner", "ExpectedAdvantage"]
