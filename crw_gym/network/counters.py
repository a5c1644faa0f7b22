"""Which events of a network are counted one by one, and where each stands in the vector of counts."""

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Index, scratch
from crw_gym.law.state import TOTALS, Counters
from crw_gym.network.structure import NetworkStructure


def make_counters(network: NetworkStructure) -> Counters:
    """Give a place in the vector of counts to each kind of loss, and to each completion that has a cost.

    In a network without arrivals all completions are counted, because they give its throughput.
    """
    arrivals = network.mean_arrivals > 0
    counted = [
        np.isfinite(network.capacity) & arrivals,
        network.abandonment > 0,
        network.is_dispatched & (network.loss_cost @ network.feeds > 0),
        (network.activity_costs != 0) | (not arrivals.any() and not network.dispatchers),
    ]
    size, places = TOTALS, []
    for chosen in counted:
        places.append(np.where(chosen, size + np.cumsum(chosen) - 1, 0).astype(Index))
        size += int(chosen.sum())
    blocked, abandoned, refused, completed = places
    return Counters(blocked, abandoned, refused, completed, scratch(size))


def counts_at(counts: Array, places: Array) -> Array:
    """From (n, K) counts, the columns that one array of `Counters` names, with zeros for what is not counted."""
    return counts[:, places] * (places > 0)
