"""What a user's cost function does beyond the truncation, where the solver cannot see it.

The function is evaluated along rays that start at typical states and lengthen one queue, two queues or all of them.
"""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from baselines.optimum.walls import Walls, decay_rate
from crw_gym.checks import Array
from crw_gym.env.model import Model

# How far along a ray the probes lie: at every length at first, and then about 3% apart.
_STEPS = np.unique(np.concatenate([np.arange(200), np.geomspace(200, 20_000, 150).astype(np.int64)]))


def cost_beyond(model: Model, walls: Walls, truncated: Array, laws: list[Array], origins: Array) -> Array:
    """(m + 1,): an estimate of the average cost that each cap hides. It is infinite if cheaper states lie beyond.

    Args:
        model: its cost function is probed.
        walls: the truncation.
        truncated: (m + 1,) which of the queues, and their sum, can pass their caps in the real network.
        laws: the stationary distribution of each queue's length, and of their sum.
        origins: (n, m) the states from which the rays start.
    """
    hidden = np.zeros(len(laws))
    for direction, origin in itertools.product(_directions(truncated[:-1]), origins):
        ray = np.minimum(origin + _STEPS[:, None] * direction, model.network.capacity).astype(np.int64)
        costs = _costs_along(model, ray)
        lengths = np.column_stack([ray, ray.sum(axis=1)])[: len(costs)]
        moved = truncated & np.append(direction, True)
        beyond = (lengths > walls.limits)[:, moved].any(axis=1)
        if not beyond.any():
            continue
        # The chance of getting this far is at most that for any one of the queues that the ray lengthens.
        tail = np.min([_tail(laws[i], lengths[beyond, i]) for i in np.flatnonzero(moved)], axis=0)
        estimate = -np.diff(tail, append=0) @ np.abs(costs[beyond] - costs[0])
        if costs[beyond].min() < costs[~beyond].min() - 1e-9 * np.abs(costs[~beyond]).max():
            estimate = np.inf  # a policy might go there on purpose, however seldom this one does
        hidden[moved] = np.maximum(hidden[moved], estimate)
    return hidden


def _directions(truncated: Array) -> Iterator[Array]:
    queues = np.flatnonzero(truncated).tolist()
    for size in {1, 2, len(queues)} - {0}:
        for chosen in itertools.combinations(queues, size):
            yield np.isin(np.arange(len(truncated)), chosen)


def _costs_along(model: Model, ray: Array) -> Array:
    """The costs up to the first state at which the function fails, as one that overflows or reads a table will."""
    costs = []
    with np.errstate(all="ignore"), contextlib.suppress(ArithmeticError, LookupError, ValueError):
        for x in ray:
            costs.append(model.custom_cost(x))
    return np.array(costs)


def _tail(law: Array, lengths: Array) -> Array:
    """The chance of at least these lengths, if the distribution goes on geometrically from 3/4 of its cap."""
    anchor = np.minimum(lengths, 3 * (len(law) - 1) // 4)
    rate = decay_rate(law) * max(0.8, 1 - 10 / len(law))  # under a low cap the tail seems to fall faster than it does
    return np.cumsum(law[::-1])[::-1][anchor] * np.exp(-rate * (lengths - anchor))
