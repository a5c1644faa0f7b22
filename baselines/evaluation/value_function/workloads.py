"""The workloads of the resources as linear functions of the queue lengths, and the gaps between them.

In the fluid model, the value function changes from one quadratic to another wherever two resources swap the order in
which they run out of work. So it bends along the difference of their draining times, which is called a gap here.
"""

import numpy as np

from crw_gym import Network
from crw_gym.checks import Array

_STEPS = 2**20  # weights are rounded, so that those that are equal but for rounding errors cancel exactly


def workloads(network: Network, controls: Array) -> Array:
    """(r, m): the slots that a packet of each queue still needs on each resource, routed as under these controls."""
    use, takes = controls.mean(axis=0) + 1e-6, network.takes.toarray()
    outflow = takes @ (use * network.mean_completions)
    # Per packet that leaves a queue, the slots for which each activity runs. A join splits them among its inputs.
    slots = (takes * use / np.maximum(takes.sum(axis=0), 1)).T / np.where(outflow > 0, outflow, np.inf)
    onward = network.feeds @ (slots * network.mean_completions[:, None])
    onward /= max(1.0, np.abs(np.linalg.eigvals(onward)).max() / 0.99)  # packets that never leave
    return np.abs(np.linalg.solve(np.eye(len(onward)) - onward.T, (network.sparse_C @ slots).T).T)


def rounded(work: Array) -> Array:
    """Scales each row to a peak of 1, and rounds it so that a move between equal workloads changes nothing."""
    return np.round(64 * work / np.maximum(work.max(axis=1, keepdims=True), 1e-300)) / 64


def gaps(network: Network, work: Array, lengths: Array) -> Array:
    """Returns the (gaps, m) weights of those gaps that vary least over the (N, m) sampled queue lengths.

    The closer two draining times stay, the more often their order changes. There are up to 1.5 gaps per resource.
    """
    spare = network.servers - work @ network.mean_arrivals
    times = work[spare > 0] / spare[spare > 0, None]
    times = np.round(_STEPS * times / max(times.max(initial=0), 1e-300)) / _STEPS
    first, second = np.triu_indices(len(times), 1)
    centred = (lengths - lengths.mean(axis=0)) @ times.T
    products = centred.T @ centred
    variances = products[first, first] + products[second, second] - 2 * products[first, second]
    closest = np.argsort(variances, kind="stable")[: 3 * len(times) // 2]
    return times[first[closest]] - times[second[closest]]
