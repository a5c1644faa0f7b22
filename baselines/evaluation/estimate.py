"""From the trace of a round to an estimate of the cost, with an interval that holds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from baselines.evaluation.rare_costs import Risk, allowances
from baselines.evaluation.replications import half_width
from baselines.evaluation.throughput import Rates
from baselines.evaluation.trace import BLOCKS, Trace
from baselines.evaluation.value_function import controlled_averages
from crw_gym import Network
from crw_gym.checks import Array
from crw_gym.env.model import Model

CHOICE = 1.15  # to stop at a narrow interval, and to keep the narrowest of several, favours those that are too narrow


class Estimate(NamedTuple):
    """`plain` and `best` are (n, 1 + m): per replication, the average cost and then the average queue lengths."""

    length: int  # slots per replication
    plain: Array
    best: Array  # controlled, where that varies less
    rates: Rates
    memory: float  # as in `Verdict`
    counts: Array  # (n, K) as in `Trace`
    stride: float = 0  # the slots between the samples from which `best` has its cost, or 0 if it is the plain one
    risks: Sequence[Risk] = ()

    @classmethod
    def of(cls, trace: Trace, network: Network, memory: float) -> "Estimate":
        """Without control variates."""
        plain = np.column_stack([trace.total, trace.queue_areas]) / trace.slots
        return cls(trace.slots, plain, plain, Rates.of(trace, network), memory, trace.counts)

    def controlled(self, trace: Trace, model: Model, terms: int, seed: int, deadline: float) -> "Estimate":
        """With control variates from the trace's samples, if they are valid, help, and are ready by the deadline."""
        if trace.interrupted or trace.states.shape[1] < BLOCKS:
            return self
        try:
            sampled, controlled = controlled_averages(model, trace.states, trace.controls, terms, seed, deadline)
        except TimeoutError:
            return self
        missed = sampled[:, 0] - self.plain[:, 0]
        if abs(missed.mean()) > half_width(missed, 0.9999):  # the samples fell in step with some period
            return self
        better = controlled.var(axis=0) < self.plain.var(axis=0)
        stride = trace.slots / trace.states.shape[1] if better[0] else 0
        return self._replace(best=np.where(better, controlled, self.plain), stride=stride)

    def allowances(self, stride: float) -> dict[str, float]:
        """For each rare cost, what the interval needs beyond that of the replications."""
        return allowances(self.risks, len(self.plain) * self.length, stride)

    @property
    def plain_ci95(self) -> float:
        return math.hypot(CHOICE * half_width(self.plain[:, 0]), *self.allowances(0).values())

    @property
    def ci95(self) -> float:
        """The half-width of the interval for the cost.

        What a good control leaves comes from the longest excursions, which few replications have and a short run may
        lack. Student's interval alone then holds the cost in only two runs of three. So it is widened: for that,
        for the choice among fits, and for what is left of the start. scripts/benchmark_variance.py checks the result.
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
        return math.hypot(seen * (CHOICE**2 + (4 * self.memory) ** 2), unseen, *self.allowances(self.stride).values())


def combine(rounds: Sequence[Estimate], risks: Sequence[Risk]) -> Estimate:
    """The narrowest estimate that the last few rounds give together, with their controls or without."""
    pools = [_pool(rounds[first:], risks) for first in range(len(rounds))]
    return min([*pools, pools[0]._replace(best=pools[0].plain, stride=0)], key=lambda estimate: estimate.ci95)


def _pool(rounds: Sequence[Estimate], risks: Sequence[Risk]) -> Estimate:
    lengths, *averaged, counts, strides, _ = zip(*rounds, strict=True)
    plain, best, rates, memory, stride = (np.average(v, axis=0, weights=lengths) for v in (*averaged, strides))
    total = np.sum(counts, axis=0)
    return Estimate(sum(lengths), plain, best, Rates(*rates.tolist()), float(memory), total, float(stride), risks)
