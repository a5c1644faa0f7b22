"""The chances of queue lengths that a run has hardly met, from a geometric tail fitted to those that it has."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from baselines.evaluation.trace import BLOCKS, Trace
from crw_gym import Network
from crw_gym.checks import Array

_SURE = 3  # standard errors by which an upper bound exceeds an estimate
_SPREAD = 2  # a block's excess varies about that many times its mean, as long excursions give the most samples
_OFTEN = 30  # blocks of time
_LEVELS = 40  # of a ray; they reach down to a chance of about 1e-15
_MOST_QUEUES = 32  # that get rays of their own
_NEVER = 1e-30


class Tail(NamedTuple):
    """P(value > threshold + k) = chance · (excess / (1 + excess))ᵏ: peaks over a threshold, in whole numbers."""

    threshold: int
    chance: float
    excess: float  # the mean of value − threshold − 1, where the value is above the threshold
    blocks: int  # in which it was above the threshold. They count as the independent observations
    limit: float = math.inf  # the value never exceeds it

    @classmethod
    def fit(cls, values: Array, controlled: bool) -> "Tail":
        """From (n, T) samples in the order of time.

        If the value is `controlled`, which means that only activities raise it, a maximum that was met often is taken
        for a limit that the agent keeps or the network implies.
        """
        share = min(max(0.01, 100 / values.size), 0.5)
        tail = cls._above(values, share)
        while (share := share / 10) * values.size >= 1:  # a rare burst shows only in the highest values
            higher = cls._above(values, share)
            if higher.chance and higher.excess > tail.upper_excess * (1 + _SURE / math.sqrt(higher.blocks)):
                tail = higher
        top = int(values.max())
        return tail._replace(limit=top) if controlled and _blocks(values == top) >= _OFTEN else tail

    @classmethod
    def _above(cls, values: Array, share: float) -> "Tail":
        threshold = int(np.quantile(values, 1 - share, method="lower"))
        above = values > threshold
        if not above.any():
            return cls(threshold, 0.0, 0.0, _blocks(values == threshold))
        return cls(threshold, float(above.mean()), float(values[above].mean()) - threshold - 1, _blocks(above))

    @property
    def upper_excess(self) -> float:
        return self.excess * (1 + _SURE * _SPREAD / math.sqrt(self.blocks)) + _SURE / self.blocks

    def estimate(self, level: int) -> float:
        """The chance of at least that level."""
        return self._extrapolate(level, self.chance, self.excess)

    def bound(self, level: int) -> float:
        """An upper bound on it. If no sample was above the threshold, `blocks` are those that reached it."""
        chance = self.chance * (1 + _SURE / math.sqrt(self.blocks)) or _SURE / self.blocks
        return self._extrapolate(level, min(chance, 1), self.upper_excess)

    def _extrapolate(self, level: int, chance: float, excess: float) -> float:
        if level <= self.threshold:
            return 1.0
        chance *= (excess / (1 + excess)) ** (level - self.threshold - 1)
        return chance if chance > _NEVER and level <= self.limit else 0.0


def _blocks(met: Array) -> int:
    """In how many blocks of time an event was met, from (n, T) booleans."""
    starts = np.unique(met.shape[1] * np.arange(BLOCKS) // BLOCKS)
    return int(np.logical_or.reduceat(met, starts, axis=1).sum())


class Ray(NamedTuple):
    """Ever rarer states, along which one queue or the backlog moves from its median into a tail."""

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
        """The other queues stay at their means over the highest samples, or for the backlog grow in proportion."""
        capacity, lower = self.network.capacity, values.min() < 0
        most = 0 if lower else capacity.sum() if queue is None else capacity[queue]
        beyond = tail.threshold + math.ceil(0.75 * (1 + tail.upper_excess)) * np.arange(1, _LEVELS + 1)
        beyond = np.unique(np.minimum(beyond, min(most, tail.limit)).astype(np.int64))
        levels = [
            min(int(np.median(values)), tail.threshold),
            tail.threshold,
            *beyond[beyond > tail.threshold].tolist(),
        ]
        typical = self.lengths[values >= min(tail.threshold + 1, values.max())].mean(axis=0)
        if queue is None:  # rounding the running sums keeps the total exact
            sums = np.outer(levels, np.cumsum(typical) / (typical.sum() or 1)).round()
            states = np.minimum(np.diff(sums, axis=1, prepend=0), capacity)
        else:
            states = np.tile(typical.round(), (len(levels), 1))
            states[:, queue] = np.abs(levels)
        return Ray(name, tail, levels, states.astype(np.int64), 4 * (1 + tail.excess) ** 2 / min(moves, 1))
