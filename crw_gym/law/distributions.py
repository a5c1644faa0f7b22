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
from crw_gym.jit import Index, Scratch, few, inline, signed

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_SLOT = np.uint64(0x9E3779B97F4A7C15 * 65537 % 2**64)


def draw_key(generator: np.random.Generator) -> int:
    """The key of a new episode."""
    return int(generator.bit_generator.random_raw()) >> 1


def key_of(seed: int) -> int:
    """The key of the episode that `reset(seed=seed)` starts."""
    return draw_key(np.random.default_rng(seed))


@inline
def slot_luck(key: int, slot: int) -> np.uint64:
    """The position in the sequence from which the slot's dice are read."""
    return np.uint64(key) + np.uint64(slot) * _SLOT


@inline
def branch_off(luck: np.uint64, stream: int) -> np.uint64:
    """The stream's 64 random bits. They also serve as fresh luck, for a stream that needs many numbers."""
    z = luck + np.uint64(stream) * _GAMMA
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def uniform(luck: np.uint64, stream: int) -> float:
    """A number in [0, 1)."""
    return float(signed(branch_off(luck, stream) >> np.uint64(11))) * 2.0**-53


ROLLS, LOADED, FIRST_LOADED = range(3)


class Script(NamedTuple):
    """Loads some of a slot's rolls, and notes them all. That is how `outcomes` asks the law what can happen."""

    status: Scratch  # the ROLLS so far; those from FIRST_LOADED up to LOADED show `face`, and the others fall
    face: Scratch  # per roll
    faces: Scratch  # per roll: how many it has
    chance: Scratch  # per roll: of the face that it showed


class Dice(NamedTuple):
    """Alias tables, which roll a die of any size in constant time."""

    start: Array  # (dice + 1,) where each die's faces begin
    value: Array  # (faces,) what a face shows
    chance: Array  # (faces,)
    hazard: Array  # (faces,) its chance, given that no earlier face came up
    keep: Array  # (faces,) the chance that a face which comes up is kept
    alias: Array  # (2 · faces,) per face: the one of the same die that stands in otherwise, and then itself
    uncertain: Array  # the dice with more than one face
    script: Script | None = None


def make_dice(distributions: Sequence[Mapping[int, float]]) -> Dice:
    """One die per `{value: chance}`."""
    sizes = [len(chances) for chances in distributions]
    tables = [row for chances in distributions for row in _alias_table(list(chances.values()))]
    rows = [list(chances.values()) for chances in distributions]
    return Dice(
        start=np.cumsum([0, *sizes], dtype=Index),
        value=np.array([value for chances in distributions for value in chances], np.int64),
        chance=np.concatenate(rows),
        hazard=np.array(
            [p / left for row in rows for p, left in zip(row, [*accumulate(row[::-1])][::-1], strict=True)]
        ),
        keep=np.array([keep for keep, *_ in tables], np.float64),
        alias=np.array([face for _, *faces in tables for face in faces], Index),
        uncertain=np.flatnonzero(np.array(sizes) > 1).astype(Index),
    )


def _alias_table(chances: list[float]) -> list[tuple[float, int, int]]:
    scale = len(chances) / math.fsum(chances)
    height = [chance * scale for chance in chances]
    table = [(1.0, face, face) for face in range(len(chances))]
    low = [face for face, h in enumerate(height) if h < 1]
    high = [face for face, h in enumerate(height) if h >= 1]
    while low and high:
        face, donor = low.pop(), high.pop()
        table[face] = (height[face], donor, face)
        height[donor] -= 1 - height[face]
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
def shown(script: Script, fallen: int, faces: int) -> int:
    """The face that the next roll shows under the script. The caller then notes its chance."""
    k = script.status[ROLLS]
    script.status[ROLLS] = k + 1
    if not script.status[FIRST_LOADED] <= k < script.status[LOADED]:
        script.face[k] = fallen
    script.faces[k] = faces
    return script.face[k]


@inline
def note(script: Script, chance: float) -> None:
    script.chance[script.status[ROLLS] - 1] = chance


@inline
def _size(dice: Dice, die: int) -> int:
    return signed(dice.start[Index(die + 1)]) - signed(dice.start[Index(die)])


@inline
def _face(dice: Dice, first: int, size: int, share: float) -> int:
    spot = share * size
    face = signed(spot)
    kept = spot - np.floor(spot) < dice.keep[Index(first + face)]
    return signed(dice.alias[Index(2 * (first + face) + kept)])  # LLVM would turn any choice into a branch


@inline
def roll(dice: Dice, script: Script | None, die: int, luck: np.uint64, stream: int) -> int:
    """What the die shows on this stream. `script` is the dice's own: as an argument, None compiles to nothing."""
    first, size, face = signed(dice.start[Index(die)]), _size(dice, die), 0
    if size > 1:
        face = _face(dice, first, size, uniform(luck, stream))
        if script is not None:
            face = shown(script, face, size)
            note(script, dice.chance[first + face])
    return dice.value[Index(first + face)]


@inline
def outcome(dice: Dice, luck: np.uint64) -> int:
    """All of a slot's rolls as one number below `count_outcomes`. Slots with equal outcomes act alike."""
    number = 0
    for k in few(0, len(dice.uncertain)):
        die = dice.uncertain[k]
        size = _size(dice, die)
        number = number * size + _face(dice, dice.start[die], size, uniform(luck, die))
    return number


@inline
def many_outcomes(dice: Dice, lucks: Array, shares: Array, out: Array) -> None:
    """`outcome` for each of `lucks`, die by die, so that the random numbers come from vector instructions."""
    for k in range(len(out)):
        out[k] = 0
    for n in few(0, len(dice.uncertain)):
        die = dice.uncertain[n]
        for k in range(len(out)):
            shares[k] = uniform(lucks[k], die)
        first, size = signed(dice.start[die]), _size(dice, die)
        for k in few(0, len(out)):
            out[k] = out[k] * size + _face(dice, first, size, shares[k])


@inline
def roll_ahead(dice: Dice, die: int, key: int, slot: int, shares: Array, out: Array) -> None:
    """What the die shows on its own stream in each slot from this one on, in the manner of `many_outcomes`."""
    for k in range(len(out)):
        shares[k] = uniform(slot_luck(key, slot + k), die)
    first, size = signed(dice.start[die]), _size(dice, die)
    for k in few(0, len(out)):
        out[k] = dice.value[Index(first + _face(dice, first, size, shares[k]))]


def count_outcomes(dice: Dice) -> int:
    """In how many ways a slot's dice can fall."""
    return math.prod(np.diff(dice.start)[dice.uncertain].tolist())
