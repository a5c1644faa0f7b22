"""Testing whether a learned field drains a large backlog, which it hardly ever meets in training."""

import math

import numpy as np

from baselines.evaluation.rollout import Rollout
from baselines.evaluation.seeds import Purpose, derive_seeds
from baselines.learning.field.policy import LearnedField
from crw_gym import Network
from crw_gym.checks import Array


def slots_to_drain(network: Network, backlog: float) -> int:
    """Three times the slots in which the network's spare capacity, taken as at least 2%, clears this backlog."""
    return math.ceil(3 * backlog / (network.inflow * max(1 / (network.quick_load or 1) - 1, 0.02)))


def large_state(network: Network, backlog: float, random: np.random.Generator) -> Array:
    """Random (m,) queue lengths whose total is of the order of `backlog`.

    Where an activity joins packets from several queues, arbitrary lengths may leave packets without a partner for ever.
    There the state is built from arrivals and completions instead, so that every packet can leave.
    """
    if (network.takes.sum(axis=0) > 1).any():
        shares = network.arrival_rates / (network.arrival_rates.sum() or 1)
        x = np.round(shares * backlog * random.uniform(0.2, 1)).astype(np.int64)
        for j in random.permutation(np.flatnonzero((network.B < 0).any(axis=0))):
            takes = network.B[:, j] < 0
            x += network.B[:, j] * random.integers((x[takes] // -network.B[takes, j]).min() + 1)
    else:
        x = np.round(random.dirichlet(np.full(network.num_queues, 0.5)) * backlog).astype(np.int64)
    return np.where(network.bounded, network.initial, x)


def stuck_runs(field: LearnedField, backlog: float, runs: int, most_slots: float, seed: int) -> int:
    """In how many of `runs` runs from a large backlog the field's policy fails to drain it.

    The test is skipped, with the result 0, if a run would need more than `most_slots` slots.
    """
    network = (model := field.env_model).network
    if network.bounded.all() or not network.inflow or math.isnan(model.load):
        return 0
    if (slots := slots_to_drain(network, backlog)) > most_slots:
        return 0
    random, seeds = np.random.default_rng(seed), derive_seeds(seed, runs, Purpose.VALIDATION)
    rollout = Rollout(field, model, seeds, [large_state(network, backlog, random) for _ in seeds])
    rollout.run(slots)
    left = rollout.run(slots // 4 + 1).areas @ ~network.bounded / (slots // 4 + 1)
    return int((left > field.arrays["radius"] / 2).sum())
