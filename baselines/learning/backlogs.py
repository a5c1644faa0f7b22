"""Large backlogs, on which learned policies are tried, and the time that they take to drain."""

import math

import numpy as np

from crw_gym import Network
from crw_gym.checks import Array


def slots_to_drain(network: Network, backlog: float) -> int:
    """Three times as many as the spare capacity needs, or as 2% would."""
    return math.ceil(3 * backlog / (network.inflow * max(1 / (network.quick_load or 1) - 1, 0.02)))


def large_state(network: Network, backlog: float, random: np.random.Generator) -> Array:
    """Random queue lengths. Where packets join, they are made by arrivals and completions, so that all can leave."""
    if (network.takes.sum(axis=0) > 1).any():
        shares = network.arrival_rates / (network.arrival_rates.sum() or 1)
        x = np.round(shares * backlog * random.uniform(0.2, 1)).astype(np.int64)
        for j in random.permutation(np.flatnonzero((network.B < 0).any(axis=0))):
            takes = network.B[:, j] < 0
            x += network.B[:, j] * random.integers((x[takes] // -network.B[takes, j]).min() + 1)
    else:
        x = np.round(random.dirichlet(np.full(network.num_queues, 0.5)) * backlog).astype(np.int64)
    return np.where(network.bounded, network.initial, x)
