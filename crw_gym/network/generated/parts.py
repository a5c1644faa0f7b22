"""The queues and activities that a family lists, and the `Network` that they make."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crw_gym.network.description import Network


class Queue(NamedTuple):
    name: str
    arrival_rate: float  # packets per slot
    cost: float  # per packet and slot


class Activity(NamedTuple):
    """One resource moves a packet from the queue `source` to the queue `target`, or to the exit if that is None."""

    name: str
    resource: str
    source: int
    target: int | None
    rate: float  # the chance of completing in a slot


def assemble(queues: Sequence[Queue], activities: Sequence[Activity], arrivals: str = "bernoulli") -> Network:
    """The network of these parts, under independent events."""
    resources = {name: row for row, name in enumerate(dict.fromkeys(activity.resource for activity in activities))}
    B, C = np.zeros((len(queues), len(activities)), np.int8), np.zeros((len(resources), len(activities)), np.int8)
    for j, activity in enumerate(activities):
        B[activity.source, j], C[resources[activity.resource], j] = -1, 1
        if activity.target is not None:
            B[activity.target, j] = 1
    return Network(
        B,
        C,
        [rounded(queue.arrival_rate) for queue in queues],
        service_rates=[rounded(activity.rate) for activity in activities],
        costs=[queue.cost for queue in queues],
        arrivals=arrivals,
        queue_names=[queue.name for queue in queues],
        activity_names=[activity.name for activity in activities],
        resource_names=list(resources),
    )


def rounded(value: float, digits: int = 12) -> float:
    """The value to so many significant digits. Twelve keep the load exact, and write 0.1 * 3 as 0.3."""
    return float(f"{value:.{digits}g}")
