"""An estimate of what a user's cost function adds beyond the truncation, where the solver cannot see it.

The function is evaluated along rays that start at typical states and lengthen one queue, two queues or all of them.
"""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from baselines.optimum.boundary import Boundary, decay_rate
from crw_gym.checks import Array
from crw_gym.env.model import Model

# How far along a ray the probes lie: at every length at first, and then about 3% apart.
_STEPS = np.unique(np.concatenate([np.arange(200), np.geomspace(200, 20_000, 150).astype(np.int64)]))


def cost_beyond(model: Model, boundary: Boundary, truncated: Array, marginals: list[Array], origins: Array) -> Array:
    """Estimates the average cost that the cap on each of the m queues, and the cap on their sum, hides.

    Args:
        model: The model whose cost function is probed.
        boundary: The caps.
        truncated: (m + 1,) which of the queues, and their sum, can pass their caps in the real network.
        marginals: The stationary distribution of each queue's length, and of their sum.
        origins: (n, m) the states from which the rays start.

    Returns:
        (m + 1,) costs per slot. One is infinite if cheaper states lie beyond its cap.
    """
    hidden = np.zeros(len(marginals))
    for direction, origin in itertools.product(_directions(truncated[:-1]), origins):
        ray = np.minimum(origin + _STEPS[:, None] * direction, model.network.capacity).astype(np.int64)
        costs = _costs_along(model, ray)
        lengths = np.column_stack([ray, ray.sum(axis=1)])[: len(costs)]
        moved = truncated & np.append(direction, True)
        beyond = (lengths > boundary.limits)[:, moved].any(axis=1)
        if not beyond.any():
            continue
        # The chance of getting this far is at most that for any one of the queues that the ray lengthens.
        tail = np.min([_tail(marginals[i], lengths[beyond, i]) for i in np.flatnonzero(moved)], axis=0)
        estimate = -np.diff(tail, append=0) @ np.abs(costs[beyond] - costs[0])
        if costs[beyond].min() < costs[~beyond].min() - 1e-9 * np.abs(costs[~beyond]).max():
            estimate = np.inf  # a policy might go there on purpose, however seldom this one does
        hidden[moved] = np.maximum(hidden[moved], estimate)
    return hidden


def _directions(truncated: Array) -> Iterator[Array]:
    """Yields (m,) masks of the queues to lengthen: each truncated queue, each pair of them, and all together."""
    queues = np.flatnonzero(truncated).tolist()
    for size in {1, 2, len(queues)} - {0}:
        for chosen in itertools.combinations(queues, size):
            yield np.isin(np.arange(len(truncated)), chosen)


def _costs_along(model: Model, ray: Array) -> Array:
    """Returns the costs along a ray, up to the first state at which the function fails, as by an overflow."""
    costs = []
    with np.errstate(all="ignore"), contextlib.suppress(ArithmeticError, LookupError, ValueError):
        for x in ray:
            costs.append(model.custom_cost(x))
    return np.array(costs)


def _tail(marginal: Array, lengths: Array) -> Array:
    """Returns the probabilities of at least these lengths, if the distribution is geometric from 3/4 of its cap on."""
    anchor = np.minimum(lengths, 3 * (len(marginal) - 1) // 4)
    # Under a low cap the tail seems to fall faster than it does, so the rate is lowered.
    rate = decay_rate(marginal) * max(0.8, 1 - 10 / len(marginal))
    return np.cumsum(marginal[::-1])[::-1][anchor] * np.exp(-rate * (lengths - anchor))
