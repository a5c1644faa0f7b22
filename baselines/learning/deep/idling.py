"""Networks on which a station gains nothing by idling, so that a learner need not try it."""

import numpy as np

from crw_gym.checks import Array
from crw_gym.env.model import Model


def needless_idling(model: Model) -> Array:
    """The positions of the policy's outputs that idle a station, if idling cannot pay on this network; otherwise none.

    It cannot pay where each queue has one activity, which is free, is never blocked, and leads to no costlier queue. A
    policy could then serve a packet early, and go on as if that packet were still waiting.
    """
    network = model.network
    plain = (model.encoding, model.law_name, model.cost_function) == ("resource", "buffered", "linear")
    plain &= network.events == "exclusive" and not network.shifts
    plain &= not network.used("servers", "capacity", "abandonment", "activity_costs", "preemptive", "waiting_cost")
    one_way = (network.takes.sum(axis=0) == 1).all() and (network.takes.sum(axis=1) == 1).all()
    if not (plain and one_way and (network.costs @ network.mean_B <= 1e-12).all()):
        return np.zeros(0, np.int64)
    starts = model.coding.by_resource.entries.start[:-1]
    return starts + np.arange(len(starts))
