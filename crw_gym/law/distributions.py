"""Randomness as a function of the seed and the slot alone.

Every random choice of a network is a die. Die d in slot t reads output `t * 65537 + d` of the SplitMix64
sequence that starts at the episode's key. So a roll can be skipped without moving any other, and two
policies meet the same luck.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Index, Scratch, inline, short_range, signed

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_SLOT = np.uint64(0x9E3779B97F4A7C15 * 65537 % 2**64)


def draw_key(generator: np.random.Generator) -> int:
    """The key of a new episode."""
    return int(generator.bit_generator.random_raw()) >> 1


def key_of(seed: int) -> int:
    """The key of the episode that `reset(seed=seed)` starts."""
    return draw_key(np.random.default_rng(seed))


@inline
def slot_rng(key: int, slot: int) -> np.uint64:
    """The position in the sequence from which the slot's dice are read."""
    return np.uint64(key) + np.uint64(slot) * _SLOT


@inline
def substream(rng: np.uint64, stream: int) -> np.uint64:
    """The stream's 64 random bits. They also serve as fresh luck, for a stream that needs many numbers."""
    z = rng + np.uint64(stream) * _GAMMA
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def uniform(rng: np.uint64, stream: int) -> float:
    """A number in [0, 1)."""
    return float(signed(substream(rng, stream) >> np.uint64(11))) * 2.0**-53


ROLLS, LOADED, FIRST_LOADED = range(3)


class Enumeration(NamedTuple):
    """Loads some of a slot's rolls, and notes them all. That is how `outcomes` asks the law what can happen."""

    status: Scratch  # the ROLLS so far; those from FIRST_LOADED up to LOADED show `outcome`, and the others fall
    outcome: Scratch  # per roll
    faces: Scratch  # per roll: how many it has
    chance: Scratch  # per roll: of the face that it showed


class AliasTables(NamedTuple):
    """Alias tables, which roll a die of any size in constant time."""

    start: Array  # (dice + 1,) where each die's faces begin
    value: Array  # (faces,) what a face shows
    chance: Array  # (faces,)
    hazard: Array  # (faces,) its chance, given that no earlier face came up
    keep: Array  # (faces,) the chance that a face which comes up is kept
    alias: Array  # (2 · faces,) per face: the one of the same die that stands in otherwise, and then itself
    uncertain: Array  # the dice with more than one face
    enumeration: Enumeration | None = None


def make_alias_tables(distributions: Sequence[Mapping[int, float]]) -> AliasTables:
    """One die per `{value: chance}`."""
    sizes = [len(chances) for chances in distributions]
    tables = [row for chances in distributions for row in _alias_table(list(chances.values()))]
    rows = [list(chances.values()) for chances in distributions]
    return AliasTables(
        start=np.cumsum([0, *sizes], dtype=Index),
        value=np.array([value for chances in distributions for value in chances], np.int64),
        chance=np.concatenate(rows),
        hazard=np.array(
            [p / left for row in rows for p, left in zip(row, [*accumulate(row[::-1])][::-1], strict=True)]
        ),
        keep=np.array([keep for keep, *_ in tables], np.float64),
        alias=np.array([outcome for _, *faces in tables for outcome in faces], Index),
        uncertain=np.flatnonzero(np.array(sizes) > 1).astype(Index),
    )


def _alias_table(chances: list[float]) -> list[tuple[float, int, int]]:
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
def shown(enumeration: Enumeration, fallen: int, faces: int) -> int:
    """The face that the next roll shows under the script. The caller then notes its chance."""
    k = enumeration.status[ROLLS]
    enumeration.status[ROLLS] = k + 1
    if not enumeration.status[FIRST_LOADED] <= k < enumeration.status[LOADED]:
        enumeration.outcome[k] = fallen
    enumeration.faces[k] = faces
    return enumeration.outcome[k]


@inline
def note(enumeration: Enumeration, chance: float) -> None:
    enumeration.chance[enumeration.status[ROLLS] - 1] = chance


@inline
def _size(alias_tables: AliasTables, table: int) -> int:
    return signed(alias_tables.start[Index(table + 1)]) - signed(alias_tables.start[Index(table)])


@inline
def _face(alias_tables: AliasTables, first: int, size: int, share: float) -> int:
    spot = share * size
    outcome = signed(spot)
    kept = spot - np.floor(spot) < alias_tables.keep[Index(first + outcome)]
    return signed(alias_tables.alias[Index(2 * (first + outcome) + kept)])  # LLVM would turn any choice into a branch


@inline
def sample(alias_tables: AliasTables, enumeration: Enumeration | None, table: int, rng: np.uint64, stream: int) -> int:
    """What the die shows on this stream. `enumeration` is the dice's own: as an argument, None compiles to nothing."""
    first, size, outcome = signed(alias_tables.start[Index(table)]), _size(alias_tables, table), 0
    if size > 1:
        outcome = _face(alias_tables, first, size, uniform(rng, stream))
        if enumeration is not None:
            outcome = shown(enumeration, outcome, size)
            note(enumeration, alias_tables.chance[first + outcome])
    return alias_tables.value[Index(first + outcome)]


@inline
def joint_outcome(alias_tables: AliasTables, rng: np.uint64) -> int:
    """All of a slot's rolls as one number below `count_outcomes`. Slots with equal outcomes act alike."""
    number = 0
    for k in short_range(0, len(alias_tables.uncertain)):
        table = alias_tables.uncertain[k]
        size = _size(alias_tables, table)
        number = number * size + _face(alias_tables, alias_tables.start[table], size, uniform(rng, table))
    return number


@inline
def joint_outcomes(alias_tables: AliasTables, rngs: Array, shares: Array, out: Array) -> None:
    """`joint_outcome` for each of `rngs`, die by die, so that the random numbers come from vector instructions."""
    for k in range(len(out)):
        out[k] = 0
    for n in short_range(0, len(alias_tables.uncertain)):
        table = alias_tables.uncertain[n]
        for k in range(len(out)):
            shares[k] = uniform(rngs[k], table)
        first, size = signed(alias_tables.start[table]), _size(alias_tables, table)
        for k in short_range(0, len(out)):
            out[k] = out[k] * size + _face(alias_tables, first, size, shares[k])


@inline
def sample_ahead(alias_tables: AliasTables, table: int, key: int, slot: int, shares: Array, out: Array) -> None:
    """What the die shows on its own stream in each slot from this one on, in the manner of `joint_outcomes`."""
    for k in range(len(out)):
        shares[k] = uniform(slot_rng(key, slot + k), table)
    first, size = signed(alias_tables.start[table]), _size(alias_tables, table)
    for k in short_range(0, len(out)):
        out[k] = alias_tables.value[Index(first + _face(alias_tables, first, size, shares[k]))]


def count_outcomes(alias_tables: AliasTables) -> int:
    """In how many ways a slot's dice can fall."""
    return math.prod(np.diff(alias_tables.start)[alias_tables.uncertain].tolist())
