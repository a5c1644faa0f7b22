"""The truncation boundary: the caps at which the state space is cut off, and estimates that help to choose them."""

import math
from dataclasses import dataclass

import numpy as np

from baselines.optimum.transitions import Transitions
from crw_gym.checks import Array
from crw_gym.env.model import Model


@dataclass(frozen=True)
class Boundary:
    """A cap on each queue's length, and perhaps one on their sum."""

    caps: Array  # (m,) in packets
    total: int | None = None  # the cap on the sum
    charges_losses: bool = False  # whether an arrival that is lost at a cap is charged for; see `loss_charges`

    def __str__(self) -> str:
        caps = np.array2string(self.caps, separator=", ", threshold=12, formatter={"int": str})
        return caps + ("" if self.total is None else f" and {self.total} in all")

    @property
    def limits(self) -> Array:
        """The (m + 1,) caps on the queues and then on their sum, which is the sum of the others if it has none."""
        return np.append(self.caps, self.caps.sum() if self.total is None else self.total)

    def halfway_to(self, other: "Boundary") -> "Boundary":
        limits = (self.limits + other.limits + 1) // 2
        return Boundary(limits[:-1], self.total and int(limits[-1]), self.charges_losses)


def first_boundary(transitions: Transitions) -> Boundary:
    """Returns the boundary to start from, which leaves room for a few slots' arrivals and services."""
    network = transitions.model.network
    caps = network.initial + np.maximum(transitions.model.depths() + transitions.rises + 2, 4)
    caps = np.where(network.capacity <= 4 * caps, network.capacity, caps).astype(np.int64)
    total = int(network.initial.sum() + 2 * (caps - network.initial).max())
    cap_total = transitions.rise <= 8 and _total_may_be_capped(transitions.model)
    return Boundary(caps, total if cap_total else None, charges_losses=True)


def _total_may_be_capped(model: Model) -> bool:
    """Whether a cap on the sum of the queues is safe, as a full network cannot deadlock under it.

    For that, only arrivals may raise the sum, and no packet may need another to be served.
    """
    network = model.network
    gains = network.sparse_B.sum(axis=0) + [j in network.routing for j in range(network.num_activities)]
    return bool(
        network.num_queues > 1
        and model.law_name != "reflected"
        and np.isinf(network.capacity).all()
        and (gains[~network.is_dispatched] <= 0).all()
        and ((network.takes > 0).sum(axis=0) <= 1).all()
    )


def state_costs(model: Model, lengths: Array) -> Array:
    """Returns the cost per slot at each of these (n, m) queue lengths, if no packet is in service."""
    return model.costs_of(lengths) + lengths @ model.network.waiting_cost


def unit_costs(model: Model, lengths: Array) -> Array:
    """Returns the (m,) holding cost per packet of each queue, if it alone has its length in `lengths`."""
    return (state_costs(model, np.diag(lengths)) - state_costs(model, 0 * lengths[None])) / np.maximum(lengths, 1)


def largest_charge(model: Model) -> float:
    """Returns the most that one activity's completions, or one queue's losses, can cost per slot."""
    network = model.network
    routed = network.feeds @ (network.is_dispatched * network.mean_completions * network.most_servers)
    losses = (network.mean_arrivals + routed) * network.event_rate + network.abandonment
    return float(max(np.abs(network.activity_costs * network.service_rates).max(), (network.loss_cost * losses).max()))


def congestion(model: Model) -> float:
    """Returns 1 / (1 - ρ) for the load ρ. Where queues are bounded, or the load is hard to find, ρ is taken as 0.9."""
    return 1 / (1 - model.load) if model.load < 1 else 10


def loss_charges(model: Model, boundary: Boundary) -> Array:
    """Returns the (m + 1,) charges for an arrival that is lost at each cap.

    The charge is what the packet would have gone on to cost in an M/M/1 queue of that length and load. Without it, the
    best policy would fill up the network in order to shed arrivals, which distorts the values far from the caps.
    """
    if not boundary.charges_losses or not (inflow := model.network.inflow):
        return np.zeros(len(boundary.limits))
    each = np.maximum(unit_costs(model, boundary.caps), 0)
    # Under a user's cost a queue may be so expensive that it would pay to fill another and reach the cap on the sum.
    in_all = each.max() if callable(model.cost_function) else each.min()
    return np.append(each, in_all) * boundary.limits * (congestion(model) - 1) / inflow


def decay_rate(marginal: Array) -> float:
    """Returns the rate at which the tail of a length's distribution falls, between 1/2 and 3/4 of its cap."""
    cap = len(marginal) - 1
    near, far = cap // 2, max(3 * cap // 4, cap // 2 + 1)
    return max(math.log((marginal[near:].sum() + 1e-300) / (marginal[far:].sum() + 1e-300)) / (far - near), 1e-9)


def cap_increase(marginal: Array, excess: float) -> int:
    """Returns by how many packets to raise a cap, so that the time spent at it falls by the factor `excess`.

    `marginal` is the distribution of the capped length. Its tail is taken to go on as it does below the cap.
    """
    cap = len(marginal) - 1
    return math.ceil(min(max(math.log(excess) / decay_rate(marginal), 0.1 * cap), 1.2 * cap))
