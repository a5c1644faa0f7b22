"""Samples whose distribution depends on the state, so that no alias table can hold it.

Each function takes its random numbers from one `stream` of `rng`, as `distributions.py` describes. If it is given an
`Enumeration`, it records its sample there, and the outcome may be forced.
"""

import math

import numpy as np

from crw_gym.jit import inline, subroutine
from crw_gym.law.distributions import Enumeration, enumerated_outcome, record_chance, substream, uniform


@inline
def bernoulli(enumeration: Enumeration | None, chance: float, rng: np.uint64, stream: int) -> int:
    """Sample 1 with probability `chance`, and otherwise 0."""
    outcome = 1 if uniform(rng, stream) < chance else 0
    if enumeration is not None:  # noqa: SIM102 (Numba removes a test for None only if it stands alone)
        if 0 < chance < 1:
            outcome = enumerated_outcome(enumeration, outcome, 2)
            record_chance(enumeration, chance if outcome else 1 - chance)
    return outcome


@inline
def uniform_integer(enumeration: Enumeration | None, n: int, rng: np.uint64, stream: int) -> int:
    """Sample uniformly from 0, ..., n - 1."""
    outcome = int(uniform(rng, stream) * n)
    if enumeration is not None:  # noqa: SIM102
        if n > 1:
            outcome = enumerated_outcome(enumeration, outcome, n)
            record_chance(enumeration, 1 / n)
    return outcome


@inline
def binomial(enumeration: Enumeration | None, n: int, chance: float, rng: np.uint64, stream: int) -> int:
    """Sample the number of successes in n trials of probability `chance`, in a time that does not grow with n."""
    if n <= 1 or not 0 < chance < 1:
        return n * bernoulli(enumeration, chance, rng, stream) if n > 0 else 0
    count = _sample_binomial(n, chance if chance <= 0.5 else 1 - chance, substream(rng, stream))
    count = count if chance <= 0.5 else n - count
    if enumeration is not None:  # counts beyond ten standard deviations, with probability below 1e-20, are left out
        reach = 10 * math.sqrt(n * chance * (1 - chance)) + 20
        low, high = max(int(n * chance - reach), 0), min(int(n * chance + reach), n)
        count = low + enumerated_outcome(enumeration, count - low, high - low + 1)
        record_chance(enumeration, math.exp(_log_binomial_chance(n, chance, count)))
    return count


@subroutine
def _log_binomial_chance(n: int, p: float, k: int) -> float:
    """The logarithm of the probability of k successes in n trials of probability p."""
    ways = math.lgamma(n + 1.0) - math.lgamma(k + 1.0) - math.lgamma(n - k + 1.0)
    return ways + k * math.log(p) + (n - k) * math.log1p(-p)


@subroutine
def _sample_binomial(n: int, p: float, rng: np.uint64) -> int:
    """Sample a binomial count, for p <= 1/2.

    A mean below 10 is sampled by inversion, and a larger one by transformed rejection with squeeze. That is algorithm
    BTRS of Hörmann, "The generation of binomial random variates" (1993), which is also the source of the constants.
    """
    if n * p < 10:
        count, chance, left = 0, math.exp(n * math.log1p(-p)), uniform(rng, 0)
        while left >= chance > 0:
            left -= chance
            count += 1
            chance *= (n - count + 1) / count * p / (1 - p)
        return min(count, n)
    spread = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    stream = 0
    while True:
        u, v = uniform(rng, stream) - 0.5, uniform(rng, stream + 1)
        stream += 2
        edge = 0.5 - abs(u)
        spot = (2 * a / edge + b) * u + n * p + 0.5
        if 0 <= spot < n + 1:
            if edge >= 0.07 and v <= 0.92 - 4.2 / b:
                return int(spot)
            height = v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)
            if math.log(height) <= _log_binomial_chance(n, p, int(spot)) - _log_binomial_chance(n, p, int((n + 1) * p)):
                return int(spot)
