"""The kernels that step a batch of environments.

Masks and steps depend on a queue only up to the most packets that one slot can take from it. A state cut to
those depths is a pattern. On a small network, `step` notes what the law answers for each pattern, action
and outcome of the dice, and `replay` then needs only a lookup.
"""

import math
from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.env.actions import Actions
from crw_gym.env.model import Model, queue_cost
from crw_gym.jit import Index, copy_bytes, inline, kernel, shift_row, short_range, signed
from crw_gym.law.distributions import AliasTables, count_outcomes, joint_outcome, joint_outcomes, slot_rng
from crw_gym.law.modes import observe_modes
from crw_gym.law.slot import advance, collect_counts
from crw_gym.law.state import Law, num_counts

KEY, SLOT, _PATTERN, ARRIVALS, LOST = CLOCK = range(5)
COUNTS = slice(ARRIVALS, None)  # the vector of counts: ARRIVALS, LOST, and then those of the law's `Counters`
_DIALS = len(CLOCK)  # a network with a memo has no further counts
_MEMO_BYTES = 2**22
_UNSEEN = -1


class Rows(NamedTuple):
    x: Array  # (n, state size) int64: the queue lengths, and then the rest of the state
    u: Array  # (n, l): the controls that ran last, kept only without a memo
    clock: Array  # (n, `clock_size`) int64: KEY, SLOT, the pattern of x, and the COUNTS so far
    resting: Array  # (n,) bool: rows that `step` only observes


class StepMemo(NamedTuple):
    terms: Array  # (4, m): each queue's two weights in `queue_cost`, its depth, and its place value in a pattern
    change: Array  # (patterns, actions, outcomes, m + 1) int32: the change of x, and the arrivals
    masks: Array  # (patterns, actions) int8; a row is still zero if it has not been met
    rngs: Array  # (n,) of this slot
    shares: Array  # (n,) its random numbers
    outcomes: Array  # (n,) and how the dice fall


class Batch(NamedTuple):
    """All that a step reads and writes, but for the new arrays that it returns."""

    alias_tables: AliasTables
    memo: StepMemo
    weights: Array  # of `queue_cost`
    rows: Rows
    actions: Array  # (n, entries)
    rewards: Array  # (n,)


def clock_size(model: Model) -> int:
    return ARRIVALS + num_counts(model.law())


def make_memo(model: Model, law: Law, rows: int, enabled: bool) -> StepMemo:
    """It is empty where it would not fit."""
    m = model.network.num_queues
    digits, shape = np.zeros((m, 2), np.int64), (0, 0, 0, m + 1)
    if enabled and law.extensions is None and model.encoding == "index" and m <= 16:
        depths = model.depths()
        wanted = (math.prod((depths + 1).tolist()), model.mask_size, count_outcomes(law.alias_tables), m + 1)
        if 4 * math.prod(wanted) <= _MEMO_BYTES:
            digits, shape = np.column_stack([depths, np.cumprod([1, *depths[:-1] + 1])]), wanted
    work = np.zeros(rows, np.uint64), np.zeros(rows), np.zeros(rows, Index)
    terms = np.hstack([model.cost_weights(), digits]).T.copy()
    return StepMemo(terms, np.full(shape, _UNSEEN, np.int32), np.zeros(shape[:2], np.int8), *work)


@inline
def _digit(terms: Array, i: int, length: int) -> int:
    return min(length, signed(terms[2, i])) * signed(terms[3, i])


@kernel
def replay(batch: Batch, queues: tuple[int, ...], obs: Array, masks: Array) -> int:
    """Step rows from the memo, until one is new to it. Returns the first row that `step` has to go on from.

    It works in short passes, so that the rows overlap in the processor.
    """
    memo, actions, clock, changes = batch.memo, batch.actions.flat, batch.rows.clock.flat, batch.memo.change.flat
    n, (_, width, ways, _), valid = len(batch.rewards), memo.change.shape, True
    m = len(queues)  # a tuple's length is a constant, which sets the width of the vectors
    for row in short_range(0, n):
        valid &= bool(np.uint64(actions[row]) < np.uint64(width))
        memo.rngs[row] = slot_rng(clock[row * _DIALS + KEY], clock[row * _DIALS + SLOT])
    if not valid:
        return 0
    joint_outcomes(batch.alias_tables, memo.rngs, memo.shares, memo.outcomes)
    done = n
    for row in short_range(0, n):
        dials = row * _DIALS
        change = Index((clock[dials + _PATTERN] * width + actions[row]) * ways + memo.outcomes[row]) * (m + 1)
        if changes[change + m] == _UNSEEN:
            done = row
            break
        clock[dials + SLOT] += 1
        clock[dials + ARRIVALS] += changes[change + m]
        cost, pattern = shift_row(queues, batch.rows.x, obs, row, memo.change, change, memo.terms)
        batch.rewards[row], clock[dials + _PATTERN] = 0.0 - cost, pattern
    for row in short_range(0, done):
        start = Index(clock[row * _DIALS + _PATTERN] * width)
        if not memo.masks.flat[start]:
            for later in short_range(row, done):  # they have moved, and need only be observed
                batch.rows.resting[later] = True
            return row
        copy_bytes(masks, row * width, memo.masks, start, width)
    return done


@kernel
def step(batch: Batch, law: Law, encoding: Actions, first: int, obs: Array, masks: Array) -> int:
    """Step the rows from `first` on by the law. Returns -1, or else a row with a bad action and changes nothing."""
    memo, rows, m = batch.memo, batch.rows, law.num_queues
    n = len(rows.x)
    width, size = len(masks) // n, len(obs) // n
    for row in range(first, n):
        if not rows.resting[row] and not encoding.contains(batch.actions[row]):
            return row
    for row in range(first, n):
        x, resting, cost, pattern = rows.x[row], rows.resting[row], 0.0, 0
        charge = (
            0.0 if resting else _advance_row(law, encoding, memo, x, rows.u[row], rows.clock[row], batch.actions[row])
        )
        for i in range(m):
            obs[Index(row * size + i)] = x[i]
            cost, pattern = cost + queue_cost(batch.weights, i, x[i]), pattern + _digit(memo.terms, i, x[i])
        observe_modes(law.extensions, x, obs, row * size + m)
        if not resting:
            batch.rewards[row] = 0.0 - (cost + charge)
        rows.resting[row], rows.clock[row, _PATTERN] = False, pattern
        mask = memo.masks[pattern] if len(memo.masks) else masks[row * width : (row + 1) * width]
        if not len(memo.masks) or not mask[0]:
            encoding.mask(law, x, mask)
        if len(memo.masks):
            copy_bytes(masks, row * width, mask, 0, width)
    return -1


@inline
def _advance_row(law: Law, encoding: Actions, memo: StepMemo, x: Array, u: Array, clock: Array, action: Array) -> float:
    """Returns the slot's charge."""
    m, remembers = len(x), len(memo.change) > 0
    rng = slot_rng(clock[KEY], clock[SLOT])
    change = memo.change[clock[_PATTERN], int(action[0]), joint_outcome(law.alias_tables, rng) if remembers else 0]
    for i in range(m * remembers):
        change[i] = -x[i]  # may wrap around, and then wraps back below
    encoding.decode(law, x, action, u)
    arrivals, lost, charge = advance(law, x, u, rng)
    clock[SLOT] += 1
    clock[ARRIVALS] += arrivals
    clock[LOST] += lost
    collect_counts(law.extensions, clock, ARRIVALS)
    if remembers:
        for i in range(m):
            change[i] += x[i]
        change[m] = arrivals
    return charge
