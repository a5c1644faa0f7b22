"""Random numbers that depend on the seed and the slot alone, and discrete distributions to sample with them.

The generator is counter-based. An episode has a key, and stream d of slot t is output `t * 65537 + d` of the SplitMix64
sequence that starts at that key. Each source of randomness in a network has a stream of its own. So a sample can be
skipped without shifting any other, and two policies that run from the same seed meet common random numbers. An `rng`
here is a position in that sequence: a plain integer, which sampling does not change.

Distributions that do not depend on the state are numbered, and stored as alias tables. `sampling.py` has the others.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Index, Scratch, inline, short_range, signed, subroutine

_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's increment from one output to the next
_SLOT = np.uint64(0x9E3779B97F4A7C15 * 65537 % 2**64)  # the increment from one slot to the next
_GUIDE_BITS = 16  # a guide table has at most 2**16 intervals


def draw_key(generator: np.random.Generator) -> int:
    """Draw the key of a new episode. It has 63 bits, so that it fits in an int64."""
    return int(generator.bit_generator.random_raw()) >> 1


def key_of(seed: int) -> int:
    """The key of the episode that `reset(seed=seed)` starts."""
    return draw_key(np.random.default_rng(seed))


@inline
def slot_rng(key: int, slot: int) -> np.uint64:
    """The position in the episode's sequence at which the streams of this slot begin."""
    return np.uint64(key) + np.uint64(slot) * _SLOT


@inline
def substream(rng: np.uint64, stream: int) -> np.uint64:
    """The 64 random bits of this stream, by SplitMix64's mixing function.

    A source that needs many numbers in one slot uses the result as an `rng` with streams of its own.
    """
    z = rng + np.uint64(stream) * _GAMMA
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def uniform(rng: np.uint64, stream: int) -> float:
    """The stream's uniform number in [0, 1), from its top 53 bits."""
    return float(signed(substream(rng, stream) >> np.uint64(11))) * 2.0**-53


NUM_SAMPLES, END_FORCED, FIRST_FORCED = range(3)  # the entries of `Enumeration.status`


class Enumeration(NamedTuple):
    """A record of the samples that one slot takes, in their order, which can also force their outcomes.

    `outcomes.py` finds the transition probabilities by running the law once for each combination of forced outcomes. A
    simulation has None in place of this tuple, and none of its code is compiled.
    """

    status: Scratch  # (3,) the NUM_SAMPLES so far. Those in range(FIRST_FORCED, END_FORCED) are forced.
    outcome: Scratch  # for each sample, the index of its outcome: read if it is forced, and otherwise written
    sizes: Scratch  # for each sample, the number of possible outcomes
    chance: Scratch  # for each sample, the probability of the outcome that it had


class AliasTables(NamedTuple):
    """All the discrete distributions of a network, laid end to end for Walker's alias method.

    The method samples in constant time. It picks an outcome uniformly, keeps it with probability `keep`, and otherwise
    takes its alias.
    """

    start: Array  # (tables + 1,) table d has the outcomes in range(start[d], start[d + 1])
    value: Array  # (outcomes,) the value of the random variable
    chance: Array  # (outcomes,) its probability
    hazard: Array  # (outcomes,) its probability, given that the outcome is none of the earlier ones
    keep: Array  # (outcomes,) the probability of keeping the outcome once it is picked
    alias: Array  # (2 * outcomes,) for each outcome, its alias and then itself, as indices within the table
    uncertain: Array  # the tables with more than one outcome
    enumeration: Enumeration | None = None


def make_alias_tables(distributions: Sequence[Mapping[int, float]]) -> AliasTables:
    """Build one alias table for each distribution, which is given as `{value: probability}`."""
    sizes = [len(chances) for chances in distributions]
    rows = [list(chances.values()) for chances in distributions]
    entries = [entry for row in rows for entry in _alias_table(row)]
    hazards = [p / tail for row in rows for p, tail in zip(row, [*accumulate(row[::-1])][::-1], strict=True)]
    return AliasTables(
        start=np.cumsum([0, *sizes], dtype=Index),
        value=np.array([value for chances in distributions for value in chances], np.int64),
        chance=np.concatenate(rows),
        hazard=np.array(hazards),
        keep=np.array([keep for keep, *_ in entries], np.float64),
        alias=np.array([outcome for _, *pair in entries for outcome in pair], Index),
        uncertain=np.flatnonzero(np.array(sizes) > 1).astype(Index),
    )


def _alias_table(chances: list[float]) -> list[tuple[float, int, int]]:
    """For each outcome: the probability of keeping it, its alias, and its own index (Vose's construction).

    The probabilities are scaled to a mean height of 1. Each outcome below 1 is then topped up from one above 1, which
    becomes its alias.
    """
    scale = len(chances) / math.fsum(chances)
    height = [chance * scale for chance in chances]
    table = [(1.0, outcome, outcome) for outcome in range(len(chances))]
    low = [outcome for outcome, h in enumerate(height) if h < 1]
    high = [outcome for outcome, h in enumerate(height) if h >= 1]
    while low and high:
        outcome, donor = low.pop(), high.pop()
        table[outcome] = (height[outcome], donor, outcome)
        height[donor] -= 1 - height[outcome]
        (low if height[donor] < 1 else high).append(donor)
    return table


def poisson(rate: float) -> dict[int, float]:
    """The Poisson distribution, without the counts that are too rare for 53 random bits to reach."""
    if rate == 0:
        return {0: 1.0}
    counts = range(int(rate + 10 * math.sqrt(rate)) + 30)
    chances = {k: math.exp(k * math.log(rate) - rate - math.lgamma(k + 1)) for k in counts}
    return {k: chance for k, chance in chances.items() if chance > 2.0**-56}


@inline
def enumerated_outcome(enumeration: Enumeration, sampled: int, size: int) -> int:
    """Record one more sample, with `size` possible outcomes, and return its forced outcome or else `sampled`.

    The caller must then pass the probability of that outcome to `record_chance`.
    """
    k = enumeration.status[NUM_SAMPLES]
    enumeration.status[NUM_SAMPLES] = k + 1
    if not enumeration.status[FIRST_FORCED] <= k < enumeration.status[END_FORCED]:
        enumeration.outcome[k] = sampled
    enumeration.sizes[k] = size
    return enumeration.outcome[k]


@inline
def record_chance(enumeration: Enumeration, chance: float) -> None:
    """Record the probability of the outcome that `enumerated_outcome` has just returned."""
    enumeration.chance[enumeration.status[NUM_SAMPLES] - 1] = chance


@inline
def _num_outcomes(tables: AliasTables, table: int) -> int:
    return signed(tables.start[Index(table + 1)]) - signed(tables.start[Index(table)])


@inline
def _alias_lookup(tables: AliasTables, first: int, size: int, u: float) -> int:
    """The outcome that the uniform number u selects, in the table whose `size` outcomes begin at `first`.

    The whole part of u * size picks an outcome, and the fractional part decides between it and its alias.
    """
    spot = u * size
    outcome = signed(spot)
    kept = spot - np.floor(spot) < tables.keep[Index(first + outcome)]
    # The choice is made by an index, because LLVM would turn an `if` into a jump, which is often mispredicted.
    return signed(tables.alias[Index(2 * (first + outcome) + kept)])


@inline
def sample(tables: AliasTables, enumeration: Enumeration | None, table: int, rng: np.uint64, stream: int) -> int:
    """Sample a value from the distribution `table`, with the random number of `stream`.

    `enumeration` is `tables.enumeration`, or None for a sample that is not to be recorded. It is an argument of its own
    so that Numba leaves out its branch when it is None.
    """
    first, size, outcome = signed(tables.start[Index(table)]), _num_outcomes(tables, table), 0
    if size > 1:
        outcome = _alias_lookup(tables, first, size, uniform(rng, stream))
        if enumeration is not None:
            outcome = enumerated_outcome(enumeration, outcome, size)
            record_chance(enumeration, tables.chance[first + outcome])
    return tables.value[Index(first + outcome)]


@inline
def joint_outcome(tables: AliasTables, rng: np.uint64) -> int:
    """The outcomes of all tables in this slot, each on its own stream, as one number below `count_outcomes`.

    Without extensions, this number, the state and the control determine the next state, so it can key a cache.
    """
    number = 0
    for k in short_range(0, len(tables.uncertain)):
        table = tables.uncertain[k]
        size = _num_outcomes(tables, table)
        number = number * size + _alias_lookup(tables, tables.start[table], size, uniform(rng, table))
    return number


def make_guide(tables: AliasTables, table: int, intervals: int = 0) -> Array:
    """A guide table for `guided_outcome`, which cuts [0, 1) into equal intervals.

    It holds the outcome that all the numbers in an interval select, or -1 if they may differ. The number of
    `intervals` is a power of two, which by default grows with the table.
    """
    first, size = int(tables.start[table]), int(tables.start[table + 1] - tables.start[table])
    intervals = intervals or 2 ** min((128 * size).bit_length(), _GUIDE_BITS)
    spots = (np.arange(intervals) / intervals + np.array([[0], [1 / intervals - 2.0**-53]])) * size  # at both ends
    picked = first + spots.astype(np.int64)
    low, high = 2 * picked + (spots - np.floor(spots) < tables.keep[picked])  # as in `_alias_lookup`
    return np.where(low == high, tables.alias[low].astype(np.int32), np.int32(-1))


@inline
def guided_outcome(tables: AliasTables, table: int, guide: Array, rng: np.uint64) -> int:
    """The index of the outcome that `sample` takes from the table, on the stream with the table's own number.

    The `guide` tells that from the first few random bits, except in about one case in a hundred.
    """
    leading = signed(substream(rng, table) >> np.uint64(64 - _GUIDE_BITS))
    outcome = signed(guide[Index(leading * len(guide) >> _GUIDE_BITS)])
    return outcome if outcome >= 0 else _unguided_outcome(tables, table, rng)


@subroutine
def _unguided_outcome(tables: AliasTables, table: int, rng: np.uint64) -> int:
    return _alias_lookup(tables, tables.start[Index(table)], _num_outcomes(tables, table), uniform(rng, table))


def count_outcomes(tables: AliasTables) -> int:
    """The number of joint outcomes of all the tables in one slot."""
    return math.prod(np.diff(tables.start)[tables.uncertain].tolist())
