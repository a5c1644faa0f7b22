"""A network and its state in words."""

from collections.abc import Iterable

import numpy as np

from crw_gym.checks import Array, Matrix
from crw_gym.network.description import Network
from crw_gym.network.structure import column


def routes(network: Network) -> list[str]:
    """Each activity as "queues -> queues"."""
    texts = []
    takes, gives = network.takes, network.sparse_B.maximum(0)
    for j in range(network.num_activities):
        targets = _packets(network, gives, j)
        if shares := network.routing.get(j):
            names = ["exit" if i is None else network.queue_names[i] for i in shares]
            targets.append(" or ".join(f"{name} ({p:g})" for name, p in zip(names, shares.values(), strict=True)))
        texts.append(f"{' + '.join(_packets(network, takes, j)) or 'outside'} -> {' + '.join(targets) or 'exit'}")
    return texts


def _packets(network: Network, amounts: Matrix, j: int) -> list[str]:
    return [f"{count} {network.queue_names[i]}".removeprefix("1 ") for i, count in column(amounts, j).items() if count]


def notable_resources(network: Network) -> Array:
    """Those that say something: they are shared between activities, are pools, or cannot idle."""
    return np.flatnonzero((network.sparse_C.sum(axis=1) > 1) | (network.servers > 1) | ~network.idle)


def lengths(network: Network, x: Array) -> list[str]:
    """Each queue's length, over its capacity if it has one."""
    return [
        f"{n}/{most:.0f}" if most < np.inf else str(n) for n, most in zip(x.tolist(), network.capacity, strict=True)
    ]


def usage(network: Network, u: Array, resources: Array) -> list[str]:
    """How many servers of each of these resources ran."""
    busy = network.sparse_C @ u.astype(np.int64)
    return [f"{busy[r]}/{network.servers[r]} busy" + ", never idles" * (not network.idle[r]) for r in resources]


def observed(network: Network, states: Iterable[int]) -> list[str]:
    """Each observed mode with its state, given the state of every mode."""
    return [f"{mode.name}: {mode.states[k]}" for mode, k in zip(network.modes, states, strict=False) if mode.observed]


def as_text(network: Network, x: Array, u: Array, slot: int, modes: Iterable[int]) -> str:
    """A star marks the activities that ran."""
    resources, members = notable_resources(network), network.sparse_C.T.tocsc()
    width = max(
        map(len, [*network.queue_names, *network.activity_names, *(network.resource_names[r] for r in resources)])
    )
    lines = [f"slot {slot}, backlog {np.sum(x)}", *(f"  {text}" for text in observed(network, modes))]
    for name, text, length in zip(network.queue_names, lengths(network, x), x.tolist(), strict=True):
        lines.append(f"  {name:<{width}} {text:>5} {'#' * min(length, 50)}".rstrip())
    for name, route, count, most in zip(network.activity_names, routes(network), u, network.most_servers, strict=True):
        lines.append(f"{'*' if count else ' '} {name:<{width}} {route}" + f" (x{count})" * bool(count and most > 1))
    for r, text in zip(resources, usage(network, u, resources), strict=True):
        activities = ", ".join(network.activity_names[j] for j in column(members, r))
        lines.append(f"  {network.resource_names[r]:<{width}} {text}: {activities}")
    return "\n".join(lines) + "\n"
