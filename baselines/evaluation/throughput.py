"""The throughput and the delay of jobs, from the counts of a trace.

Only jobs count. Queues of tokens or stock, which `Network.holds_jobs` tells apart, do not.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.evaluation.trace import Trace
from crw_gym import Network
from crw_gym.checks import Array
from crw_gym.law.state import ARRIVED, LOST
from crw_gym.network.counters import counts_at, make_counters


class Rates(NamedTuple):
    """The rates at which packets leave the network, per slot and averaged over the replications."""

    throughput: float  # jobs that left served; in a closed network, jobs that left the reference queue
    abandonment: float  # jobs that entered, and left unserved
    loss: float  # packets of any kind that were blocked, were turned away or abandoned

    @classmethod
    def of(cls, trace: Trace, network: Network) -> "Rates":
        jobs, counters, counts = network.holds_jobs, make_counters(network), trace.counts
        abandoned = counts_at(counts, counters.abandoned)
        if (reference := reference_queue(network)) is None:
            lost_jobs = counts[:, LOST] - abandoned @ ~jobs  # whatever arrives is a job, but stock may perish
            served = counts[:, ARRIVED] - lost_jobs - trace.growth @ jobs
        else:
            served = counts_at(counts, counters.completed) @ network.takes[[reference]].toarray()[0]
        unserved = (abandoned + trace.discarded) @ jobs
        return cls(*(float(count.mean()) / trace.slots for count in (served, unserved, counts[:, LOST])))


def littles_law(network: Network, mean_queues: Array, rates: Rates) -> tuple[float, float]:
    """Returns the throughput per slot and, by Little's law, the mean slots that a job stays, served or not.

    The throughput is never negative. The stay is NaN if no job left.
    """
    throughput = max(rates.throughput, 0.0)
    departures = throughput + rates.abandonment
    return throughput, float(mean_queues[network.holds_jobs].sum()) / departures if departures > 0 else math.nan


def reference_queue(network: Network) -> int | None:
    """The queue at which a closed network's cycles are counted, or None if jobs can enter or leave the network.

    Of the queues to which jobs return, it is the one that starts with the most.
    """
    if network.mean_arrivals.any() or network.dispatchers:
        return None
    jobs = network.holds_jobs
    takes, gives = network.takes.T @ jobs > 0, network.feeds.T @ jobs > 0
    surely_gives = network.sparse_B.maximum(0).T @ jobs > 0
    for j, shares in network.routing.items():
        surely_gives[j] |= all(i is not None and jobs[i] for i in shares)
    may_be_lost = network.abandonment > 0
    may_be_lost[[i for i, to in network.abandon_to.items() if jobs[to] and np.isinf(network.capacity[to])]] = False
    if (gives & ~takes).any() or (takes & ~surely_gives).any() or may_be_lost[jobs].any():
        return None
    on_cycle = jobs & (network.feeds.sum(axis=1) > 0) & (network.takes.sum(axis=1) > 0)
    return int(np.argmax(np.where(on_cycle, network.initial, -1))) if on_cycle.any() else None
