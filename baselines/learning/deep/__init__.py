"""The model-based learners that need PyTorch and Stable-Baselines3.

Read `advantage.py` first. It replaces PPO's sampled advantage by an expectation under the known transition law, using
the value function of `critic.py`. `learner.py` adds the rest of the recipe that `train` uses.
"""

from baselines.learning.deep.advantage import ExpectedAdvantage
from baselines.learning.deep.learner import DeepLearner

__all__ = ["DeepLearner", "ExpectedAdvantage"]
