"""The kernels that step a batch of n environments, which `Engine` calls.

`step` advances each environment by the law, and works for every network. `replay` is a shortcut for small networks.
Action masks and the change of the state depend on a queue's length only up to its depth, which is the most packets
that one slot can take from it. The queue lengths, each cut off at its depth, are called a pattern, and there are few
patterns. `step` stores what the law did for each pattern, action and outcome of the slot's random variables in the
step cache, so that `replay` needs only a lookup when the same three come up again.
"""

import math
from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.env.actions import Actions
from crw_gym.env.model import Model, queue_cost
from crw_gym.env.shortcuts import STEP_CACHE
from crw_gym.jit import Index, copy_bytes, inline, kernel, shift_row, short_range, signed
from crw_gym.law.distributions import AliasTables, count_outcomes, guided_outcome, joint_outcome, make_guide, slot_rng
from crw_gym.law.modes import observe_extensions
from crw_gym.law.slot import advance, collect_counts
from crw_gym.law.state import Law, num_counts

# The columns of `Rows.clock`: the key of the episode's random stream, its slot, the pattern of its state, and counts.
KEY, SLOT, _PATTERN, ARRIVALS, LOST = CLOCK = range(5)
COUNTS = slice(ARRIVALS, None)  # the vector of counts: ARRIVALS, LOST, and then those of the law's `Counters`
_CLOCK_SIZE = len(CLOCK)  # a network with a step cache has no further counts
_CACHE_BYTES = 2**22
_INTERVALS = 1024  # of a guide table
_UNSEEN = -1


class Rows(NamedTuple):
    """The states of n environments, one in each row."""

    x: Array  # (n, state size) int64: the queue lengths, and then the rest of the state
    u: Array  # (n, l): the controls that ran last, kept only without a cache
    clock: Array  # (n, `clock_size`) int64: KEY, SLOT, the pattern of x, and the COUNTS so far
    paused: Array  # (n,) bool: rows that `step` observes but does not advance


class StepCache(NamedTuple):
    """What the law has answered so far. `change` and `masks` are empty where the cache is not used."""

    terms: Array  # (4, m): each queue's two weights in `queue_cost`, its depth, and its place value in a pattern
    change: Array  # (patterns, actions, outcomes, m + 1) int32: the change of x, and the arrivals
    masks: Array  # (patterns, actions) int8; a row is still zero if it has not been met
    guides: Array  # (uncertain tables, intervals) a guide table for each random variable of a slot
    outcomes: Array  # (n,) the number of each row's joint outcome


class Batch(NamedTuple):
    """Everything that a step reads and writes, except for the observations and masks, which are new each time."""

    alias_tables: AliasTables
    cache: StepCache
    weights: Array  # (m, 2) the linear and quadratic coefficients that `queue_cost` reads
    rows: Rows
    actions: Array  # (n, entries)
    rewards: Array  # (n,)


def clock_size(model: Model) -> int:
    """The number of columns of `Rows.clock`."""
    return ARRIVALS + num_counts(model.law())


def make_step_cache(model: Model, law: Law, rows: int, enabled: bool) -> StepCache:
    """A step cache for that many rows. It has no room if the model is not supported or has too many patterns."""
    m = model.network.num_queues
    digits, shape = np.zeros((m, 2), np.int64), (0, 0, 0, m + 1)
    if enabled and model.encoding == "index" and m <= 16 and STEP_CACHE.applies_to(model):
        depths = model.depths()
        wanted = (math.prod((depths + 1).tolist()), model.mask_size, count_outcomes(law.alias_tables), m + 1)
        if 4 * math.prod(wanted) <= _CACHE_BYTES:
            digits, shape = np.column_stack([depths, np.cumprod([1, *depths[:-1] + 1])]), wanted
    guides = [make_guide(law.alias_tables, table, _INTERVALS) for table in law.alias_tables.uncertain if shape[0]]
    work = np.array(guides, np.int32).reshape(-1, _INTERVALS), np.zeros(rows, Index)
    terms = np.hstack([model.cost_weights(), digits]).T.copy()
    return StepCache(terms, np.full(shape, _UNSEEN, np.int32), np.zeros(shape[:2], np.int8), *work)


@inline
def _digit(terms: Array, i: int, length: int) -> int:
    """What queue i adds to the number of a pattern, which is written with one digit for each queue."""
    return min(length, signed(terms[2, i])) * signed(terms[3, i])


@inline
def _sample_outcomes(tables: AliasTables, cache: StepCache, clock: Array) -> None:
    """Turn the zeros in `cache.outcomes` into each row's `joint_outcome`, table by table."""
    outcomes, flat = cache.outcomes, clock.flat
    for k in short_range(0, len(cache.guides)):
        table, guide = tables.uncertain[k], cache.guides[k]
        size = tables.start[table + 1] - tables.start[table]
        for row in short_range(0, len(outcomes)):
            rng = slot_rng(flat[row * _CLOCK_SIZE + KEY], flat[row * _CLOCK_SIZE + SLOT])
            outcomes[row] = outcomes[row] * size + guided_outcome(tables, table, guide, rng)


@kernel
def replay(batch: Batch, queues: tuple[int, ...], obs: Array, masks: Array) -> int:
    """Step the rows from the cache, up to the first that it lacks. Returns the row from which `step` must go on.

    `queues` is any tuple of length m. The flat `obs` (n * m,) and `masks` (n * actions,) are filled in. The work is
    done in several short passes over the rows, so that the processor can overlap consecutive rows.
    """
    cache, actions, clock, changes = batch.cache, batch.actions.flat, batch.rows.clock.flat, batch.cache.change.flat
    n, (_, width, num_outcomes, _), valid = len(batch.rewards), cache.change.shape, True
    m = len(queues)  # a tuple's length is a constant, which sets the width of the vectors
    for row in range(n):
        valid &= bool(np.uint64(actions[row]) < np.uint64(width))
        cache.outcomes[row] = 0
    if not valid:
        return 0
    _sample_outcomes(batch.alias_tables, cache, batch.rows.clock)
    done = n
    for row in short_range(0, n):
        clock_start = row * _CLOCK_SIZE
        change = Index((clock[clock_start + _PATTERN] * width + actions[row]) * num_outcomes + cache.outcomes[row]) * (
            m + 1
        )
        if changes[change + m] == _UNSEEN:
            done = row
            break
        clock[clock_start + SLOT] += 1
        clock[clock_start + ARRIVALS] += changes[change + m]
        cost, pattern = shift_row(queues, batch.rows.x, obs, row, cache.change, change, cache.terms)
        batch.rewards[row], clock[clock_start + _PATTERN] = 0.0 - cost, pattern
    for row in short_range(0, done):
        start = Index(clock[row * _CLOCK_SIZE + _PATTERN] * width)
        if not cache.masks.flat[start]:
            for later in short_range(row, done):  # they have moved, and need only be observed
                batch.rows.paused[later] = True
            return row
        copy_bytes(masks, row * width, cache.masks, start, width)
    return done


@kernel
def step(batch: Batch, law: Law, encoding: Actions, first: int, obs: Array, masks: Array) -> int:
    """Step the rows from `first` on by the law, and fill in their parts of the flat `obs` and `masks`.

    Returns -1, or else the first row whose action is outside the action space, in which case nothing has changed.
    """
    cache, rows, m = batch.cache, batch.rows, law.num_queues
    n = len(rows.x)
    width, size = len(masks) // n, len(obs) // n
    for row in short_range(first, n):
        if not rows.paused[row] and not encoding.contains(batch.actions[row]):
            return row
    for row in short_range(first, n):
        x, paused, cost, pattern = rows.x[row], rows.paused[row], 0.0, 0
        charge = 0.0
        if not paused:
            charge = _advance_row(law, encoding, cache, x, rows.u[row], rows.clock[row], batch.actions[row])
        for i in short_range(0, m):
            obs[Index(row * size + i)] = x[i]
            cost, pattern = cost + queue_cost(batch.weights, i, x[i]), pattern + _digit(cache.terms, i, x[i])
        observe_extensions(law.extensions, x, obs, row * size + m)
        if not paused:
            batch.rewards[row] = 0.0 - (cost + charge)
        rows.paused[row], rows.clock[row, _PATTERN] = False, pattern
        mask = cache.masks[pattern] if len(cache.masks) else masks[row * width : (row + 1) * width]
        if not len(cache.masks) or not mask[0]:  # action 0 is always allowed, so a zero marks a pattern not met yet
            encoding.mask(law, x, mask)
        if len(cache.masks):
            copy_bytes(masks, row * width, mask, 0, width)
    return -1


@inline
def _advance_row(
    law: Law, encoding: Actions, cache: StepCache, x: Array, u: Array, clock: Array, action: Array
) -> float:
    """Advance one row by a slot, and cache the change. Returns the slot's charge for waiting, activities and losses."""
    m, caching = len(x), len(cache.change) > 0
    rng = slot_rng(clock[KEY], clock[SLOT])
    change = cache.change[clock[_PATTERN], int(action[0]), joint_outcome(law.alias_tables, rng) if caching else 0]
    for i in short_range(0, m * caching):  # the change is the new x less the old one
        change[i] = -x[i]  # may overflow int32, which adding the new x below undoes
    encoding.decode(law, x, action, u)
    arrivals, lost, charge = advance(law, x, u, rng)
    clock[SLOT] += 1
    clock[ARRIVALS] += arrivals
    clock[LOST] += lost
    collect_counts(law.extensions, clock, ARRIVALS)
    if caching:
        for i in short_range(0, m):
            change[i] += x[i]
        change[m] = arrivals
    return charge
