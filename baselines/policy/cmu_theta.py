"""The cμ/θ rule of Atar, Giat and Shimkin, for networks in which waiting packets abandon."""

import numpy as np

from baselines.policy.base import NotApplicable
from baselines.policy.classic import CMu
from crw_gym import Network
from crw_gym.checks import Array

_PATIENT = 1e-6  # stands in for a θ of zero, as a share of the smallest positive one


class CMuTheta(CMu):
    """Priority by cμ/θ, where θ is the rate at which a waiting packet of the served queue abandons.

    A queue without abandonment is the limit of a small θ. It comes before all queues with abandonment, unless it costs
    nothing, and such queues are ranked among themselves by cμ. Modes and ties are treated as in `CMu`.

    Args:
        env: The environment to control, or its id.

    Raises:
        NotApplicable: If no queue has abandonment.
    """

    @staticmethod
    def _queue_weights(network: Network) -> Array:
        theta = network.abandonment
        if not theta.any():
            raise NotApplicable(
                "cmu-theta divides by the rate of abandonment, and no queue of this network has one. Use cmu."
            )
        return CMu._queue_weights(network) / np.maximum(theta, _PATIENT * theta[theta > 0].min())
