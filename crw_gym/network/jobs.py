"""Which queues hold jobs, and which hold only tokens or stock.

Jobs are followed from where they arrive. What an activity joins to a job, and no job has led to, is a token or stock.
"""

import numpy as np

from crw_gym.checks import Array
from crw_gym.network.bounds import conserved, reached_by_abandonment
from crw_gym.network.structure import NetworkStructure


def holds_jobs(network: NetworkStructure) -> Array:
    """Return (m,) bool: the queues whose packets are jobs, or are tokens that a job occupies."""
    search = _Search(network)
    search.follow((network.mean_arrivals > 0) | search.outputs(network.is_dispatched))
    # A supply makes stock if its packets are joined with jobs. Any other supply offers jobs for admission.
    makes_stock = search.feeds.T @ search.upstream(search.joined, ~search.jobs) > 0
    search.follow(search.outputs(search.supplies & ~makes_stock))
    if not search.jobs.any():
        return _circulating(network, search)
    tokens_or_stock = search.upstream(search.joined, ~search.jobs) | search.joined | search.conserved
    stock = search.downstream(search.outputs(search.supplies & makes_stock), ~search.jobs)
    return _still_occupied(network, search) | ~(search.jobs | tokens_or_stock | stock)


class _Search:
    """A search that sorts the queues by what they hold. Sets of queues or activities are boolean masks.

    `jobs` marks the queues known so far to hold jobs, and `joined` those known to hold tokens or stock that an activity
    takes together with a job.
    """

    def __init__(self, network: NetworkStructure) -> None:
        self.network, self.takes, self.feeds = network, network.takes, network.feeds
        self.supplies = (network.takes.sum(axis=0) == 0) & ~network.is_dispatched
        self.conserved = conserved(network)
        self.jobs, self.joined = np.zeros((2, network.num_queues), bool)
        start = (self.conserved & (network.initial > 0)) | self.outputs(self.supplies)
        self.filled_without_jobs = self.downstream(start, ~self.jobs)

    def outputs(self, activities: Array) -> Array:
        """Mark the queues that these activities feed."""
        return self.feeds @ activities > 0

    def takers(self, queues: Array) -> Array:
        """Mark the activities that take from these queues."""
        return self.takes.T @ queues > 0

    def downstream(self, queues: Array, within: Array) -> Array:
        """These queues, and those among `within` that can be filled from them alone."""
        while True:
            filled = self.outputs(self.takers(queues) & ~self.takers(~queues))
            if not (added := (filled | reached_by_abandonment(self.network, queues)) & within & ~queues).any():
                return queues
            queues = queues | added

    def upstream(self, queues: Array, within: Array) -> Array:
        """These queues, and those among `within` that lead to them."""
        leads_to = self.takes @ self.feeds.T + self.network.transfers.maximum(0).T
        while (added := (leads_to @ queues > 0) & within & ~queues).any():
            queues = queues | added
        return queues

    def follow(self, sources: Array) -> None:
        """Mark what becomes of the jobs in these queues.

        A join waits until nothing else can be marked, because its other inputs may be branches of the same job.
        """
        self.jobs = self.jobs | (sources & ~self.joined)
        while True:
            unknown, takes_jobs = ~(self.jobs | self.joined), self.takers(self.jobs)
            reached = self.outputs(takes_jobs & ~self.takers(unknown)) | reached_by_abandonment(self.network, self.jobs)
            reached &= unknown
            if reached.any():
                self.jobs = self.jobs | reached
                continue
            partners = (self.takes @ takes_jobs > 0) & unknown
            if not partners.any():
                return
            if (partners & self.filled_without_jobs).any():
                partners &= self.filled_without_jobs
            self.joined = self.downstream(self.joined | partners, unknown & self.filled_without_jobs)


def _still_occupied(network: NetworkStructure, search: _Search) -> Array:
    """The queues that jobs reach, less those where a token is on its way back after its job has left.

    A machine that is cleaned after each job has the same matrices as one that works on the job in two steps, so the
    holding costs decide: the job has left once neither this queue nor a later one of the token's costs anything.
    """
    costly = search.jobs & (network.holding_weights > 0)
    if not costly.any():
        return search.jobs
    return search.upstream(costly | (search.jobs & ~search.conserved), search.jobs)


def _circulating(network: NetworkStructure, search: _Search) -> Array:
    """The jobs of a closed network: all packets but the tokens that they are joined with.

    The jobs start in the queues that have a holding cost, or else in the longest. A queue that always gets back what
    is taken from it is no such start.
    """
    initial = network.initial * (abs(network.feeds - network.takes).sum(axis=1) > 0)
    costly = (initial > 0) & (network.holding_weights > 0)
    search.follow(costly if costly.any() else (initial > 0) & (initial == initial.max()))
    return ~search.upstream(search.joined, ~search.jobs)
