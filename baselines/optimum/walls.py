"""Where the state space is cut off, and how the cut moves out."""

import math
from dataclasses import dataclass

import numpy as np

from baselines.optimum.transitions import Transitions
from crw_gym.checks import Array
from crw_gym.env.model import Model


@dataclass(frozen=True)
class Walls:
    """A cap on each queue, and perhaps one on their sum."""

    caps: Array
    total: int | None = None
    tolled: bool = False  # whether an arrival that is lost at a wall is charged for, as `tolls` says

    def __str__(self) -> str:
        caps = np.array2string(self.caps, separator=", ", threshold=12, formatter={"int": str})
        return caps + ("" if self.total is None else f" and {self.total} in all")

    @property
    def limits(self) -> Array:
        """(m + 1,): the caps, and then the greatest sum."""
        return np.append(self.caps, self.caps.sum() if self.total is None else self.total)

    def halfway_to(self, other: "Walls") -> "Walls":
        limits = (self.limits + other.limits + 1) // 2
        return Walls(limits[:-1], self.total and int(limits[-1]), self.tolled)


def first_walls(transitions: Transitions) -> Walls:
    """Room for a few slots' arrivals and services."""
    network = transitions.model.network
    caps = network.initial + np.maximum(transitions.model.depths() + transitions.rises + 2, 4)
    caps = np.where(network.capacity <= 4 * caps, network.capacity, caps).astype(np.int64)
    total = int(network.initial.sum() + 2 * (caps - network.initial).max())
    return Walls(
        caps, total if transitions.rise <= 8 and _total_may_be_capped(transitions.model) else None, tolled=True
    )


def _total_may_be_capped(model: Model) -> bool:
    """Only arrivals may raise the sum, and no packet may need another. Otherwise a full network could lock up."""
    network = model.network
    gains = network.sparse_B.sum(axis=0) + [j in network.routing for j in range(network.num_activities)]
    return bool(
        network.num_queues > 1
        and model.law_name != "reflected"
        and np.isinf(network.capacity).all()
        and (gains[~network.is_dispatched] <= 0).all()
        and ((network.takes > 0).sum(axis=0) <= 1).all()
    )


def prices(model: Model, lengths: Array) -> Array:
    """The cost per packet of each queue alone, at these lengths."""
    return (model.costs_of(np.diag(lengths)) - model.costs_of(0 * lengths[None])) / np.maximum(lengths, 1)


def largest_charge(model: Model) -> float:
    """The most that one activity's completions, or one queue's losses, can cost per slot."""
    network = model.network
    routed = network.feeds @ (network.is_dispatched * network.mean_completions * network.most_servers)
    losses = (network.mean_arrivals + routed) * network.event_rate + network.abandonment
    return float(max(np.abs(network.activity_costs * network.service_rates).max(), (network.loss_cost * losses).max()))


def congestion(model: Model) -> float:
    """1 / (1 - ρ). Where queues are bounded, or the load is hard to find, ρ is taken as 0.9."""
    return 1 / (1 - model.load) if model.load < 1 else 10


def tolls(model: Model, walls: Walls) -> Array:
    """(m + 1,): the charge for an arrival that is lost at each wall.

    It is what the packet would have gone on to cost in an M/M/1 queue of that length and load. Without it, the best
    policy would fill up the network in order to shed arrivals, which bends the values far from the walls.
    """
    if not walls.tolled or not (inflow := model.network.inflow):
        return np.zeros(len(walls.limits))
    each = np.maximum(prices(model, walls.caps), 0)
    # Under a user's cost one queue may be so dear that it would pay to fill another, and reach the cap on the sum.
    in_all = each.max() if callable(model.cost_function) else each.min()
    return np.append(each, in_all) * walls.limits * (congestion(model) - 1) / inflow


def decay_rate(law: Array) -> float:
    """The rate at which the tail of a length's distribution falls, between a half and three quarters of its cap."""
    cap = len(law) - 1
    near, far = cap // 2, max(3 * cap // 4, cap // 2 + 1)
    return max(math.log((law[near:].sum() + 1e-300) / (law[far:].sum() + 1e-300)) / (far - near), 1e-9)


def distance(law: Array, excess: float) -> int:
    """How far to move a wall, so that the time spent at it falls by the factor `excess`.

    `law` is the distribution of the length that it limits. Its tail is taken to go on as it does short of the wall.
    """
    cap = len(law) - 1
    return math.ceil(min(max(math.log(excess) / decay_rate(law), 0.1 * cap), 1.2 * cap))
