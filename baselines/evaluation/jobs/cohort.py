"""The jobs that are followed in all replications of one run, and the limits of what can be followed."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from baselines.evaluation.jobs import following
from baselines.evaluation.jobs.following import Jobs, Routes
from baselines.evaluation.jobs.lines import has_overflowed, make_lines
from baselines.evaluation.jobs.tally import Tally, num_bins
from baselines.evaluation.rollout.journal import Journal
from crw_gym.checks import Array, Matrix
from crw_gym.env.model import Model
from crw_gym.jit import Sparse, bind, pack, scratch
from crw_gym.law.distributions import draw_key

# The places for jobs in all replications together, and the least in one. A line's old rings are not reused, and its
# present one may be half empty, so a quarter of the places are sure to hold jobs.
_PLACES, _LEAST_PLACES = 2**23, 2**15
_MOST_BINS = 2**28  # in all histograms of all replications


class TooManyJobs(Exception):
    """A replication holds more jobs than there is room for."""


class Cohort:
    """The jobs of one replication per seed. A time is counted if it begins in the slots `measured`.

    No run may go beyond slot `longest`.

    Attributes:
        tally: The histograms, with a row for each replication.
        routes: The ways of jobs through the network.
        most_jobs: The number of jobs that one replication is sure to have room for.
        discarded: The jobs to be counted that a wrapper took away, as by a reset.
        is_done: For each replication, whether `has_unfinished` found that it need not be run any further.
    """

    def __init__(self, model: Model, seeds: Sequence[int], measured: range, longest: int) -> None:
        network, n = model.network, len(seeds)
        self.routes, self.discarded, self.is_done = make_routes(model), 0, np.zeros(n, np.bool_)
        places, bins = max(_PLACES // n, _LEAST_PLACES), num_bins(longest + 1)
        histograms = max(int(self.routes.origin.max()), network.num_queues) + 1
        self.most_jobs = places // 4
        if n * bins * histograms > _MOST_BINS:
            most = _MOST_BINS // (bins * histograms)
            raise ValueError(f"The histograms of {n:,} replications would not fit into memory. Use at most {most:,}.")
        if (present := int(network.initial @ network.holds_jobs)) > self.most_jobs:
            raise ValueError(
                f"The network starts with {present:,} jobs, and each of {n:,} replications has room to follow "
                f"{self.most_jobs:,}. Use fewer replications, or lower `initial`."
            )
        # The padding keeps two threads from writing to one cache line.
        totals = np.zeros((4, n, histograms + 16), np.int64)[:, :, :histograms]
        self.tally = Tally(np.zeros((n, bins, histograms), np.int64), *totals)
        self._jobs = [
            Jobs(
                routes=self.routes,
                lines=make_lines(2 * network.num_queues + len(self.routes.takes.row), places),
                tally=Tally(*(array[row] for array in self.tally)),
                serving=scratch(network.num_activities),
                first=measured.start,
                last=measured.stop,
                key=draw_key(np.random.default_rng([seed, 1])),
                draws=scratch(1),
            )
            for row, seed in enumerate(seeds)
        ]
        self._packed = list(map(pack, self._jobs))
        for jobs in self._packed:
            following.start_over(jobs, network.initial.astype(np.int64))

    def serving(self, row: int) -> Array:
        """The (l,) servers at work in this replication, from which its journal must go on."""
        return self._jobs[row].serving

    def readers(self, journal: Journal) -> list[Callable[[], None]]:
        """For each replication, a function that makes the moves which the journal holds at the time."""
        packed = pack(journal)
        follow = bind(following.follow, self._packed[0], packed)

        def read(row: int) -> None:
            follow(self._packed[row], packed)
            if has_overflowed(self._jobs[row].lines):
                raise TooManyJobs

        return [partial(read, row) for row in range(len(self._jobs))]

    def start_over(self, row: int, x: Array) -> None:
        """Go on from the state x, into which a wrapper has put this replication."""
        following.count_unfinished(self._packed[row], 0)
        self.discarded += int(self.tally.unfinished[row, len(self.routes.origin) :].sum())
        following.start_over(self._packed[row], x)

    def has_unfinished(self, now: int) -> bool:
        """Tally the times that are to be counted and have not ended by `now`, and say whether there are any."""
        for jobs in self._packed:
            following.count_unfinished(jobs, now)
        self.is_done[:] = ~self.tally.unfinished.any(axis=1)
        return not self.is_done.all()


def make_routes(model: Model) -> Routes:
    network = model.network
    jobs, m = network.holds_jobs, network.num_queues
    only_jobs = sparse.diags_array(jobs, dtype=np.int64)
    takes, gives = only_jobs @ network.takes, only_jobs @ network.sparse_B.maximum(0)
    entries = jobs & ((network.mean_arrivals > 0) | (network.feeds @ (takes.sum(axis=0) == 0) > 0))
    order = np.argsort(network.is_held, kind="stable")
    takers = Sparse.of(takes.tocsc()[:, order].T)
    return Routes(
        holds_jobs=jobs.copy(),
        origin=m + np.cumsum(entries) * entries,
        takes=Sparse.of(takes),
        gives=Sparse.of(gives),
        takers=takers._replace(row=order[takers.row]),
        source=np.where(_serves_at_front(model, takes, gives), np.arange(m) @ takes, -1),
        destination=np.arange(1, m + 1) @ gives - 1,
        has_memory=np.array([not timing.memoryless for timing in network.service_timings]),
        is_dispatched=network.is_dispatched.copy(),
        slotted=network.events != "exclusive",
    )


def _serves_at_front(model: Model, takes: Matrix, gives: Matrix) -> Array:
    """Mark the activities that can have a `Routes.source`. The matrices are those of `Routes`."""
    network = model.network
    routed = np.zeros(network.num_activities)
    for j, shares in network.routing.items():  # a route to a queue of tokens counts as a second output
        routed[j] = max((1 if network.holds_jobs[i] else 2 for i in shares if i is not None), default=0)
    single = (network.most_servers == 1) & (network.largest_batches == 1)
    able = single & (takes.sum(axis=0) == 1) & (gives.sum(axis=0) + routed <= 1) & (model.law_name == "buffered")
    # No other job of the queue may be in service or abandon, and all the activities that take from it must be alike.
    contended = np.isin(np.arange(network.num_queues), model.law().claims.row)
    return able & (takes.T @ (contended | (network.abandonment > 0) | (takes @ ~able > 0)) == 0)


def check_law(model: Model) -> None:
    """Refuse a law under which a packet that reaches a queue need not be one that left another."""
    network, remedy = model.network, "so single jobs cannot be followed. Use law='buffered'."
    if model.law().relays:
        raise ValueError(
            f"Under law='constrained', a packet of this network can pass several activities in one slot, in no "
            f"particular order, {remedy}"
        )
    if model.law().overdraws and (network.feeds.count_nonzero() or network.takes.sum(axis=0).max() > 1):
        raise ValueError(
            f"Under law='reflected', an activity of this network can join or pass on packets that were never there, "
            f"{remedy}"
        )
