"""A cache of the transitions of a policy's Markov chain, which is filled as a rollout meets them.

Under a deterministic policy the next state depends only on the present state and on the joint outcome of the slot's
random variables. A small network keeps returning to the same states, so nearly every slot can be looked up, which is
several times faster than asking the policy and the law again. `general.py` uses it.
"""

from typing import NamedTuple

import numpy as np

from baselines.evaluation.rollout.journal import Journal, cache_moves, repeat_moves
from baselines.evaluation.rollout.state import copy
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.env.shortcuts import TRANSITION_CACHE
from crw_gym.jit import Index, inline, scratch, short_range, signed, subroutine
from crw_gym.law.distributions import count_outcomes, joint_outcome, slot_rng
from crw_gym.law.state import Law

COST, BACKLOG, VISITS = range(3)  # the columns of `stats`
_SIZE, _LIMIT, _SLOTS, VISITED = range(4)  # the entries of `status`
_MAX_QUEUES, _MAX_OUTCOMES, _BYTES = 8, 64, 2**24


class TransitionCache(NamedTuple):
    """The states met so far and the transitions between them. States are numbered from 1, so 0 means unknown."""

    states: Array  # (capacity, m)
    stats: Array  # (capacity, 3) a state's COST, BACKLOG and its VISITS since the last `flush_visits`
    successor: Array  # (capacity, outcomes) int32: the next state after each outcome, or 0
    arrivals: Array  # (outcomes,) the packets that arrive with each outcome
    hash_table: Array  # (a power of two,) int32: the states' numbers, by open addressing
    visited: Array  # (capacity + 1,) int32: a list of the states with VISITS
    # The states stored, the most that fit (0 if the cache is not in use), the slots run since it was last emptied,
    # and the length of the list `visited`.
    status: Array
    journal: Journal | None = None  # it has the moves of each transition, if single jobs are being followed


def make_transition_cache(model: Model, deterministic: bool) -> TransitionCache:
    """An empty cache, with no room if it cannot be used. The system allots its memory only as states are met."""
    m = model.network.num_queues
    usable = deterministic and m <= _MAX_QUEUES and TRANSITION_CACHE.applies_to(model)
    outcomes = count_outcomes(model.law().alias_tables) if usable else 0
    if outcomes > _MAX_OUTCOMES:
        outcomes = 0
    capacity = _BYTES // (8 * m + 4 * outcomes + 44) if outcomes else 0  # the divisor is about a state's bytes
    status = scratch(4)
    status[_LIMIT] = max(capacity - 1, 0)
    return TransitionCache(
        states=np.zeros((capacity, m), np.int64),
        stats=np.zeros((capacity, 3)),
        successor=np.zeros((capacity, outcomes), np.int32),
        arrivals=scratch(outcomes),
        hash_table=np.zeros(1 << (2 * capacity).bit_length(), np.int32),
        visited=np.zeros(capacity + 1, np.int32),
        status=status,
    )


def is_in_use(cache: TransitionCache) -> bool:
    """Whether the cache has room, and has not turned itself off."""
    return bool(cache.status[_LIMIT])


@inline
def follow(
    law: Law, cache: TransitionCache, state: int, key: int, t: int, limit: int, total: float, area: float
) -> tuple[int, int, float, float, int]:
    """Follow cached transitions from this state in slot t, until one is unknown or slot `limit` is reached.

    Returns the state and the slot reached, `total` and `area` with the costs and backlogs added, and the arrivals.
    """
    stats, visited, arrivals = cache.stats, cache.status[VISITED], 0
    while t < limit:
        outcome = Index(joint_outcome(law.alias_tables, slot_rng(key, t)))
        if not cache.successor[Index(state), outcome]:
            break
        repeat_moves(cache.journal, state * cache.successor.shape[1] + outcome, t + 1)
        state, t = cache.successor[Index(state), outcome], t + 1
        total += stats[Index(state), COST]
        area += stats[Index(state), BACKLOG]
        if stats[Index(state), VISITS] == 0:
            cache.visited[visited], visited = state, visited + 1
        stats[Index(state), VISITS] += 1
        arrivals += cache.arrivals[outcome]
    cache.status[VISITED] = visited
    return state, t, total, area, arrivals


@inline
def load(cache: TransitionCache, state: int, x: Array) -> tuple[float, int]:
    """Copy the state's queue lengths to x. Returns its cost and its backlog."""
    copy(cache.states[state], x)
    return cache.stats[state, COST], int(cache.stats[state, BACKLOG])


@inline
def record(
    law: Law, cache: TransitionCache, previous: int, rng: np.uint64, arrivals: int, x: Array, cost: float, areas: Array
) -> int:
    """Store that the slot with this `rng` led from the state `previous` to x. Returns the number of x, or else 0."""
    if cache.status[_LIMIT] == 0:
        return 0
    state = _number_of(cache, x, cost, areas)
    if previous and state:
        outcome = Index(joint_outcome(law.alias_tables, rng))
        cache.successor[previous, outcome], cache.arrivals[outcome] = state, arrivals
        cache_moves(cache.journal, previous * cache.successor.shape[1] + outcome)
    return state


@inline
def count_slots(cache: TransitionCache, slots: int) -> None:
    cache.status[_SLOTS] += slots


@subroutine
def _number_of(cache: TransitionCache, x: Array, cost: float, areas: Array) -> int:
    """The number of state x, which is added if it is new. If the cache is full, it is emptied and the result is 0."""
    code = np.uint64(0)
    for i in short_range(0, len(x)):
        code = (code + np.uint64(x[i])) * np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing: 2⁶⁴ / the golden ratio
    place = signed(code >> np.uint64(40)) & (len(cache.hash_table) - 1)
    while cache.hash_table[place]:
        state, same = cache.hash_table[place], True
        for i in short_range(0, len(x)):
            same &= cache.states[state, i] == x[i]
        if same:
            return state
        place = (place + 1) & (len(cache.hash_table) - 1)
    if cache.status[_SIZE] == cache.status[_LIMIT]:
        if cache.status[_SLOTS] < 4 * cache.status[_LIMIT]:
            cache.status[_LIMIT] = 0  # states hardly recur, so caching them only costs time
        flush_visits(cache, areas)
        cache.status[_SIZE] = cache.status[_SLOTS] = 0
        for place in range(len(cache.hash_table)):
            cache.hash_table[place] = 0
        return 0
    cache.status[_SIZE] += 1
    state = cache.status[_SIZE]
    cache.hash_table[place] = state
    backlog = 0.0
    for i in short_range(0, len(x)):
        cache.states[state, i] = x[i]
        backlog += x[i]
    cache.stats[state, COST], cache.stats[state, BACKLOG], cache.stats[state, VISITS] = cost, backlog, 0.0
    for k in range(cache.successor.shape[1]):
        cache.successor[state, k] = 0
    return state


@subroutine
def flush_visits(cache: TransitionCache, areas: Array) -> None:
    """Add the queue lengths of all counted visits to the (m,) `areas`, and set the counts back to 0."""
    for state in cache.visited[: cache.status[VISITED]]:
        for i in short_range(0, len(areas)):
            areas[i] += cache.stats[state, VISITS] * cache.states[state, i]
        cache.stats[state, VISITS] = 0.0
    cache.status[VISITED] = 0
