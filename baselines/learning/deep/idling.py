"""Networks on which a station gains nothing by idling, so that a learner need not try it."""

import numpy as np

from crw_gym.checks import Array
from crw_gym.env.model import Model


def needless_idling(model: Model) -> Array:
    """The outputs under `resource` actions that idle a station, or none if idling might pay.

    It cannot pay where each queue has one way on, which is free, never blocked, and leads to no dearer queue. A policy
    could then serve a packet early, and go on as if it were still waiting.
    """
    network = model.network
    plain = (model.encoding, model.law_name, model.cost_function) == ("resource", "buffered", "linear")
    plain &= network.events == "exclusive" and not network.used("servers", "capacity", "abandonment", "activity_costs")
    one_way = (network.takes.sum(axis=0) == 1).all() and (network.takes.sum(axis=1) == 1).all()
    if not (plain and one_way and (network.costs @ network.mean_B <= 1e-12).all()):
        return np.zeros(0, np.int64)
    starts = model.coding.by_resource.entries.start[:-1]
    return starts + np.arange(len(starts))
