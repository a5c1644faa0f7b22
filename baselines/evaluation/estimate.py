"""From the trace of a round to an estimate of the cost, with an interval that holds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from baselines.evaluation.replications import half_width
from baselines.evaluation.trace import BLOCKS, Trace
from baselines.evaluation.value_function import controlled_averages
from crw_gym.checks import Array
from crw_gym.env.model import Model

CHOICE = 1.15  # to stop at a narrow interval, and to keep the narrowest of several, favours those that are too narrow


class Estimate(NamedTuple):
    """The arrays are (n, 1 + m): per replication, the average cost and then the average queue lengths."""

    length: int  # slots per replication
    plain: Array
    best: Array  # controlled, where that varies less
    throughput: float
    loss_rate: float
    memory: float  # as in `Verdict`

    @classmethod
    def of(cls, trace: Trace, memory: float) -> "Estimate":
        """Without control variates."""
        plain = np.column_stack([trace.total, trace.queue_areas]) / trace.slots
        throughput, loss_rate = (float(count.mean()) / trace.slots for count in (trace.served, trace.lost))
        return cls(trace.slots, plain, plain, throughput, loss_rate, memory)

    def controlled(self, trace: Trace, model: Model, terms: int, seed: int) -> "Estimate":
        """With control variates from the trace's samples, if they are valid and help."""
        if trace.interrupted or trace.states.shape[1] < BLOCKS:
            return self
        sampled, controlled = controlled_averages(model, trace.states, trace.controls, terms, seed)
        missed = sampled[:, 0] - self.plain[:, 0]
        if abs(missed.mean()) > half_width(missed, 0.9999):  # the samples fell in step with some period
            return self
        better = controlled.var(axis=0) < self.plain.var(axis=0)
        return self._replace(best=np.where(better, controlled, self.plain))

    @property
    def plain_ci95(self) -> float:
        return CHOICE * half_width(self.plain[:, 0])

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
        return math.hypot(seen * (CHOICE**2 + (4 * self.memory) ** 2), unseen)


def combine(rounds: Sequence[Estimate]) -> Estimate:
    """The narrowest estimate that the last few rounds give together, with their controls or without."""
    pools = [_pool(rounds[first:]) for first in range(len(rounds))]
    return min([*pools, pools[0]._replace(best=pools[0].plain)], key=lambda estimate: estimate.ci95)


def _pool(rounds: Sequence[Estimate]) -> Estimate:
    lengths, *others = zip(*rounds, strict=True)
    plain, best, throughput, loss_rate, memory = (np.average(values, axis=0, weights=lengths) for values in others)
    return Estimate(sum(lengths), plain, best, float(throughput), float(loss_rate), float(memory))
