"""Static priority and longest queue first as field policies, so that event skipping can run them.

At a separate station both rules run the activity with the highest score among those that can start. That is what a
field policy does if the score takes the place of its gain. A threshold rule without clauses is a static priority.
"""

import numpy as np
from scipy import sparse

from baselines.evaluation.rollout.stations import make_stations
from baselines.policy.base import Policy
from baselines.policy.classic import LongestQueue, Priority
from baselines.policy.field_policy import FieldPolicy, FieldRule
from baselines.policy.paper_fields import PLAIN, paper_field
from baselines.policy.threshold import ThresholdPolicy
from crw_gym.checks import Array, Matrix
from crw_gym.env.model import Model
from crw_gym.jit import Sparse


class _Scores(FieldPolicy):
    """Plays the control with the highest total of the (l,) scores `constants + x @ slopes`."""

    def __init__(self, model: Model, constants: Array, slopes: Matrix) -> None:
        network = model.network
        self._constants, self._slopes = constants, slopes
        self._set_up(model, *paper_field(network, PLAIN, 1, sparse.eye_array(network.num_queues)), "idle", 0, 0)

    def _rule(self, fused: bool = False) -> FieldRule:
        drifts = Sparse.of(-self._slopes, np.float64)
        return super()._rule()._replace(mean_B=drifts, penalties=-self._constants, largest_penalty=1.0)


def as_field_policy(policy: Policy, model: Model) -> Policy:
    """A field policy that plays the same controls, if event skipping can then run it. Otherwise the policy itself."""
    own, rule = policy.env_model, type(policy)._rule
    is_static = isinstance(policy, ThresholdPolicy) and not policy.thresholds.clauses
    suitable = (ThresholdPolicy._rule,) if is_static else (Priority._rule, LongestQueue._rule)
    if rule not in suitable or not (make_stations(own) and make_stations(model)):
        return policy
    served = (own.network.takes > 0).astype(np.float64)
    if isinstance(policy, Priority):
        ranks = np.argsort(policy._order[::-1]) + 1.0
        return _Scores(own, ranks, 0 * served)
    is_linear = served.sum(axis=0).max() <= 1  # the score of a join is the length of its shortest queue
    return _Scores(own, np.zeros(served.shape[1]), served) if is_linear else policy
