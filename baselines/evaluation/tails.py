"""The probabilities of queue lengths that a run has hardly met, from geometric tails fitted to those that it has.

`rare_costs.py` uses them to bound the rates of losses and penalties that never occurred.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from baselines.evaluation.trace import BLOCKS, Trace
from crw_gym import Network
from crw_gym.checks import Array

_STANDARD_ERRORS = 3  # standard errors by which an upper bound exceeds an estimate
_SPREAD = 2  # a block's excess varies about that many times its mean, as long excursions give the most samples
_OFTEN = 30  # a maximum that was met in this many blocks of time is taken for a limit
_LEVELS = 40  # the levels of a ray, which reach down to a probability of about 1e-15
_MOST_QUEUES = 32  # only this many queues, the longest, get rays of their own
_NEVER = 1e-30  # a smaller probability counts as zero


class Tail(NamedTuple):
    """A peaks-over-threshold model in whole numbers: P(value > threshold + k) = chance · (excess / (1 + excess))ᵏ."""

    threshold: int
    chance: float
    excess: float  # the mean of value − threshold − 1, where the value is above the threshold
    blocks: int  # the blocks of time with a value above the threshold, which count as the independent observations
    limit: float = math.inf  # a level that the value never exceeds

    @classmethod
    def fit(cls, values: Array, controlled: bool) -> "Tail":
        """Fits the tail of (n, T) samples, which are n replications in the order of time.

        `controlled` means that only activities raise the value. A maximum that was met often is then taken for a limit
        that the agent keeps or the network implies.
        """
        share = min(max(0.01, 100 / values.size), 0.5)
        tail = cls._above(values, share)
        while (share := share / 10) * values.size >= 1:  # a rare burst shows only in the highest values
            higher = cls._above(values, share)
            if higher.chance and higher.excess > tail.upper_excess * (1 + _STANDARD_ERRORS / math.sqrt(higher.blocks)):
                tail = higher
        top = int(values.max())
        return tail._replace(limit=top) if controlled and _blocks(values == top) >= _OFTEN else tail

    @classmethod
    def _above(cls, values: Array, share: float) -> "Tail":
        """Fits the tail to the highest `share` of the values."""
        threshold = int(np.quantile(values, 1 - share, method="lower"))
        above = values > threshold
        if not above.any():
            return cls(threshold, 0.0, 0.0, _blocks(values == threshold))
        return cls(threshold, float(above.mean()), float(values[above].mean()) - threshold - 1, _blocks(above))

    @property
    def upper_excess(self) -> float:
        """An upper confidence bound on `excess`."""
        return self.excess * (1 + _STANDARD_ERRORS * _SPREAD / math.sqrt(self.blocks)) + _STANDARD_ERRORS / self.blocks

    def estimate(self, level: int) -> float:
        """Returns the estimated probability that the value is at least `level`."""
        return self._extrapolate(level, self.chance, self.excess)

    def bound(self, level: int) -> float:
        """Returns an upper confidence bound on the probability that the value is at least `level`.

        If no sample was above the threshold, `blocks` counts the blocks that reached it.
        """
        chance = self.chance * (1 + _STANDARD_ERRORS / math.sqrt(self.blocks)) or _STANDARD_ERRORS / self.blocks
        return self._extrapolate(level, min(chance, 1), self.upper_excess)

    def _extrapolate(self, level: int, chance: float, excess: float) -> float:
        if level <= self.threshold:
            return 1.0
        chance *= (excess / (1 + excess)) ** (level - self.threshold - 1)
        return chance if chance > _NEVER and level <= self.limit else 0.0


def _blocks(met: Array) -> int:
    """Counts the blocks of time in which an event occurred, from (n, T) booleans."""
    starts = np.unique(met.shape[1] * np.arange(BLOCKS) // BLOCKS)
    return int(np.logical_or.reduceat(met, starts, axis=1).sum())


class Ray(NamedTuple):
    """A sequence of ever rarer states, along which one queue or the backlog moves from its median into a tail."""

    name: str
    tail: Tail
    levels: list[int]  # the median, the tail's threshold, and then those beyond. They are negated in a lower tail
    states: Array  # (levels, m)
    visit: float  # the slots that an excursion spends beyond a level, times a factor for their variance


class Tails:
    """The tails of one trace, each fitted when it is first needed."""

    def __init__(self, trace: Trace, network: Network) -> None:
        sampled = trace.states.shape[1] > trace.snapshots.shape[1]
        self.network, self._fitted = network, dict[int, Tail]()
        self.lengths = trace.states[..., : network.num_queues] if sampled else trace.snapshots

    def of_queue(self, i: int) -> Tail:
        if i not in self._fitted:
            controlled = not self.network.mean_arrivals[i]
            self._fitted[i] = Tail.fit(self.lengths[..., i].astype(np.int64), controlled)
        return self._fitted[i]

    @cached_property
    def rays(self) -> list[Ray]:
        """The rays towards a long and a short length of each queue, and towards a large backlog."""
        return [ray for ray in self._rays() if len(ray.levels) > 2]

    def _rays(self) -> Iterator[Ray]:
        network, lengths = self.network, self.lengths
        drains = network.takes.multiply(network.mean_completions).max(axis=1).toarray().ravel()
        moves = np.maximum(drains, network.mean_arrivals)
        moves = np.where(moves > 0, moves, 1)
        for i in np.argsort(-lengths.mean(axis=(0, 1)), kind="stable")[:_MOST_QUEUES].tolist():
            name, values = repr(network.queue_names[i]), lengths[..., i].astype(np.int64)
            yield self._ray(f"a long queue {name}", self.of_queue(i), values, i, moves[i])
            if np.median(values) > 0:
                yield self._ray(f"a short queue {name}", Tail.fit(-values, True), -values, i, moves[i])
        if network.num_queues > 1:
            backlogs = lengths.sum(axis=2, dtype=np.int64)
            tail = Tail.fit(backlogs, not network.mean_arrivals.any())
            yield self._ray("a large backlog", tail, backlogs, None, moves.mean())

    def _ray(self, name: str, tail: Tail, values: Array, queue: int | None, moves: float) -> Ray:
        """Makes the ray of one queue, or of the backlog if `queue` is None, which moves by `moves` packets per slot.

        `values` has its (n, T) samples, negated for a lower tail. Along a queue's ray, the other queues stay at their
        means over the highest samples. Along that of the backlog, all grow in proportion.
        """
        capacity, lower = self.network.capacity, values.min() < 0
        most = 0 if lower else capacity.sum() if queue is None else capacity[queue]
        beyond = tail.threshold + math.ceil(0.75 * (1 + tail.upper_excess)) * np.arange(1, _LEVELS + 1)
        beyond = np.unique(np.minimum(beyond, min(most, tail.limit)).astype(np.int64))
        median = min(int(np.median(values)), tail.threshold)
        levels = [median, tail.threshold, *beyond[beyond > tail.threshold].tolist()]
        typical = self.lengths[values >= min(tail.threshold + 1, values.max())].mean(axis=0)
        if queue is None:  # rounding the running sums keeps the total exact
            sums = np.outer(levels, np.cumsum(typical) / (typical.sum() or 1)).round()
            states = np.minimum(np.diff(sums, axis=1, prepend=0), capacity)
        else:
            states = np.tile(typical.round(), (len(levels), 1))
            states[:, queue] = np.abs(levels)
        return Ray(name, tail, levels, states.astype(np.int64), 4 * (1 + tail.excess) ** 2 / min(moves, 1))
