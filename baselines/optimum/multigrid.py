"""The values and the stationary law of a Markov chain on a grid, by aggregation.

Sweeps carry news a few cells at a time, and a loaded queue needs it carried over hundreds. So neighbouring
states are lumped into blocks, those into larger blocks, and so on until the chain is small enough to
factorise. All of it runs in one thread and in one order, so the results do not depend on the machine's cores.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from baselines.optimum.chain import Grid, Moves, Walk, ahead, moves_of, target
from crw_gym.checks import Array
from crw_gym.jit import Index, inline, kernel

DIRECT = 1_000  # states up to which a chain is factorised
_RESTART = 1e-13  # the chance per slot of starting anew, which makes the stationary law unique
_EQUAL = np.zeros(0)  # weights that are all 1


class Blocks(NamedTuple):
    """A partition of the states."""

    block: Array  # per state, uint32
    members: Array  # uint32: the states, block by block
    start: Array  # per block, uint32: where its members begin


class _Step(NamedTuple):
    """A change of h and g."""

    h: Array
    image: Array  # float32: what it adds to the left side of the equation
    g: Array  # (1,)


def single_states(size: int) -> Blocks:
    """The partition with one state in each block, which is the last level and is factorised."""
    singles = np.arange(size + 1, dtype=Index)
    return Blocks(singles[:-1], singles[:-1], singles)


def partitions(grid: Grid, shape: tuple[int, ...], modes: int) -> list[Blocks]:
    """Ever coarser partitions, each of the blocks of the last. The first `modes` axes are halved last, because
    neighbouring states of a mode need not be alike."""
    cells, found = grid.cells, list[Blocks]()
    while True:
        if len(cells) <= DIRECT:
            return [*found, single_states(len(cells))]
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


def _lump(walk: Walk, blocks: Blocks, weights: Array) -> tuple[Walk, Array]:
    """The chain of the blocks, within which states count by their weights, and the weight of each block."""
    size = len(blocks.start) - 1
    totals, room = _sum_blocks(blocks, weights if len(weights) else np.ones(len(blocks.block))), 12 * size
    while True:
        moves = Moves(np.zeros(size + 1, Index), np.empty(room, np.int32), np.empty(room))
        if _lump_moves(walk, blocks, weights, totals, moves, np.full(size, -1, np.int64)):
            return Walk(Grid.full(size), np.ones(1), np.arange(size, dtype=Index)[:, None].copy(), moves), totals
        room *= 3


def _sum_blocks(blocks: Blocks, amounts: Array, weights: Array = _EQUAL) -> Array:
    totals = np.zeros(len(blocks.start) - 1)
    _add_up(blocks.block, amounts, weights, totals)
    return totals


def _matrix(walk: Walk, leak: float) -> sparse.csr_array:
    """leak + I - P, for a chain that `_lump` made."""
    start, size = walk.moves.start.astype(np.int32), len(walk.choice)
    columns = np.repeat(walk.grid.cells, np.diff(start)) + walk.moves.offset[: start[-1]]
    flows = sparse.csr_array((walk.moves.chance[: start[-1]], columns, start), shape=(size, size))
    return sparse.diags_array(flows.sum(axis=1) + leak) - flows


def _factorise(walk: Walk, leak: float) -> Callable[..., Array]:
    """What solves (leak + I - P) y = b."""
    from scipy.sparse.linalg import splu

    return splu(_matrix(walk, leak).tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve


class Poisson:
    """Solves (leak + I - P) h + g = r for h and a constant g. Without the leak, that is Poisson's equation.

    `sizes` says how many of the original states each state stands for.
    """

    def __init__(self, walk: Walk, levels: list[Blocks], leak: float, sizes: Array = _EQUAL) -> None:
        self._walk, self._blocks, self._leak, self._sizes = walk, levels[0], leak, sizes
        coarse, self._totals = _lump(walk, levels[0], sizes)
        self._coarse = Poisson(coarse, levels[1:], leak, self._totals) if levels[1:] else None
        if self._coarse is None:
            self._direct = _factorise(coarse, leak)

    def solve(self, r: Array, h: Array, steps: int, enough: float = 0) -> float:
        """Add the solution to h and return g, after a few conjugate residual steps.

        What is unsolved stays in r. The steps end early once its standard deviation is below `enough`.
        """
        if self._coarse is None:
            g = self._leak * self._direct(r)[0]
            exact = self._direct(r - g)
            h += exact - exact[0]
            r[:] = 0
            return g + self._leak * exact[0]
        g, last = 0.0, _Step(np.zeros(len(r)), np.zeros(len(r), np.float32), np.zeros(1))
        for _ in range(steps):
            means, coarse = _sum_blocks(self._blocks, r, self._sizes) / self._totals, np.zeros(len(self._totals))
            constant = self._coarse.solve(means, coarse, 2)
            step = _Step(coarse[self._blocks.block], np.empty(len(r), np.float32), np.array([constant]))
            _smooth(self._walk, self._leak, r, step)
            g += _take_step(step, last, r, h)
            last = step
            if enough and r.std() < enough:
                break
        return g


def balance(walk: Walk, levels: list[Blocks], first: int, mass: Array) -> None:
    """Bring the distribution `mass` nearer to the stationary one from the state `first`, in place."""
    if len(levels) == 1:
        source = np.zeros(len(mass))
        source[first] = _RESTART
        mass[:] = np.maximum(_factorise(_lump(walk, levels[0], _EQUAL)[0], _RESTART)(source, "T"), 0)
    else:
        _flow(walk, first, mass, np.zeros(len(mass)))
        coarse, before = _lump(walk, levels[0], mass)
        after = before.copy()
        for _ in range(1 + (len(levels) > 2)):
            balance(coarse, levels[1:], int(levels[0].block[first]), after)
        mass *= np.divide(after, before, out=after, where=before > 0)[levels[0].block]
    mass /= mass.sum()


@inline
def _ahead(walk: Walk, values: Array, state: int) -> tuple[float, float]:
    total, leaving = 0.0, 0.0
    for draw in range(len(walk.draws)):
        part, chance = ahead(walk.grid, walk.moves, values, state, walk.choice[Index(state), draw])
        total += walk.draws[draw] * part
        leaving += walk.draws[draw] * chance
    return total, leaving


@inline
def _up_and_down(step: int, size: int) -> int:
    return Index(min(step, 2 * size - 1 - step))


@inline
def _weight(weights: Array, state: int) -> float:
    return weights[state] if len(weights) else 1.0


@kernel
def _smooth(walk: Walk, leak: float, r: Array, step: _Step) -> None:
    """Gauss-Seidel, twice up the states and down again. Then fill in the step's image."""
    h, g = step.h, step.g[0]
    for _ in range(2):
        for k in range(2 * len(h)):
            state = _up_and_down(k, len(h))
            total, leaving = _ahead(walk, h, state)
            h[state] = (r[state] - g + total) * (1 / (leak + leaving))  # the division need not wait for the last state
    for state in range(len(h)):
        total, leaving = _ahead(walk, h, state)
        step.image[state] = (leak + leaving) * h[state] - total + g


@kernel
def _take_step(step: _Step, last: _Step, r: Array, h: Array) -> float:
    """Make the step's image orthogonal to the last, and go as far as leaves the least residual. Returns g's change."""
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
def _flow(walk: Walk, first: int, mass: Array, inflow: Array) -> None:
    """Gauss-Seidel on the balance equations. A first pass only adds up what flows into each state."""
    inflow[first] = _RESTART
    for step in range(-len(mass), 2 * len(mass)):
        state = Index(-1 - step) if step < 0 else _up_and_down(step, len(mass))
        change = mass[state]
        if step >= 0:
            balanced = inflow[state] / (_RESTART + _ahead(walk, mass, state)[1])
            mass[state] = balanced if balanced > 1e-100 else 0.0
            change = mass[state] - change
        if change != 0:
            for draw in range(len(walk.draws)):
                for move in moves_of(walk.moves, walk.choice[state, draw]):
                    flow = change * walk.draws[draw] * walk.moves.chance[move]
                    inflow[target(walk.grid, walk.moves, state, move)] += flow


@kernel
def _add_up(block: Array, amounts: Array, weights: Array, totals: Array) -> None:
    for state in range(len(block)):
        totals[block[state]] += amounts[state] * _weight(weights, state)


@kernel
def _lump_moves(walk: Walk, blocks: Blocks, weights: Array, totals: Array, out: Moves, place: Array) -> bool:
    """Returns whether `out` had room. `place` says where the latest move to each block was written."""
    count = 0
    for block in range(len(totals)):
        begin = count
        for member in range(blocks.start[block], blocks.start[block + 1]):
            state = blocks.members[member]
            if _weight(weights, state) == 0:
                continue
            for draw in range(len(walk.draws)):
                share = walk.draws[draw] * _weight(weights, state) / totals[block]
                for move in moves_of(walk.moves, walk.choice[state, draw]):
                    other = blocks.block[target(walk.grid, walk.moves, state, move)]
                    if other == block or totals[other] == 0:
                        continue
                    if place[other] < begin:
                        if count == len(out.offset):
                            return False
                        place[other], out.offset[count], out.chance[count] = count, other - block, 0.0
                        count += 1
                    out.chance[Index(place[other])] += share * walk.moves.chance[move]
        out.start[block + 1] = count
    return True
