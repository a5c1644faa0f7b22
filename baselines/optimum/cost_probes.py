"""An estimate of the error that truncating the queues makes under a user's cost function.

The exact solver caps each queue's length, and so cannot see a penalty that begins at longer queues.
The function is evaluated along rays that start at typical states and lengthen one queue, two queues or all of them.
"""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from baselines.optimum.boundary import Boundary, decay_rate
from crw_gym.checks import Array
from crw_gym.env.model import Model

# How far along a ray the probes lie: at every length at first, and then about 3% apart, to far beyond any cap.
_STEPS = np.unique(np.concatenate([np.arange(200), np.geomspace(200, 20_000, 150).astype(np.int64)]))


def cost_beyond(model: Model, boundary: Boundary, truncated: Array, marginals: list[Array], origins: Array) -> Array:
    """Estimates how much of the average cost is missed for the cap on each of the m queues, and for that on their sum.

    Args:
        model: The model whose cost function is probed.
        boundary: The caps.
        truncated: (m + 1,) which of the queues, and their sum, can pass their caps in the real network.
        marginals: The stationary distribution of each queue's length, and of their sum, under the policy that is
            optimal within the caps.
        origins: (n, m) the states from which the rays start.

    Returns:
        (m + 1,) costs per slot. An entry is infinite if some state beyond its cap is cheaper than all those before it
        on the ray, since the true optimum might then lie there.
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
        # The chance of ending at each probe, times the change of the cost there, which is an error whatever its sign.
        estimate = -np.diff(tail, append=0) @ np.abs(costs[beyond] - costs[0])
        if costs[beyond].min() < costs[~beyond].min() - 1e-9 * np.abs(costs[~beyond]).max():
            estimate = np.inf  # a policy might go there on purpose, however seldom this one does
        # Rays overlap, so the worst one counts and not their sum.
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
    # Under a low cap the tail seems to fall faster than it does, so the rate is lowered, by a cautious rule of thumb.
    rate = decay_rate(marginal) * max(0.8, 1 - 10 / len(marginal))
    return np.cumsum(marginal[::-1])[::-1][anchor] * np.exp(-rate * (lengths - anchor))
