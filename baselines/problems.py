"""The identity of a control problem, for caches."""

import numpy as np

from crw_gym.env.model import Model
from crw_gym.network.description import digest


def problem_key(model: Model) -> str:
    """A key of the network, the law and the cost, and not of any name or of the action encoding.

    A user's cost function is known only by its values at a few states. That tells training runs apart, but
    is too little to cache an optimum by.
    """
    cost: object = model.cost_function
    if callable(cost):
        probes = np.random.default_rng(0).geometric(0.2, (32, model.network.num_queues)) - 1
        cost = [model.custom_cost(x) for x in probes]
    return digest([model.network._description, model.law_name, cost])
