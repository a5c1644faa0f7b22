"""The network as a finite Markov decision process, cut off at its walls.

Arrivals that would pass a wall are lost. Service that would overfill a queue does not happen, as losing its packet
would be a way to get rid of it. For that reason too, a door sends nothing to a wall while it has another way.

One case of overfilling loses the packet instead: where the queue fills up by itself and is served together with
another one. A repair that gives back both a job and the machine would otherwise wait for ever at a full queue.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from baselines.optimum.chain import MAX_CELLS, Chain, Grid, Moves, has_bit
from baselines.optimum.transitions import Slots, TooLarge, Transitions
from baselines.optimum.walls import Walls, tolls
from crw_gym.checks import Array
from crw_gym.jit import Index, kernel

MAX_STATES = 10_000_000
MAX_WORK = 2_000_000_000  # the moves of all choices in all states, each of which an improvement looks at
_MAX_COST = 1e100  # of one state, so that sums of squared values do not overflow


def _too_large(walls: Walls, states: str, limit: int = MAX_STATES) -> TooLarge:
    reason = "" if limit == MAX_STATES else " for a network with so many controls and outcomes"
    return TooLarge(
        f"Caps of {walls} give {states} states, and the limit is {limit:,}{reason}. "
        "Give smaller caps with max_queue, or compare with a learned field instead."
    )


def check_box(walls: Walls, limit: int = MAX_CELLS, phases: tuple[int, ...] = ()) -> None:
    """Refuse walls whose box has more cells than the limit, before any work."""
    if (size := math.prod([*phases, *(walls.caps + 1).tolist()])) > limit:
        raise _too_large(walls, f"up to {size:,}" if size < 10**15 else f"about 10^{int(math.log10(size))}")


class _Kinds(NamedTuple):
    """States that are equally near to every wall and to every empty queue are of one kind."""

    shape: Array
    modes: int  # the axes before the queues
    total: int  # the cap on the sum of the queues
    code: Array  # (axes, the longest): what a coordinate adds to the state's row in `kind`
    kind: Array  # (rows, slacks): by the room below `total`, as far as one slot can use it up


def truncate(transitions: Transitions, walls: Walls, report: Callable[[], None] = lambda: None) -> Chain:
    """The grid has an axis for each mode with a memory, and then one for each queue."""
    check_box(walls, phases=transitions.phases)
    model, modes = transitions.model, len(transitions.phases)
    shape = (*transitions.phases, *(walls.caps + 1).tolist())
    kinds, points, slacks = _sort_into_kinds(transitions, walls, shape)
    parts, listed, done, batch = [], 0, 0, 1
    while done < len(points):
        slots = transitions.at(points[done : done + batch], walls.caps < model.network.capacity)
        parts.append(_choices(transitions, walls, slots, points[done : done + batch], slacks[done : done + batch]))
        listed, done = listed + len(slots.choice), done + batch
        transitions.check(listed * max(len(points) / done, 1))  # the first kinds have the fewest
        batch = max(1, min(2 * batch, 100_000 * batch // len(slots.choice)))
        report()
    choices, control, charge, counts, offset, chance = map(np.concatenate, zip(*parts, strict=True))
    choices, start = (np.concatenate([[0], np.cumsum(sizes)]).astype(Index) for sizes in (choices, counts))
    moves, ends = Moves(start, offset.astype(np.int32), chance), start[choices[:: len(transitions.draws)]]

    limit = min(MAX_STATES, MAX_WORK // max(int(np.diff(ends).max()), 1))
    cells, kind = np.zeros(min(limit, math.prod(shape)), np.int32), np.zeros(min(limit, math.prod(shape)), Index)
    cells[0] = first = np.ravel_multi_index((*transitions.first_phase, *model.network.initial), shape)
    count = _reach(kinds, ends, moves.offset, cells, kind, np.zeros(math.prod(shape) // 64 + 1, np.uint64))
    if count > limit:
        raise _too_large(walls, f"more than {limit:,}", limit)
    order = np.argsort(cells[:count])
    cells, kind, cost = cells[order], kind[order], np.zeros(count)
    for some in (slice(k, k + 20_000) for k in range(0, count, 20_000)):
        cost[some] = model.costs_of(np.column_stack(np.unravel_index(cells[some], shape)[modes:]))
        report()
    if (largest := np.abs(cost).max()) > _MAX_COST:
        raise TooLarge(
            f"Within caps of {walls} a cost reaches {largest:.3g}, past the limit of {_MAX_COST:g}. Lower it."
        )
    grid, first = Grid.of(cells, math.prod(shape)), int(np.searchsorted(cells, first))
    return Chain(grid, transitions.draws, moves, kind, choices, control, charge, cost, first)


def _sort_into_kinds(transitions: Transitions, walls: Walls, shape: tuple[int, ...]) -> tuple[_Kinds, Array, Array]:
    """The kinds, and for each its least point and its room below the cap on the sum."""
    modes = len(transitions.phases)
    levels = [np.arange(size) for size in transitions.phases]
    for cap, depth, rise in zip(walls.caps, transitions.depths, transitions.rises, strict=True):
        x = np.arange(cap + 1)
        levels.append(np.minimum(x, depth) + np.maximum(x - max(cap - rise, depth), 0))
    counts = [int(level[-1]) + 1 for level in levels]
    transitions.check(math.prod(counts) * len(transitions.draws) * max(len(transitions.controls) / 10, 1))
    code = np.zeros((len(shape), max(shape)), np.int64)
    for axis, level in enumerate(levels):
        code[axis, : len(level)] = level * math.prod(counts[axis + 1 :])
    rows = np.indices(counts, np.int32).reshape(len(counts), -1)
    least, beyond = (
        np.column_stack([np.searchsorted(level, row, side) for level, row in zip(levels, rows, strict=True)])
        for side in ("left", "right")
    )
    total = walls.limits[-1]
    slacks = np.arange(1 if walls.total is None else transitions.rise + 1)
    occurs = least[:, modes:].sum(axis=1)[:, None] <= total - slacks
    occurs[:, :-1] &= (beyond[:, modes:] - 1).sum(axis=1)[:, None] >= total - slacks[:-1]
    row, slack = np.nonzero(occurs)
    kind = (np.cumsum(occurs) - 1).reshape(occurs.shape)
    slack[slack == slacks[-1]] = MAX_CELLS
    return _Kinds(np.array(shape), modes, int(total), code, kind), least[row], slack


def _choices(transitions: Transitions, walls: Walls, slots: Slots, points: Array, slacks: Array) -> tuple[Array, ...]:
    """Put the walls to these slots. Returns the number of choices in each case; each choice's control, charge and
    number of moves; and each move's offset and chance."""
    modes, cases = len(transitions.phases), len(points) * len(transitions.draws)
    point = slots.case[slots.choice] // len(transitions.draws)
    room, slack = walls.caps - points[point, modes:], slacks[point]

    overfills: Array = (slots.served > room) & ~transitions.behind_doors & ~transitions.loses_overflow
    blocked = np.count_nonzero(overfills, axis=1) > 0
    served = np.where(blocked[:, None], 0, slots.served)
    avoidable = (transitions.routes_to | ~transitions.loses_overflow)[slots.control[slots.choice]]
    spills = np.bincount(slots.choice, ((served > room) & avoidable).any(axis=1) | (served.sum(axis=1) > slack)) > 0
    kept = ~spills | (np.bincount(slots.case, ~spills)[slots.case] == 0)
    unit = transitions.loss_units
    change = served + slots.arrived - _round_up(np.maximum(served + slots.arrived - room, 0), unit)
    toll = tolls(transitions.model, walls)
    charge = slots.charge * ~blocked + ((served + slots.arrived - change) * toll[:-1]).sum(axis=1)
    charge += np.maximum(change.sum(axis=1) - slack, 0) * toll[-1]
    for i in reversed(range(change.shape[1])):  # what does not fit in the sum is lost at the last queues first
        if not (excess := np.maximum(change.sum(axis=1) - slack, 0)).any():
            break
        entered = np.maximum(change[:, i] - np.where(transitions.behind_doors[i], 0, served[:, i]), 0)
        change[:, i] -= np.minimum(_round_up(excess, unit[i]), entered)

    strides = np.cumprod([1, *(walls.caps + 1)[::-1], *transitions.phases[::-1]])[-2::-1]
    offset = np.hstack([slots.phase - points[point, :modes], change]) @ strides
    listed = kept[slots.choice] & (offset != 0)
    keys, move = np.unique((slots.choice << 32 | offset + 2**31)[listed], return_inverse=True)
    return (
        np.bincount(slots.case[kept], minlength=cases),
        slots.control[kept],
        np.bincount(slots.choice, slots.chance * charge)[kept],
        np.bincount(keys >> 32, minlength=len(kept))[kept],
        (keys & 2**32 - 1) - 2**31,
        np.bincount(move, slots.chance[listed]).astype(np.float64),
    )


def _round_up(counts: Array, unit: Array) -> Array:
    return -(-counts // unit) * unit


@kernel
def _reach(kinds: _Kinds, ends: Array, offset: Array, cells: Array, kind: Array, seen: Array) -> int:
    """List the cells that can be reached from `cells[0]`, and their kinds. Returns how many, or one more than fit."""
    seen[cells[0] >> 6] = np.uint64(1) << np.uint64(cells[0] & 63)
    count, done = 1, 0
    while done < count:
        rest, row, slack = Index(cells[done]), 0, kinds.total
        for axis in range(len(kinds.shape) - 1, -1, -1):
            rest, coordinate = Index(rest // Index(kinds.shape[axis])), rest % Index(kinds.shape[axis])
            row += kinds.code[axis, coordinate]
            slack -= coordinate * (axis >= kinds.modes)
        kind[done] = kinds.kind[row, min(slack, kinds.kind.shape[1] - 1)]
        for move in range(ends[kind[done]], ends[kind[done] + 1]):
            cell = cells[done] + offset[move]
            if not has_bit(seen, cell):
                if count == len(cells):
                    return count + 1
                seen[cell >> 6] |= np.uint64(1) << np.uint64(cell & 63)
                cells[count] = cell
                count += 1
        done += 1
    return count
