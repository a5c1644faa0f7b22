"""Tokens: conserved packets that stand for machines, kanban cards or set-ups, and so limit what can run at once."""

from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from crw_gym.checks import Array, Matrix
from crw_gym.network import bounds
from crw_gym.network.arguments import ROUNDING
from crw_gym.network.structure import NetworkStructure
from crw_gym.network.timing import Batch, Timing

_MAX_PROGRAMS = 100  # the most linear programs that the search for pools solves


class Pools(NamedTuple):
    """Pools of packets. Each is a weighted sum of queue lengths, which never exceeds its entry of `totals`."""

    weights: Matrix  # (pools, m), by rows
    totals: Array

    def queues(self, pool: int) -> Array:
        return self.weights.indices[self.weights.indptr[pool] : self.weights.indptr[pool + 1]]


class Tokens:
    """The tokens of a network under a law.

    Attributes:
        queues: (m,) bool, the queues whose packets are conserved.
        pools: the conserved sums, of those that have tokens at the start.
        held: whether a running activity keeps its packets from the others.
        needed: whether an activity needs its packets at the start of the slot.
    """

    def __init__(self, network: NetworkStructure, law: str) -> None:
        self.network, self.law = network, law
        self.queues = bounds.conserved(network)
        self.held = law == "buffered" or (law == "constrained" and network.events == "independent")
        # Under the constrained law a packet that is certain to be delivered can be used in the same slot.
        relays = law == "constrained" and self.held and (network.sparse_B.maximum(0) @ _certain(network)).any()
        self.needed = law != "reflected" and not relays
        weights = _conserved_sums(network, self.queues & self.needed)
        totals = weights @ network.initial
        self.pools = Pools(weights[totals > 0], totals[totals > 0])
        self.needs = (self.pools.weights @ network.takes).tocoo()  # (pools, l), of one server

    @cached_property
    def in_pools(self) -> Array:
        """(m,) bool: the queues that belong to some pool."""
        return self.pools.weights.sum(axis=0) > 0

    @cached_property
    def timings(self) -> list[Timing]:
        """The timing of each activity's service, with its batches cut to the size that its tokens allow."""
        timings = list(self.network.service_timings)
        for pool, j, need in zip(*self.needs.coords, self.needs.data, strict=True):
            most = max(_fitting(self.pools.totals[pool], need), 1)
            if timings[j].largest_batch > most:
                sizes = tuple(_capped(batch, most) for batch in timings[j].batch.values)
                timings[j] = timings[j]._replace(batch=timings[j].batch._replace(values=sizes))
        return timings

    @cached_property
    def mean_completions(self) -> Array:
        """(l,) the mean completions per slot and server, with the batches of `timings`."""
        network = self.network
        return network.service_rates / network.event_rate * [t.mean_size(network.modes) for t in self.timings]

    @cached_property
    def as_resources(self) -> tuple[Matrix, Array, list[int]]:
        """The pools as further resources: their rows for C, their numbers of servers, and the pool of each row.

        Every control obeys them: of the activities that need at least k of a pool's n tokens, at most n // k run at
        once.
        """
        needs, rows, servers, pools = self.needs.tocsr(), [], [], []
        for pool, total in enumerate(self.pools.totals if self.held else ()):
            row = needs[[pool]]
            for need in np.unique(row.data[row.data <= total + ROUNDING]):
                members = row >= need
                if (members @ self.network.most_servers)[0] >= _fitting(total, need):
                    rows.append(members)
                    servers.append(_fitting(total, need))
                    pools.append(pool)
        none = sparse.csr_array((0, self.network.num_activities))
        return sparse.vstack([none, *rows], format="csr").astype(np.int64), np.array(servers, int), pools


def _certain(network: NetworkStructure) -> Array:
    return (network.service_rates == 1) & (network.stages == 1)


def _fitting(total: float, need: float) -> int:
    return int(total / need + ROUNDING)


def _capped(batch: Batch, most: int) -> dict[int, float]:
    """Return the distribution of the smaller of the batch size and `most`."""
    capped = defaultdict[int, float](float)
    for count, share in batch.items():
        capped[min(count, most)] += share
    return dict(capped)


def _conserved_sums(network: NetworkStructure, queues: Array) -> Matrix:
    """Return (sums, m): the weights of sums of these queues' lengths that no completion changes.

    For each queue that is in no sum yet, a linear program finds the sum that includes it and has the fewest tokens.
    """
    weights = sparse.eye_array(network.num_queues, format="csr")
    if not queues.any():
        return weights[:0]
    from crw_gym.controls import highs  # keeps scipy.optimize out of start-up

    changes = bounds.outcomes(network)
    constant = queues & (abs(changes).sum(axis=1) == 0)
    sums, moving = [weights[constant]], np.flatnonzero(queues & ~constant)
    changes, left = changes[moving].T, np.ones(len(moving), bool)
    while left.any() and len(sums) <= _MAX_PROGRAMS:
        least = np.arange(len(moving)) == left.argmax()
        limits = np.column_stack([least, np.full(len(moving), np.inf)])
        costs = network.initial[moving] + 1e-3  # the small term keeps needless empty queues out of the sum
        found = highs.linprog(costs, A_eq=changes, b_eq=np.zeros(changes.shape[0]), bounds=limits).x
        left &= ~least
        if found is not None:
            found = np.where(abs(found - found.round()) < ROUNDING, found.round(), found)
            sums.append(sparse.csr_array([found]) @ weights[moving])
            left &= found == 0
    return sparse.vstack(sums, format="csr")
