"""A multihop network: nodes relay packets to gateways, by any path."""

from typing import NamedTuple

import numpy as np

from crw_gym.network.description import Network
from crw_gym.network.generated.draws import Draws
from crw_gym.network.generated.parts import Activity, Queue, assemble

_FASTEST = 0.9  # the rate of a link without losses at the fastest node
_ATTEMPTS = (1, 1, 1.25, 1.5, 2, 3)  # a link's mean transmissions per packet; sums of these are exact as floats
_FLOWS = "abc"


class _Hop(NamedTuple):
    """A link as one flow uses it: from one queue to another, or to the flow's gateway if `target` is None."""

    source: int
    target: int | None
    attempts: float


def multihop(draws: Draws, size: int, load: float) -> Network:
    """One queue for each node and each of one to three gateways. A node sends on one link at a time.

    A link's rate is its node's speed divided by its attempts. Each node is just fast enough to be busy for a share
    `load` of the time if all packets take the paths with the fewest attempts. Any other path needs more attempts in
    all, so the load is exactly `load`.
    """
    flows = min(draws.integer(1, 3), max(1, size // 3))  # queue i holds flow i % flows at node i // flows
    hops = _hops(draws, size, flows)
    demands = _demands(draws, size, flows)
    workloads = np.bincount(np.arange(size) // flows, _attempts_per_slot(hops, demands)).tolist()
    scale, costs = _FASTEST / max(workloads), [draws.choice([1, 1.5, 2, 3]) for _ in range(flows)]
    names = [f"{_FLOWS[i % flows]}{i // flows + 1}" for i in range(size)]
    queues = [Queue(names[i], load * scale * demands[i], costs[i % flows]) for i in range(size)]
    activities = []
    for source, target, attempts in hops:
        node, to = source // flows, "gateway" if target is None else target // flows + 1
        rate = scale * workloads[node] / attempts
        activities.append(Activity(f"{names[source]}>{to}", f"node {node + 1}", source, target, rate))
    return assemble(queues, activities)


def _links(draws: Draws, nodes: int) -> dict[tuple[int, int], float]:
    """The attempts of each link, in both directions. A node joins one or two of the four nodes before it."""
    links = {}
    for node in range(1, nodes):
        for other in draws.shuffled(range(max(0, node - 4), node))[: draws.choice([1, 2, 2])]:
            links[node, other] = links[other, node] = draws.choice(_ATTEMPTS)
    return links


def _hops(draws: Draws, size: int, flows: int) -> list[_Hop]:
    """The links for each flow, and those to its gateway, in the order of their queues. The last node may lack flows."""
    links, hops = _links(draws, -(-size // flows)), list[_Hop]()
    for flow in range(flows):
        queues = range(flow, size, flows)
        hops += [_Hop(queues[a], queues[b], attempts) for (a, b), attempts in links.items() if max(a, b) < len(queues)]
        exits = draws.shuffled(queues)[: draws.integer(1, 2) + len(queues) // 5]
        hops += [_Hop(queue, None, draws.choice(_ATTEMPTS)) for queue in exits]
    return sorted(hops, key=lambda hop: (hop.source, size if hop.target is None else hop.target))


def _demands(draws: Draws, size: int, flows: int) -> list[int]:
    """The relative arrival rates. Every node and every flow has some."""
    demands = [draws.choice([0, 0, 1, 2]) for _ in range(size)]
    for node, first in enumerate(range(0, size, flows)):
        demands[first + node % min(flows, size - first)] = draws.integer(2, 5)
    return demands


def _attempts_per_slot(hops: list[_Hop], demands: list[int]) -> list[float]:
    """The relative number of transmissions from each queue, if all packets take a path with the fewest."""
    distances: dict[int | None, float] = {None: 0}
    next_hops = []
    while usable := [hop for hop in hops if hop.target in distances and hop.source not in distances]:  # Dijkstra
        next_hops.append(best := min(usable, key=lambda hop: hop.attempts + distances[hop.target]))
        distances[best.source] = best.attempts + distances[best.target]
    packets, attempts = list(demands), [0.0] * len(demands)
    for hop in reversed(next_hops):  # the farthest queue first
        attempts[hop.source] = packets[hop.source] * hop.attempts
        if hop.target is not None:
            packets[hop.target] += packets[hop.source]
    return attempts
