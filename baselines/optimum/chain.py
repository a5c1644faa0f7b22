"""A finite Markov decision process on a grid, and the passes over its states.

The cells of the grid are numbered as in a C-ordered array, and the states are those cells that can be
reached. A move is an offset between cells, so all states of one kind share one list of moves. Staying put is
not listed.
"""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Index, inline, kernel, signed

MAX_CELLS = 2**31 - 1


class Grid(NamedTuple):
    """Which cells are states. It takes less than two bits for a cell that is not."""

    cells: Array  # per state, int32, in rising order
    present: Array  # per 64 cells, uint64: a bit for each that is a state. Empty if all are.
    before: Array  # per 64 cells, uint32: the states that precede them

    @classmethod
    def full(cls, size: int) -> "Grid":
        return cls(np.arange(size, dtype=np.int32), np.zeros(0, np.uint64), np.zeros(0, Index))

    @classmethod
    def of(cls, cells: Array, size: int) -> "Grid":
        """With states in these of `size` cells."""
        if len(cells) == size:
            return cls.full(size)
        present = np.zeros(size // 64 + 1, np.uint64)
        np.bitwise_or.at(present, cells >> 6, np.uint64(1) << (cells & 63).astype(np.uint8))
        counts = np.bitwise_count(present)
        return cls(cells, present, np.cumsum(counts, dtype=Index) - counts)


class Moves(NamedTuple):
    start: Array  # per choice, uint32: where its moves begin
    offset: Array  # per move, int32
    chance: Array  # per move


class Walk(NamedTuple):
    """A Markov chain. In each slot a draw is made and seen, and then the state's choice for it runs."""

    grid: Grid
    draws: Array  # the chance of each draw
    choice: Array  # (states, draws) uint32
    moves: Moves


class Chain(NamedTuple):
    """The decision process."""

    grid: Grid
    draws: Array
    moves: Moves
    kind: Array  # per state, uint32
    choices: Array  # per kind and draw, uint32: where its choices begin
    control: Array  # per choice: its row in `controls`
    charge: Array  # per choice: the mean cost of its completions and losses
    cost: Array  # per state
    first: int  # the state in which a run begins

    @property
    def pace(self) -> float:
        """About how many cells a state moves in a slot."""
        return float(self.moves.chance.sum() / len(self.charge) / 3) or 1.0

    def walk(self, choice: Array) -> Walk:
        return Walk(self.grid, self.draws, choice, self.moves)


@inline
def _count_bits(word: np.uint64) -> int:
    """LLVM makes one instruction of this."""
    word -= (word >> np.uint64(1)) & np.uint64(0x5555555555555555)
    word = (word & np.uint64(0x3333333333333333)) + ((word >> np.uint64(2)) & np.uint64(0x3333333333333333))
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return signed((word * np.uint64(0x0101010101010101)) >> np.uint64(56))


@inline
def has_bit(words: Array, cell: int) -> bool:
    return (words[Index(cell >> 6)] >> np.uint64(cell & 63)) & np.uint64(1) != 0


@inline
def state_at(grid: Grid, cell: int) -> int:
    """The state in this cell, which must hold one."""
    if len(grid.present) == 0:
        return Index(cell)
    word, lower = Index(cell >> 6), (np.uint64(1) << np.uint64(cell & 63)) - np.uint64(1)
    return Index(grid.before[word] + _count_bits(grid.present[word] & lower))


@inline
def moves_of(moves: Moves, choice: int) -> range:
    return range(moves.start[Index(choice)], moves.start[Index(choice + 1)])


@inline
def target(grid: Grid, moves: Moves, state: int, move: int) -> int:
    return state_at(grid, grid.cells[Index(state)] + moves.offset[move])


@inline
def ahead(grid: Grid, moves: Moves, values: Array, state: int, choice: int) -> tuple[float, float]:
    """The sum of chance × value over the choice's moves, and the sum of their chances."""
    total, leaving = 0.0, 0.0
    for move in moves_of(moves, choice):
        total += moves.chance[move] * values[target(grid, moves, state, move)]
        leaving += moves.chance[move]
    return total, leaving


@kernel
def improve(chain: Chain, values: Array, choice: Array, gain: Array) -> None:
    """Write the best choices for these values h, and Th - h to `gain`."""
    draws = len(chain.draws)
    for state in range(len(values)):
        gain[state] = chain.cost[state]
        for draw in range(draws):
            best, case = np.inf, Index(chain.kind[state] * draws + draw)
            for k in range(chain.choices[case], chain.choices[case + 1]):
                total, leaving = ahead(chain.grid, chain.moves, values, state, k)
                drift = chain.charge[k] + total - leaving * values[state]
                if drift < best:
                    best, choice[state, draw] = drift, k
            gain[state] += chain.draws[draw] * best


@kernel
def visit(walk: Walk, first: int, seen: Array, queue: Array) -> None:
    """Mark in `seen` the states that the walk can reach from `first`."""
    seen[first], queue[0], count, done = True, first, 1, 0
    while done < count:
        for draw in range(len(walk.draws)):
            for move in moves_of(walk.moves, walk.choice[queue[done], draw]):
                other = target(walk.grid, walk.moves, queue[done], move)
                if not seen[other]:
                    seen[other], queue[count] = True, other
                    count += 1
        done += 1
