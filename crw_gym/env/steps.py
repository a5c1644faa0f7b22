"""The kernels that step a batch of environments.

Masks and steps depend on a queue only up to the most packets that one slot can take from it. A state cut to
those depths is a pattern. On a small network, `step` notes what the law answers for each pattern, action
and outcome of the dice, and `replay` then needs only a lookup.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.env.actions import Actions
from crw_gym.env.model import Model, queue_cost
from crw_gym.jit import Index, copy_bytes, inline, kernel
from crw_gym.law.dice import Dice, count_outcomes, outcome, slot_luck
from crw_gym.law.slot import Law, advance

KEY, SLOT, ARRIVALS, _PATTERN, _OUTCOME = range(5)
_MEMO_BYTES = 2**22
_UNSEEN = -1


class Rows(NamedTuple):
    x: Array  # (n, m) int64: the queue lengths
    u: Array  # (n, l) int8: the controls that ran last, kept only without a memo
    clock: Array  # (n, 5) int64: KEY, SLOT, the ARRIVALS so far, the pattern of x, and the outcome of the dice
    resting: Array  # (n,) bool: rows that `step` only observes


class StepMemo(NamedTuple):
    digits: Array  # (m, 2): each queue's depth, and its place value in a pattern
    change: Array  # (patterns, actions, outcomes, m + 1) int32: the change of x, and the arrivals
    masks: Array  # (patterns, actions) int8; a row is still zero if it has not been met


def make_memo(model: Model, dice: Dice, enabled: bool) -> StepMemo:
    """It is empty where it would not fit."""
    m = model.network.num_queues
    digits, shape = np.zeros((m, 2), np.int64), (0, 0, 0, m + 1)
    if enabled and model.encoding == "index" and m <= 16:
        depths = model.depths()
        wanted = (math.prod((depths + 1).tolist()), model.mask_size, count_outcomes(dice), m + 1)
        if 4 * math.prod(wanted) <= _MEMO_BYTES:
            digits, shape = np.column_stack([depths, np.cumprod([1, *depths[:-1] + 1])]), wanted
    return StepMemo(digits, np.full(shape, _UNSEEN, np.int32), np.zeros(shape[:2], np.int8))


@inline
def _tally(memo: StepMemo, weights: Array, i: int, length: int, cost: float, pattern: int) -> tuple[float, int]:
    return cost + queue_cost(weights, i, length), pattern + min(length, memo.digits[i, 0]) * memo.digits[i, 1]


@kernel
def replay(arrays: tuple[Any, ...], obs: Array, masks: Array) -> int:
    """Step rows from the memo, until one is new to it. Returns how many; none if any action is bad."""
    queues, dice, memo, weights, x, clock, actions, rewards = arrays
    n, m, width = len(x), len(queues), memo.masks.shape[1]  # a tuple's length is a constant, so the loops unroll
    valid = True
    for row in range(n):
        valid &= (actions[row, 0] >= 0) & (actions[row, 0] < width)
        # Rolling the dice is a long chain of operations. In a loop this short, those of many rows overlap.
        clock[row, _OUTCOME] = outcome(dice, slot_luck(clock[row, KEY], clock[row, SLOT]))
    if not valid:
        return 0
    for row in range(n):
        change = memo.change[Index(clock[row, _PATTERN]), Index(actions[row, 0]), Index(clock[row, _OUTCOME])]
        if change[m] == _UNSEEN:
            return row
        cost, pattern = 0.0, 0
        for i in range(m):
            length = x[row, i] + change[i]
            cost, pattern = _tally(memo, weights, i, length, cost, pattern)
            x[row, i] = length
            obs[Index(row * m + i)] = length
        if not memo.masks[Index(pattern), 0]:
            for i in range(m):
                x[row, i] -= change[i]
            return row
        copy_bytes(masks, row * width, memo.masks, pattern * width, width)
        rewards[row], clock[row, _PATTERN] = 0.0 - cost, pattern
        clock[row, SLOT] += 1
        clock[row, ARRIVALS] += change[m]
    return n


@kernel
def step(arrays: tuple[Law, Actions, StepMemo, Array, Rows, Array, Array], first: int, obs: Array, masks: Array) -> int:
    """Step the rows from `first` on by the law. Returns -1, or else a row with a bad action and changes nothing."""
    law, encoding, memo, weights, rows, actions, rewards = arrays
    n, m = rows.x.shape
    width = len(masks) // n
    for row in range(first, n):
        if not rows.resting[row] and not encoding.contains(actions[row]):
            return row
    for row in range(first, n):
        x, resting = rows.x[row], rows.resting[row]
        if not resting:
            _advance_row(law, encoding, memo, x, rows.u[row], rows.clock[row], actions[row])
        cost, pattern = 0.0, 0
        for i in range(m):
            obs[row * m + i] = x[i]
            cost, pattern = _tally(memo, weights, i, x[i], cost, pattern)
        if not resting:
            rewards[row] = 0.0 - cost
        rows.resting[row], rows.clock[row, _PATTERN] = False, pattern
        if len(memo.masks):
            if not memo.masks[pattern, 0]:
                encoding.mask(law, x, memo.masks[pattern])
            copy_bytes(masks, row * width, memo.masks, pattern * width, width)
        else:
            encoding.mask(law, x, masks[row * width : (row + 1) * width])
    return -1


@inline
def _advance_row(law: Law, encoding: Actions, memo: StepMemo, x: Array, u: Array, clock: Array, action: Array) -> None:
    m, remembers = len(x), len(memo.change) > 0
    luck = slot_luck(clock[KEY], clock[SLOT])
    change = memo.change[clock[_PATTERN], int(action[0]), outcome(law.dice, luck) if remembers else 0]
    for i in range(m * remembers):
        change[i] = -x[i]  # may wrap around, and then wraps back below
    encoding.decode(law, x, action, u)
    arrivals = advance(law, x, u, luck)
    clock[SLOT] += 1
    clock[ARRIVALS] += arrivals
    if remembers:
        for i in range(m):
            change[i] += x[i]
        change[m] = arrivals
