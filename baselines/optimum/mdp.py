"""A finite Markov decision process (MDP) on a grid, and the compiled passes over its states.

The objective is the average cost. The grid has an axis for each queue's length, and for each phase (`phases.py`). Its
cells are numbered as in a C-ordered array, and the states are those cells that can be reached. To save memory,
transitions are stored once for each kind of state and not for each state:

- A move is a transition written as an offset between cells. Staying put is not listed.
- A kind is a set of states that have the same controls and moves, such as all states far from any boundary.
- A draw is one combination of the random conditions that are independent from slot to slot, such as the qualities of
  all radio channels. The agent sees it before it acts, and it needs no axis.
- A choice is one admissible control of one kind of state under one draw.
"""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Index, inline, kernel, signed

MAX_CELLS = 2**31 - 1


class Grid(NamedTuple):
    """The cells that are states, as a bit set from which a cell's state number is found in constant time.

    A cell that is no state takes less than two bits.
    """

    cells: Array  # (states,) int32: the cell of each state, in rising order
    present: Array  # per 64 cells, uint64: a bit for each that is a state; empty if all are
    before: Array  # per 64 cells, uint32: the number of states before them

    @classmethod
    def full(cls, size: int) -> "Grid":
        return cls(np.arange(size, dtype=np.int32), np.zeros(0, np.uint64), np.zeros(0, Index))

    @classmethod
    def of(cls, cells: Array, size: int) -> "Grid":
        """Returns the grid of `size` cells in which these cells, in rising order, are the states."""
        if len(cells) == size:
            return cls.full(size)
        present = np.zeros(size // 64 + 1, np.uint64)
        np.bitwise_or.at(present, cells >> 6, np.uint64(1) << (cells & 63).astype(np.uint8))
        counts = np.bitwise_count(present)
        return cls(cells, present, np.cumsum(counts, dtype=Index) - counts)


class Moves(NamedTuple):
    """The moves of all choices, as a sparse matrix with a row for each choice."""

    start: Array  # (choices + 1,) uint32: where each choice's moves begin
    offset: Array  # (moves,) int32: the next cell minus the current one
    chance: Array  # (moves,) the transition probability


class MarkovChain(NamedTuple):
    """The Markov chain of one policy. In each slot a draw is made and seen, and then the state's choice for it runs."""

    grid: Grid
    draws: Array  # (draws,) the probability of each draw
    choice: Array  # (states, draws) uint32
    moves: Moves


class MDP(NamedTuple):
    """The Markov decision process, whose cost per slot is the state's `cost` plus the choice's `charge`."""

    grid: Grid
    draws: Array
    moves: Moves
    kind: Array  # (states,) uint32: the kind of each state
    choices: Array  # (kinds × draws + 1,) uint32: where the choices of each kind and draw begin
    control: Array  # (choices,) its number in the network's list of all controls
    charge: Array  # (choices,) the expected cost of completions and losses, less the waiting cost that service saves
    cost: Array  # (states,) the holding cost, and the waiting cost of all packets
    first: int  # the state in which a run begins

    @property
    def mean_step(self) -> float:
        """A third of the mean probability of leaving a state: roughly how far one queue moves in a slot."""
        return float(self.moves.chance.sum() / len(self.charge) / 3) or 1.0

    def chain_under(self, choice: Array) -> MarkovChain:
        """Returns the Markov chain of the policy that makes these (states, draws) choices."""
        return MarkovChain(self.grid, self.draws, choice, self.moves)


@inline
def _count_bits(word: np.uint64) -> int:
    """Counts the bits that are set. LLVM recognises this sequence, and makes one instruction of it."""
    word -= (word >> np.uint64(1)) & np.uint64(0x5555555555555555)
    word = (word & np.uint64(0x3333333333333333)) + ((word >> np.uint64(2)) & np.uint64(0x3333333333333333))
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return signed((word * np.uint64(0x0101010101010101)) >> np.uint64(56))


@inline
def has_bit(words: Array, cell: int) -> bool:
    return (words[Index(cell >> 6)] >> np.uint64(cell & 63)) & np.uint64(1) != 0


@inline
def state_at(grid: Grid, cell: int) -> int:
    """Returns the number of the state in this cell, which must hold one."""
    if len(grid.present) == 0:
        return Index(cell)
    word, lower = Index(cell >> 6), (np.uint64(1) << np.uint64(cell & 63)) - np.uint64(1)
    return Index(grid.before[word] + _count_bits(grid.present[word] & lower))


@inline
def moves_of(moves: Moves, choice: int) -> range:
    return range(moves.start[Index(choice)], moves.start[Index(choice + 1)])


@inline
def target(grid: Grid, moves: Moves, state: int, move: int) -> int:
    """Returns the state to which a move leads from `state`."""
    return state_at(grid, grid.cells[Index(state)] + moves.offset[move])


@inline
def expected_next(grid: Grid, moves: Moves, values: Array, state: int, choice: int) -> tuple[float, float]:
    """Returns the sum of probability × next value over a choice's moves, and the probability of leaving the state."""
    total, leaving = 0.0, 0.0
    for move in moves_of(moves, choice):
        total += moves.chance[move] * values[target(grid, moves, state, move)]
        leaving += moves.chance[move]
    return total, leaving


@kernel
def improve(mdp: MDP, values: Array, choice: Array, gain: Array) -> None:
    """The policy improvement step, for the (states,) relative values h in `values`.

    It writes the greedy choices to `choice`, (states, draws), and Th - h to `gain`, (states,). T is the Bellman
    operator. The least and the largest entry of Th - h are bounds on the optimal average cost.
    """
    draws = len(mdp.draws)
    for state in range(len(values)):
        gain[state] = mdp.cost[state]
        for draw in range(draws):
            best, case = np.inf, Index(mdp.kind[state] * draws + draw)
            for k in range(mdp.choices[case], mdp.choices[case + 1]):
                total, leaving = expected_next(mdp.grid, mdp.moves, values, state, k)
                drift = mdp.charge[k] + total - leaving * values[state]
                if drift < best:
                    best, choice[state, draw] = drift, k
            gain[state] += mdp.draws[draw] * best


@kernel
def visit(chain: MarkovChain, first: int, seen: Array, queue: Array) -> None:
    """Marks in `seen`, (states,) bool, the states that can be reached from `first`. `queue` is scratch of that size."""
    seen[first], queue[0], count, done = True, first, 1, 0
    while done < count:
        for draw in range(len(chain.draws)):
            for move in moves_of(chain.moves, chain.choice[queue[done], draw]):
                other = target(chain.grid, chain.moves, queue[done], move)
                if not seen[other]:
                    seen[other], queue[count] = True, other
                    count += 1
        done += 1
