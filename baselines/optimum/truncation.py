"""Builds the finite Markov decision process of a network whose queue lengths are capped.

Arrivals that would pass a cap are lost. Service that would overfill a queue does not happen, as losing its packet would
be a way to get rid of it. For that reason too, a dispatcher sends nothing to a queue at its cap while it has another
choice.

One case of overfilling loses the packet instead: where the queue fills up by itself and is served together with another
one. A repair that gives back both a job and the machine would otherwise wait for ever at a full queue.

`mdp.py` defines the words cell, move, kind, draw and choice. A state's slack is its room below the cap on the sum.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from baselines.optimum.boundary import Boundary, loss_charges, state_costs
from baselines.optimum.mdp import MAX_CELLS, MDP, Grid, Moves, has_bit
from baselines.optimum.transitions import SlotOutcomes, TooLarge, Transitions
from crw_gym.checks import Array
from crw_gym.jit import Index, kernel

MAX_STATES = 10_000_000
MAX_WORK = 2_000_000_000  # the most moves, over all choices in all states, that one policy improvement may look at
_MAX_COST = 1e100  # of one state, so that sums of squared values do not overflow


def _too_large(boundary: Boundary, states: str, limit: int = MAX_STATES) -> TooLarge:
    reason = "" if limit == MAX_STATES else " for a network with so many controls and outcomes"
    return TooLarge(
        f"Caps of {boundary} give {states} states, and the limit is {limit:,}{reason}. "
        "Give smaller caps with max_queue, or compare with a learned field instead."
    )


def check_box(boundary: Boundary, limit: int = MAX_CELLS, phases: tuple[int, ...] = ()) -> None:
    """Raises TooLarge, before any work, if the grid within these caps has more cells than `limit`."""
    if (size := math.prod([*phases, *(boundary.caps + 1).tolist()])) > limit:
        raise _too_large(boundary, f"up to {size:,}" if size < 10**15 else f"about 10^{int(math.log10(size))}")


class _Kinds(NamedTuple):
    """A look-up table from coordinates to kinds. States equally near to every cap and to zero are of one kind."""

    shape: Array  # (axes,) the shape of the grid
    modes: int  # the number of axes before those of the queues
    total: int  # the cap on the sum of the queues
    code: Array  # (axes, the longest): what a coordinate adds to the state's row in `kind`
    kind: Array  # (rows, slacks): the kind; all slacks that one slot cannot use up share the last column


def truncate(transitions: Transitions, boundary: Boundary, report: Callable[[], None] = lambda: None) -> MDP:
    """Returns the decision process on the states within the boundary that can be reached from the initial one.

    Its grid has an axis for each phase, and then one for each queue. `report` is called now and then as a sign of
    progress. Raises TooLarge if the process is past a limit.
    """
    check_box(boundary, phases=transitions.phases)
    model, modes = transitions.model, len(transitions.phases)
    shape = (*transitions.phases, *(boundary.caps + 1).tolist())
    kinds, points, slacks = _sort_into_kinds(transitions, boundary, shape)
    parts, listed, done, batch = [], 0, 0, 1
    while done < len(points):  # in batches that double until they hold about 100,000 outcomes
        some = slice(done, done + batch)
        slots = transitions.at(points[some], boundary.caps < model.network.capacity)
        parts.append(_choices(transitions, boundary, slots, points[some], slacks[some]))
        listed, done = listed + len(slots.choice), done + batch
        transitions.check(listed * max(len(points) / done, 1))  # an underestimate, as the first kinds have the fewest
        batch = max(1, min(2 * batch, 100_000 * batch // max(len(slots.choice), 1)))
        report()
    choices, control, charge, counts, offset, chance = map(np.concatenate, zip(*parts, strict=True))
    choices, start = (np.concatenate([[0], np.cumsum(sizes)]).astype(Index) for sizes in (choices, counts))
    moves = Moves(start, offset.astype(np.int32), chance)

    # Find the states, by a search from the initial cell.
    size, ends = math.prod(shape), start[choices[:: len(transitions.draws)]]
    limit = min(MAX_STATES, MAX_WORK // max(int(np.diff(ends).max()), 1))
    cells, kind = np.zeros(min(limit, size), np.int32), np.zeros(min(limit, size), Index)
    cells[0] = first = np.ravel_multi_index((*transitions.first_phase, *model.network.initial), shape)
    count = _reach(kinds, ends, moves.offset, cells, kind, np.zeros(size // 64 + 1, np.uint64))
    if count > limit:
        raise _too_large(boundary, f"more than {limit:,}", limit)
    order = np.argsort(cells[:count])
    cells, kind = cells[order], kind[order]

    # Find their holding costs, in batches that keep the memory small.
    cost = np.zeros(count)
    for some in (slice(k, k + 20_000) for k in range(0, count, 20_000)):
        cost[some] = state_costs(model, np.column_stack(np.unravel_index(cells[some], shape)[modes:]))
        report()
    if (largest := np.abs(cost).max()) > _MAX_COST:
        raise TooLarge(
            f"Within caps of {boundary} a cost reaches {largest:.3g}, past the limit of {_MAX_COST:g}. Lower it."
        )
    grid, first = Grid.of(cells, size), int(np.searchsorted(cells, first))
    return MDP(grid, transitions.draws, moves, kind, choices, control, charge, cost, first)


def _sort_into_kinds(
    transitions: Transitions, boundary: Boundary, shape: tuple[int, ...]
) -> tuple[_Kinds, Array, Array]:
    """Returns the table of kinds, and for each kind its least point and its slack.

    Along a queue's axis, each length near zero or near the cap is a level of its own, and all between share one.
    """
    modes = len(transitions.phases)
    levels = [np.arange(size) for size in transitions.phases]
    for cap, depth, rise in zip(boundary.caps, transitions.depths, transitions.rises, strict=True):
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
    total = boundary.limits[-1]
    slacks = np.arange(1 if boundary.total is None else transitions.rise + 1)
    # Keep the pairs of a row and a slack that some state has.
    occurs = least[:, modes:].sum(axis=1)[:, None] <= total - slacks
    occurs[:, :-1] &= (beyond[:, modes:] - 1).sum(axis=1)[:, None] >= total - slacks[:-1]
    row, slack = np.nonzero(occurs)
    kind = (np.cumsum(occurs) - 1).reshape(occurs.shape)
    slack[slack == slacks[-1]] = MAX_CELLS
    return _Kinds(np.array(shape), modes, int(total), code, kind), least[row], slack


def _choices(
    transitions: Transitions, boundary: Boundary, slots: SlotOutcomes, points: Array, slacks: Array
) -> tuple[Array, ...]:
    """Applies the caps to the outcomes at these points, and merges the outcomes that make the same move.

    Returns the number of choices for each point and draw; each choice's control, charge and number of moves; and each
    move's offset and probability.
    """
    modes, cases = len(transitions.phases), len(points) * len(transitions.draws)
    point = slots.case[slots.choice] // len(transitions.draws)
    room, slack = boundary.caps - points[point, modes:], slacks[point]

    # Service that would overfill a queue is blocked. A choice that loses a packet which the agent could have kept is
    # dropped, unless every choice of that point and draw does.
    overfills: Array = (slots.served > room) & ~transitions.dispatched_to & ~transitions.loses_overflow
    blocked = np.count_nonzero(overfills, axis=1) > 0
    served = np.where(blocked[:, None], 0, slots.served)
    routes_to = transitions.controls[slots.control] @ transitions.lets_in.T > 0
    avoidable = (routes_to | ~transitions.loses_overflow)[slots.choice]
    spills = np.bincount(slots.choice, ((served > room) & avoidable).any(axis=1) | (served.sum(axis=1) > slack)) > 0
    kept = ~spills | (np.bincount(slots.case, ~spills)[slots.case] == 0)
    # What still does not fit is lost, and charged for.
    unit = transitions.loss_units
    change = served + slots.arrived - _round_up(np.maximum(served + slots.arrived - room, 0), unit)
    loss_charge = loss_charges(transitions.model, boundary)
    charge = slots.charge * ~blocked + ((served + slots.arrived - change) * loss_charge[:-1]).sum(axis=1)
    charge += np.maximum(change.sum(axis=1) - slack, 0) * loss_charge[-1]
    for i in reversed(range(change.shape[1])):  # what does not fit in the sum is lost at the last queues first
        if not (excess := np.maximum(change.sum(axis=1) - slack, 0)).any():
            break
        entered = np.maximum(change[:, i] - np.where(transitions.dispatched_to[i], 0, served[:, i]), 0)
        change[:, i] -= np.minimum(_round_up(excess, unit[i]), entered)

    strides = np.cumprod([1, *(boundary.caps + 1)[::-1], *transitions.phases[::-1]])[-2::-1]
    offset = np.hstack([slots.phase - points[point, :modes], change]) @ strides
    listed = kept[slots.choice] & (offset != 0)
    # A key holds the choice in its upper 32 bits, and the shifted offset in its lower ones.
    keys, move = np.unique((slots.choice << 32 | offset + 2**31)[listed], return_inverse=True)
    return (
        np.bincount(slots.case[kept], minlength=cases),
        slots.control[kept],
        (np.bincount(slots.choice, slots.chance * charge) - slots.saving)[kept],
        np.bincount(keys >> 32, minlength=len(kept))[kept],
        (keys & 2**32 - 1) - 2**31,
        np.bincount(move, slots.chance[listed]).astype(np.float64),
    )


def _round_up(counts: Array, unit: Array) -> Array:
    return -(-counts // unit) * unit


@kernel
def _reach(kinds: _Kinds, ends: Array, offset: Array, cells: Array, kind: Array, seen: Array) -> int:
    """Lists in `cells` the cells that can be reached from `cells[0]`, and in `kind` their kinds, breadth first.

    The moves of kind k are `offset[ends[k]:ends[k + 1]]`, and `seen` is a zeroed bit set over all cells. Returns the
    number of cells, or one more than `cells` holds if they do not fit.
    """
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
