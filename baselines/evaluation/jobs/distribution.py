"""The distribution of a wait or a sojourn, with confidence intervals, from the histograms of the replications.

Times are counted in slots. Under exclusive events the slots last independent exponential times, which nothing in the
network or the agent depends on. A time of k slots therefore has an Erlang distribution with k stages, and the estimates
mix those distributions. That is exact, and has less variance than sampling the length of each slot.
"""

import bisect
import math
import numbers
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from baselines.evaluation.jobs.tally import Tally, bin_edges
from baselines.evaluation.replications import half_width, with_interval
from baselines.infrastructure.console import fit
from crw_gym import Network, checks
from crw_gym.checks import Array, show

_FEWEST_BEYOND = 5  # with fewer jobs than this on one side of a quantile, its interval is unbounded


class Estimate(NamedTuple):
    """An estimate, which unpacks as `value, ci95`.

    Attributes:
        value: The estimate. It is NaN if no job was timed.
        ci95: The half-width of its 95% confidence interval. It is NaN for a single replication.
    """

    value: float
    ci95: float

    def __str__(self) -> str:
        if math.isinf(self.ci95):
            return fit(f"{self.value:.4g} ± inf")
        return fit(with_interval(self.value, self.ci95))


_UNDEFINED, _UNBOUNDED = Estimate(math.nan, math.nan), Estimate(math.inf, math.nan)


class TimeDistribution:
    """The distribution of a wait or a sojourn, in the network's unit of time. `job_times` makes these.

    Attributes:
        count: The jobs whose time was measured, in all replications together.
        lost: The jobs that were blocked, were turned away or abandoned before this time ended.
        unfinished: The jobs that were still there when the run ended. They count as longer than any time.
    """

    def __init__(self, tally: Tally, histograms: slice, network: Network) -> None:
        counts, excess, self._lost, self._unfinished, ages = (array[..., histograms].sum(axis=-1) for array in tally)
        used, edges = np.flatnonzero(counts.any(axis=0)), bin_edges(counts.shape[1])
        self._counts, self._shortest, self._longest = counts[:, used], edges[used], edges[used + 1] - 1
        self._sums = self._counts @ self._shortest + excess + ages
        self._sizes = counts.sum(axis=1) + self._unfinished  # the jobs of each replication that were not lost
        self._rate, self._slotted = network.event_rate, network.events != "exclusive"
        self.count, self.lost, self.unfinished = int(counts.sum()), int(self._lost.sum()), int(self._unfinished.sum())

    @property
    def mean(self) -> Estimate:
        """The mean time of the jobs that were not lost. If some are `unfinished`, it is a lower bound ± infinity."""
        mean = _ratio(self._sums / self._rate, self._sizes)
        return mean._replace(ci95=math.inf) if self.unfinished else mean

    @property
    def lost_share(self) -> Estimate:
        """The share of all jobs that were lost."""
        return _ratio(self._lost, self._sizes + self._lost)

    def within(self, t: float) -> Estimate:
        """The share of all jobs whose time is at most t, which is known as the service level. Lost jobs miss it.

        Args:
            t: A time of at least 0. With 0, it is the share that did not wait at all.

        Returns:
            The share, from 0 to 1, and the half-width of its 95% confidence interval.

        Raises:
            ValueError: If t is negative or not a number.
        """
        in_time = self._counts @ (1 - self._shares_beyond(checked_time("t", t)))
        return _ratio(in_time, self._sizes + self._lost)

    def quantile(self, p: float) -> Estimate:
        """The least time that a share p of the jobs do not exceed, among those that were not lost.

        Args:
            p: A share strictly between 0 and 1, such as 0.99 for the 99th percentile.

        Returns:
            The time and the half-width of its 95% confidence interval, which is infinite if fewer than five jobs lie
                on one side of it.

        Raises:
            ValueError: If p is outside (0, 1).
        """
        if isinstance(p, bool) or not isinstance(p, numbers.Real) or not 0 < float(p) < 1:
            raise ValueError(
                f"A quantile must lie strictly between 0 and 1, got {show(p)}. For the 99th percentile, write 0.99."
            )
        if not self._sizes.any():
            return _UNDEFINED
        tail = 1 - float(p)
        if math.isinf(value := self._time_with_tail(tail)):
            return _UNBOUNDED
        # Woodruff's method: find the interval of the tail at this time, and read its ends off the tail as a whole.
        error = max(self.tail(time).ci95 for time in (value, max(value - self._slotted, 0)))
        if math.isnan(error) or min(tail, 1 - tail) * self._sizes.sum() < _FEWEST_BEYOND:
            return Estimate(value, error if math.isnan(error) else math.inf)
        factor = math.exp(error / tail)  # on a logarithmic scale, where a small share is nearer to normal
        low, high = self._time_with_tail(tail * factor), self._time_with_tail(tail / factor)
        return Estimate(value, max(value - low, high - value))

    def tail(self, t: float) -> Estimate:
        """The share of the jobs whose time is above t, among those that were not lost.

        Args:
            t: A time of at least 0.

        Returns:
            The share, from 0 to 1, and the half-width of its 95% confidence interval.

        Raises:
            ValueError: If t is negative or not a number.
        """
        return _ratio(self._counts @ self._shares_beyond(checked_time("t", t)) + self._unfinished, self._sizes)

    def __repr__(self) -> str:
        return f"<TimeDistribution of {self.count:,} jobs, mean {self.mean}>"

    def _shares_beyond(self, t: float) -> Array:
        """The probability that a time in each bin is above t."""
        if self._slotted:
            return np.clip((self._longest - np.floor(t)) / (self._longest - self._shortest + 1), 0, 1)
        stages = (self._shortest + self._longest) / 2
        return np.where(stages > 0, special.gammaincc(np.maximum(stages, 1), self._rate * t), 0)

    def _time_with_tail(self, tail: float) -> float:
        """The least time that at most this share of the jobs exceed."""
        counts, allowed = self._counts.sum(axis=0), tail * (1 + 1e-12) * self._sizes.sum() - self.unfinished

        def excess(t: float) -> float:
            return float(counts @ self._shares_beyond(t)) - allowed

        if allowed <= 0 or excess(0) <= 0:
            return math.inf if allowed <= 0 else 0.0
        high = (self._longest[-1] + 1) / self._rate
        while excess(high) > 0:
            high *= 2
        if self._slotted:
            return float(bisect.bisect_left(range(int(high) + 1), True, key=lambda t: excess(t) <= 0))
        return optimize.brentq(excess, 0, high, xtol=1e-12 / self._rate, rtol=1e-9)


def checked_time(name: str, value: object) -> float:
    """`value` as a float, if it is a time."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise ValueError(f"{name} must be a time of at least 0, in the network's unit, got {show(value)}.")
    return float(value)


def _ratio(totals: Array, sizes: Array) -> Estimate:
    """The average over all jobs, from each replication's total and its jobs, with the delta method's interval."""
    if not sizes.any():
        return _UNDEFINED
    value = float(totals.sum() / sizes.sum())
    return Estimate(value, half_width((totals - value * sizes) / sizes.mean()))


class _NoSuchQueue(KeyError, ValueError):
    """A missing key, which is bad input too. Its message is shown without the quotes that a `KeyError` adds."""

    __str__ = ValueError.__str__


class ByQueue(Mapping[str, TimeDistribution]):
    """Distributions by the name of a queue, or by its number. `lacking` says why a queue of the network has none."""

    def __init__(self, network: Network, distributions: dict[str, TimeDistribution], lacking: str) -> None:
        self._names, self._distributions, self._lacking = network.queue_names, distributions, lacking

    def __getitem__(self, queue: str | int) -> TimeDistribution:
        try:
            name = self._names[checks.position("queue", queue, self._names)]
        except ValueError as error:
            raise _NoSuchQueue(str(error)) from None
        if name not in self._distributions:
            raise _NoSuchQueue(f"The queue {name!r} {self._lacking}. There are times for {show(list(self))}.")
        return self._distributions[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._distributions)

    def __len__(self) -> int:
        return len(self._distributions)

    def __repr__(self) -> str:
        return repr(self._distributions)
