"""Describes a network and its state as text, for the "ansi" render mode, the picture's labels and `describe`."""

from collections.abc import Sequence

import numpy as np

from crw_gym.checks import Array, Matrix
from crw_gym.network.description import Network
from crw_gym.network.structure import column


def routes(network: Network) -> list[str]:
    """Describe what each activity takes and gives, as in "left + right -> exit"."""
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
    """Return the numbers of the resources worth showing: all but the plain single servers of one activity."""
    notable = (network.sparse_C.sum(axis=1) > 1) | (network.servers > 1) | ~network.idle | ~network.preemptive
    notable[list(network.shifts)] = True
    return np.flatnonzero(notable)


def lengths(network: Network, x: Array) -> list[str]:
    """Write each queue's length, as in "3", or "3/5" if it has a capacity."""
    pairs = zip(x.tolist(), network.capacity, strict=True)
    return [f"{length}/{capacity:.0f}" if capacity < np.inf else str(length) for length, capacity in pairs]


def usage(network: Network, u: Array, resources: Array, states: Sequence[int]) -> list[str]:
    """Write how many servers of each of these resources are busy under the control u, as in "2/3 busy".

    The second number is the servers on duty, given the state of every mode. Held servers can exceed it.
    """
    busy, texts = network.sparse_C @ u.astype(np.int64), []
    for r in resources.tolist():
        shifts = network.shifts.get(r) if len(states) else None
        on_duty = shifts.values[states[shifts.mode]] if shifts else network.servers[r]
        notes = ", never idles" * (not network.idle[r]) + ", non-preemptive" * (not network.preemptive[r])
        texts.append(f"{busy[r]}/{on_duty} busy{notes}")
    return texts


def observed(network: Network, states: Sequence[int]) -> list[str]:
    """Write each observed mode with its state, given the state of every mode."""
    pairs = zip(network.modes, states, strict=False)
    return [f"{mode.name}: {'period ' * mode.in_periods}{mode.states[k]}" for mode, k in pairs if mode.observed]


def as_text(network: Network, x: Array, u: Array, slot: int, modes: Sequence[int]) -> str:
    """Write a frame: the observed modes, a bar for each queue, the activities and the resources.

    x (m,) has the queue lengths and u (l,) the last control. A star marks the activities that ran.
    """
    resources, members = notable_resources(network), network.sparse_C.T.tocsc()
    names = [*network.queue_names, *network.activity_names, *(network.resource_names[r] for r in resources)]
    width = max(map(len, names))
    lines = [f"slot {slot}, backlog {np.sum(x)}", *(f"  {text}" for text in observed(network, modes))]
    for name, text, length in zip(network.queue_names, lengths(network, x), x.tolist(), strict=True):
        lines.append(f"  {name:<{width}} {text:>5} {'#' * min(length, 50)}".rstrip())
    for name, route, count, most in zip(network.activity_names, routes(network), u, network.most_servers, strict=True):
        servers = f" (x{count})" if count and most > 1 else ""
        lines.append(f"{'*' if count else ' '} {name:<{width}} {route}{servers}")
    for r, text in zip(resources, usage(network, u, resources, modes), strict=True):
        activities = ", ".join(network.activity_names[j] for j in column(members, r))
        lines.append(f"  {network.resource_names[r]:<{width}} {text}: {activities}")
    return "\n".join(lines) + "\n"
