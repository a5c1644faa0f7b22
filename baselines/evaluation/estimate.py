"""The estimate of the cost from one round of `steady_state`, its confidence interval, and the pooling of rounds."""

import contextlib
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from baselines.evaluation.rare_costs import Risk, allowances
from baselines.evaluation.replications import half_width
from baselines.evaluation.throughput import Rates
from baselines.evaluation.trace import BLOCKS, Trace
from baselines.evaluation.value_function import Regression
from baselines.infrastructure.parallel import one_blas_thread
from crw_gym import Network
from crw_gym.checks import Array
from crw_gym.env.model import Model

# Intervals are widened by this factor against selection bias: stopping at a narrow interval, and keeping the narrowest
# of several, both favour intervals that are too narrow by chance.
WIDENING = 1.15


class Estimate(NamedTuple):
    """The averages of n replications over one round, or over several pooled rounds."""

    length: int  # slots per replication
    plain: Array  # (n, 1 + m) per replication, the time average of the cost and then of each queue's length
    best: Array  # (n, 1 + m) the control-variate estimates in the columns where they vary less, else `plain`
    rates: Rates
    memory: float  # how strongly the blocks of time are correlated; see `Verdict.memory`
    counts: Array  # (n, K) the counts of events; see `Trace.counts`
    stride: float = 0  # the slots between the samples from which `best` has its cost, or 0 if it is the plain one
    risks: Sequence[Risk] = ()

    @classmethod
    def of(cls, trace: Trace, network: Network, memory: float) -> "Estimate":
        """Returns the plain time averages of a trace, without control variates."""
        plain = np.column_stack([trace.total, trace.queue_areas]) / trace.slots
        return cls(trace.slots, plain, plain, Rates.of(trace, network), memory, trace.counts)

    def with_control_variates(self, regression: Regression) -> "Estimate | None":
        """Returns the estimate with the control variates of a regression on the same slots, or None if it is biased."""
        sampling_errors = regression.sampled_averages()[:, 0] - self.plain[:, 0]
        if abs(sampling_errors.mean()) > half_width(sampling_errors, 0.9999):  # the samples fell in step with a period
            return None
        corrected = regression.cross_validate()[2]
        better = corrected.var(axis=0) < self.plain.var(axis=0)
        stride = self.length / regression.samples if better[0] else 0
        return self._replace(best=np.where(better, corrected, self.plain), stride=stride)

    def allowances(self, stride: float) -> dict[str, float]:
        """Returns the half-width that each rare cost adds to the interval; see `Risk.allowance`."""
        return allowances(self.risks, len(self.plain) * self.length, stride)

    @property
    def plain_ci95(self) -> float:
        """The half-width of the 95% interval for the cost without control variates."""
        return math.hypot(WIDENING * half_width(self.plain[:, 0]), *self.allowances(0).values())

    @property
    def ci95(self) -> float:
        """The half-width of the 95% interval for the cost in `best`.

        The variance that a good control variate leaves comes from the longest excursions, which few replications have
        and a short run may lack. Student's interval alone then covers the cost in only two runs of three. So it is
        widened for those excursions, for the choice among fits, and for the initial bias that remains.
        scripts/benchmark_variance.py checks the coverage.
        """
        costs, plain = self.best[:, 0], half_width(self.plain[:, 0])
        if np.array_equal(costs, self.plain[:, 0]):
            return self.plain_ci95
        n, squares = len(costs), (costs - costs.mean()) ** 2
        # Satterthwaite's degrees of freedom: if a few replications hold the variance, it is known only as from so few.
        freedom = min(2 * n * squares.mean() ** 2 / squares.var(), n - 1) if squares.var() else n - 1
        seen = float(special.stdtrit(freedom, 0.975)) * math.sqrt(squares.sum() / (n - 1) / n)
        # The fit may be exact on every state that was met. Those never met have a chance of about one in the number of
        # independent observations, which goes as the square of a plain interval.
        backlogs = self.plain[:, 1:].sum(axis=1)
        unseen = 0.1 * plain * half_width(backlogs) / (backlogs.mean() or 1)
        return math.hypot(seen * (WIDENING**2 + (4 * self.memory) ** 2), unseen, *self.allowances(self.stride).values())


class SettledRounds:
    """The consecutive settled rounds that count. Those that share a regression are one entry of `rounds`."""

    def __init__(self) -> None:
        self.rounds: list[Estimate] = []
        self._regression: Regression | None = None  # that of the last entry

    def add(self, latest: Estimate) -> None:
        """Adds a round without control variates."""
        self.rounds, self._regression = [*self.rounds, latest], None

    def add_fitted(self, latest: Estimate, trace: Trace, model: Model, terms: int, seed: int, deadline: float) -> None:
        """Adds a round with control variates, or without if they are invalid or too late.

        A value function of about `terms` terms is fitted to the trace's sampled states. If the last one was as large,
        its regression goes on, so that the earlier rounds gain from the better fit too. `deadline` is a time of
        `time.monotonic`.
        """
        if trace.interrupted or trace.states.shape[1] < BLOCKS or time.monotonic() > deadline:
            self.add(latest)
            return
        corrected = None
        with one_blas_thread(), contextlib.suppress(TimeoutError):
            if (regression := self._regression) and regression.is_enough_for(terms):
                earlier, covered = self.rounds[:-1], _pool([self.rounds[-1], latest], ())
            else:
                regression = Regression(model, trace.states, trace.controls, terms, seed, averages_only=True)
                earlier, covered = self.rounds, latest
            regression.add(trace.states, trace.controls, trace.slots, deadline)
            corrected = covered.with_control_variates(regression)
        if corrected is None:
            self.add(latest)
        else:
            self.rounds, self._regression = [*earlier, corrected], regression

    def best(self, risks: Sequence[Risk]) -> Estimate:
        """Returns the narrowest estimate among those of the last 1, 2, ... entries, and the plain average of all."""
        pools = [_pool(self.rounds[first:], risks) for first in range(len(self.rounds))]
        return min([*pools, pools[0]._replace(best=pools[0].plain, stride=0)], key=lambda estimate: estimate.ci95)


def _pool(rounds: Sequence[Estimate], risks: Sequence[Risk]) -> Estimate:
    """Averages the rounds, weighted by their lengths, and adds up their counts."""
    lengths, *averaged, counts, strides, _ = zip(*rounds, strict=True)
    plain, best, rates, memory, stride = (np.average(v, axis=0, weights=lengths) for v in (*averaged, strides))
    total = np.sum(counts, axis=0)
    return Estimate(sum(lengths), plain, best, Rates(*rates.tolist()), float(memory), total, float(stride), risks)
