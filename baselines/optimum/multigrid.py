"""The relative values and the stationary distribution of a Markov chain on a grid, by aggregation multigrid.

A Gauss-Seidel sweep carries information only a few cells, and a heavily loaded queue needs it carried over hundreds. So
neighbouring states are lumped into blocks, those into larger blocks, and so on until the chain is small enough to
factorise. All of it runs in one thread and in one order, so the results do not depend on the machine's cores.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from baselines.optimum.mdp import Grid, MarkovChain, Moves, expected_next, moves_of, target
from crw_gym.checks import Array
from crw_gym.jit import Index, inline, kernel

DIRECT = 1_000  # a chain with at most this many states is factorised
_RESTART = 1e-13  # the probability per slot of starting anew, which makes the stationary distribution unique
_EQUAL = np.zeros(0)  # an empty array of weights stands for weights that are all 1


class Blocks(NamedTuple):
    """A partition of the states."""

    block: Array  # (states,) uint32: the block of each state
    members: Array  # (states,) uint32: the states, block by block
    start: Array  # (blocks + 1,) uint32: where each block's members begin


class _Step(NamedTuple):
    """A search direction for the unknowns h and g of `Poisson`."""

    h: Array  # (states,) the change of h
    image: Array  # (states,) float32: what the step adds to the left side of the equation
    g: Array  # (1,) the change of g


def single_states(size: int) -> Blocks:
    """Returns the partition with one state in each block. It marks the last level, which is factorised."""
    singles = np.arange(size + 1, dtype=Index)
    return Blocks(singles[:-1], singles[:-1], singles)


def partitions(grid: Grid, shape: tuple[int, ...], modes: int) -> list[Blocks]:
    """Returns the levels of the multigrid. Each partitions the blocks of the one before, by halving the axes.

    The first `modes` axes are halved last, because neighbouring states of a mode need not be alike.
    """
    cells, found = grid.cells, list[Blocks]()
    while len(cells) > DIRECT:
        whole = modes if max(shape[modes:]) > 1 else 0
        halved = (*shape[:whole], *((size + 1) // 2 for size in shape[whole:]))
        coarse, rest, stride = np.zeros_like(cells), cells.copy(), 1
        for axis in reversed(range(len(shape))):
            coarse += (rest % shape[axis] >> (axis >= whole)) * stride
            rest //= shape[axis]
            stride *= halved[axis]
        members = np.argsort(coarse, kind="stable").astype(Index)
        coarse = coarse[members]
        start = np.flatnonzero(np.concatenate([[True], coarse[1:] != coarse[:-1], [True]])).astype(Index)
        block = np.empty(len(cells), Index)
        block[members] = np.repeat(np.arange(len(start) - 1, dtype=Index), np.diff(start))
        found.append(Blocks(block, members, start))
        cells, shape = coarse[start[:-1]], halved
    return [*found, single_states(len(cells))]


def _lump(chain: MarkovChain, blocks: Blocks, weights: Array) -> tuple[MarkovChain, Array]:
    """Returns the chain of the blocks, within which states count by their weights, and the weight of each block."""
    size = len(blocks.start) - 1
    totals, room = _sum_blocks(blocks, weights if len(weights) else np.ones(len(blocks.block))), 12 * size
    while True:
        moves = Moves(np.zeros(size + 1, Index), np.empty(room, np.int32), np.empty(room))
        if _lump_moves(chain, blocks, weights, totals, moves, np.full(size, -1, np.int64)):
            return MarkovChain(Grid.full(size), np.ones(1), np.arange(size, dtype=Index)[:, None].copy(), moves), totals
        room *= 3


def _sum_blocks(blocks: Blocks, amounts: Array, weights: Array = _EQUAL) -> Array:
    totals = np.zeros(len(blocks.start) - 1)
    _add_up(blocks.block, amounts, weights, totals)
    return totals


def _matrix(chain: MarkovChain, discount: float) -> sparse.csr_array:
    """Returns the sparse matrix (1 + discount) I - P, for a chain with the transition matrix P that `_lump` made."""
    start, size = chain.moves.start.astype(np.int32), len(chain.choice)
    columns = np.repeat(chain.grid.cells, np.diff(start)) + chain.moves.offset[: start[-1]]
    flows = sparse.csr_array((chain.moves.chance[: start[-1]], columns, start), shape=(size, size))
    return sparse.diags_array(flows.sum(axis=1) + discount) - flows


def _factorise(chain: MarkovChain, discount: float) -> Callable[..., Array]:
    """Returns a function that solves `_matrix` y = b for y, or the transposed system if it is also given "T"."""
    from scipy.sparse.linalg import splu

    return splu(_matrix(chain, discount).tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve


class Poisson:
    """Solves ((1 + discount) I - P) h + g = r for the vector h and the constant g, where P is the chain's matrix.

    With a discount rate of 0 that is Poisson's equation, and g is the long-run average of r. Each instance is one level
    of the multigrid, and holds the next coarser one. `sizes` says how many of the original states each state stands
    for.
    """

    def __init__(self, chain: MarkovChain, levels: list[Blocks], discount: float, sizes: Array = _EQUAL) -> None:
        self._chain, self._blocks, self._discount, self._sizes = chain, levels[0], discount, sizes
        coarse, self._totals = _lump(chain, levels[0], sizes)
        self._coarse = Poisson(coarse, levels[1:], discount, self._totals) if levels[1:] else None
        if self._coarse is None:
            self._direct = _factorise(coarse, discount)

    def solve(self, r: Array, h: Array, steps: int, enough: float = 0) -> float:
        """Adds an approximate solution to h and returns g, after at most `steps` conjugate residual steps.

        Each step corrects on the coarser level and then smooths. The residual is left in r, and the steps end early
        once its standard deviation is below `enough`.
        """
        if self._coarse is None:
            g = self._discount * self._direct(r)[0]
            exact = self._direct(r - g)
            h += exact - exact[0]
            r[:] = 0
            return g + self._discount * exact[0]
        g, last = 0.0, _Step(np.zeros(len(r)), np.zeros(len(r), np.float32), np.zeros(1))
        for _ in range(steps):
            means, coarse = _sum_blocks(self._blocks, r, self._sizes) / self._totals, np.zeros(len(self._totals))
            constant = self._coarse.solve(means, coarse, 2)
            step = _Step(coarse[self._blocks.block], np.empty(len(r), np.float32), np.array([constant]))
            _smooth(self._chain, self._discount, r, step)
            g += _take_step(step, last, r, h)
            last = step
            if enough and r.std() < enough:
                break
        return g


def balance(chain: MarkovChain, levels: list[Blocks], first: int, mass: Array) -> None:
    """Runs one multigrid cycle, which brings `mass` nearer to the stationary distribution, in place.

    If the chain has several closed classes, that is the distribution reached from the state `first`.
    """
    if len(levels) == 1:
        source = np.zeros(len(mass))
        source[first] = _RESTART
        mass[:] = np.maximum(_factorise(_lump(chain, levels[0], _EQUAL)[0], _RESTART)(source, "T"), 0)
    else:
        _flow(chain, first, mass, np.zeros(len(mass)))
        coarse, before = _lump(chain, levels[0], mass)
        after = before.copy()
        for _ in range(1 + (len(levels) > 2)):
            balance(coarse, levels[1:], int(levels[0].block[first]), after)
        mass *= np.divide(after, before, out=after, where=before > 0)[levels[0].block]
    mass /= mass.sum()


@inline
def _expected_next(chain: MarkovChain, values: Array, state: int) -> tuple[float, float]:
    """Returns the two sums of `expected_next` for one state of a chain, averaged over the draws."""
    total, leaving = 0.0, 0.0
    for draw in range(len(chain.draws)):
        part, chance = expected_next(chain.grid, chain.moves, values, state, chain.choice[Index(state), draw])
        total += chain.draws[draw] * part
        leaving += chain.draws[draw] * chance
    return total, leaving


@inline
def _up_and_down(step: int, size: int) -> int:
    """Returns the state that a symmetric sweep visits at this step: 0 up to size - 1, and then back down to 0."""
    return Index(min(step, 2 * size - 1 - step))


@inline
def _weight(weights: Array, state: int) -> float:
    return weights[state] if len(weights) else 1.0


@kernel
def _smooth(chain: MarkovChain, discount: float, r: Array, step: _Step) -> None:
    """Improves `step.h` by two symmetric Gauss-Seidel sweeps for the (states,) right side r, and fills `step.image`."""
    h, g = step.h, step.g[0]
    for _ in range(2):
        for k in range(2 * len(h)):
            state = _up_and_down(k, len(h))
            total, leaving = _expected_next(chain, h, state)
            # As a product with the reciprocal, the slow division need not wait for the previous state's new value.
            h[state] = (r[state] - g + total) * (1 / (discount + leaving))
    for state in range(len(h)):
        total, leaving = _expected_next(chain, h, state)
        step.image[state] = (discount + leaving) * h[state] - total + g


@kernel
def _take_step(step: _Step, last: _Step, r: Array, h: Array) -> float:
    """Takes one conjugate residual step, which updates the (states,) arrays h and r, and returns the change of g.

    The step's image is made orthogonal to that of the last step, and its length is that which leaves the least
    residual.
    """
    overlap, square = 0.0, 1e-300
    for state in range(len(r)):
        overlap += np.float64(last.image[state]) * step.image[state]
        square += np.float64(last.image[state]) ** 2
    share, overlap, square = overlap / square, 0.0, 1e-300
    for state in range(len(r)):
        step.image[state] -= share * last.image[state]
        overlap += r[state] * step.image[state]
        square += np.float64(step.image[state]) ** 2
    length = overlap / square
    for state in range(len(r)):
        step.h[state] -= share * last.h[state]
        h[state] += length * step.h[state]
        r[state] -= length * step.image[state]
    step.g[0] -= share * last.g[0]
    return length * step.g[0]


@kernel
def _flow(chain: MarkovChain, first: int, mass: Array, inflow: Array) -> None:
    """Runs one symmetric Gauss-Seidel sweep on the balance equations, which updates the (states,) `mass` in place.

    `inflow` must be (states,) zeros. A first pass, at negative steps, only adds up in it what flows into each state.
    """
    inflow[first] = _RESTART
    for step in range(-len(mass), 2 * len(mass)):
        state = Index(-1 - step) if step < 0 else _up_and_down(step, len(mass))
        change = mass[state]
        if step >= 0:
            balanced = inflow[state] / (_RESTART + _expected_next(chain, mass, state)[1])
            mass[state] = balanced if balanced > 1e-100 else 0.0
            change = mass[state] - change
        if change != 0:
            for draw in range(len(chain.draws)):
                for move in moves_of(chain.moves, chain.choice[state, draw]):
                    flow = change * chain.draws[draw] * chain.moves.chance[move]
                    inflow[target(chain.grid, chain.moves, state, move)] += flow


@kernel
def _add_up(block: Array, amounts: Array, weights: Array, totals: Array) -> None:
    """Adds each state's weighted amount to its block's entry in `totals`, (blocks,). The other arrays are (states,)."""
    for state in range(len(block)):
        totals[block[state]] += amounts[state] * _weight(weights, state)


@kernel
def _lump_moves(chain: MarkovChain, blocks: Blocks, weights: Array, totals: Array, out: Moves, place: Array) -> bool:
    """Writes the moves between blocks to `out`, and returns whether they had room.

    `weights` is (states,) or empty, and `totals` has its (blocks,) sums. `place` is (blocks,) scratch that starts at
    -1, and notes where the latest move to each block was written.
    """
    count = 0
    for block in range(len(totals)):
        begin = count
        for member in range(blocks.start[block], blocks.start[block + 1]):
            state = blocks.members[member]
            if _weight(weights, state) == 0:
                continue
            for draw in range(len(chain.draws)):
                share = chain.draws[draw] * _weight(weights, state) / totals[block]
                for move in moves_of(chain.moves, chain.choice[state, draw]):
                    other = blocks.block[target(chain.grid, chain.moves, state, move)]
                    if other == block or totals[other] == 0:
                        continue
                    if place[other] < begin:
                        if count == len(out.offset):
                            return False
                        place[other], out.offset[count], out.chance[count] = count, other - block, 0.0
                        count += 1
                    out.chance[Index(place[other])] += share * chain.moves.chance[move]
        out.start[block + 1] = count
    return True
