"""The Markov chain of a policy, remembered as a rollout meets it.

Under a deterministic policy the next state depends only on the state and on how the slot's dice fall. A
small network revisits few states, so nearly every slot is a lookup of what the policy and the law answered
before, which is several times faster than asking them again.
"""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import inline, scratch, short_range, signed, subroutine
from crw_gym.law.distributions import count_outcomes
from crw_gym.law.state import Law

COST, BACKLOG, VISITS = range(3)
_SIZE, _LIMIT, _AGE, VISITED = range(4)
_MAX_QUEUES, _MAX_OUTCOMES, _BYTES = 8, 64, 2**24


class TransitionCache(NamedTuple):
    """States are numbered from 1, so that 0 can mean unknown."""

    states: Array  # (capacity, m)
    facts: Array  # (capacity, 3) a state's COST, BACKLOG and its VISITS since the last `flush`
    successor: Array  # (capacity, outcomes) int32
    arrivals: Array  # (outcomes,)
    hashed: Array  # (a power of two,) int32, a hash table of the states
    visited: Array  # int32: the states with VISITS
    status: Array  # the states known, their limit (0 once it has given up), the slots walked with them, and VISITED


def make_memo(law: Law, usable: bool) -> TransitionCache:
    """Its pages are touched only as states are met."""
    m = law.num_queues
    outcomes = count_outcomes(law.alias_tables) if usable and law.extensions is None and m <= _MAX_QUEUES else 0
    if not 0 < outcomes <= _MAX_OUTCOMES:
        outcomes = 0
    capacity = _BYTES // (8 * m + 4 * outcomes + 44) if outcomes else 0
    status = scratch(4)
    status[_LIMIT] = max(capacity - 1, 0)
    return TransitionCache(
        states=np.zeros((capacity, m), np.int64),
        facts=np.zeros((capacity, 3)),
        successor=np.zeros((capacity, outcomes), np.int32),
        arrivals=scratch(outcomes),
        hashed=np.zeros(1 << (2 * capacity).bit_length(), np.int32),
        visited=np.zeros(capacity + 1, np.int32),
        status=status,
    )


@inline
def in_use(memo: TransitionCache) -> bool:
    return memo.status[_LIMIT] > 0


@inline
def age(memo: TransitionCache, slots: int) -> None:
    memo.status[_AGE] += slots


@subroutine
def number(memo: TransitionCache, x: Array, cost: float, areas: Array) -> int:
    """The number of state x. It is 0 if the memo is full, which is then emptied into `areas`."""
    code = np.uint64(0)
    for i in short_range(0, len(x)):
        code = (code + np.uint64(x[i])) * np.uint64(0x9E3779B97F4A7C15)
    place = signed(code >> np.uint64(40)) & (len(memo.hashed) - 1)
    while memo.hashed[place]:
        state, same = memo.hashed[place], True
        for i in short_range(0, len(x)):
            same &= memo.states[state, i] == x[i]
        if same:
            return state
        place = (place + 1) & (len(memo.hashed) - 1)
    if memo.status[_SIZE] == memo.status[_LIMIT]:
        if memo.status[_AGE] < 4 * memo.status[_LIMIT]:
            memo.status[_LIMIT] = 0  # states hardly recur, so remembering them only costs time
        flush(memo, areas)
        memo.status[_SIZE] = memo.status[_AGE] = 0
        for place in range(len(memo.hashed)):
            memo.hashed[place] = 0
        return 0
    memo.status[_SIZE] += 1
    state = memo.status[_SIZE]
    memo.hashed[place] = state
    backlog = 0.0
    for i in short_range(0, len(x)):
        memo.states[state, i] = x[i]
        backlog += x[i]
    memo.facts[state, COST], memo.facts[state, BACKLOG], memo.facts[state, VISITS] = cost, backlog, 0.0
    for k in range(memo.successor.shape[1]):
        memo.successor[state, k] = 0
    return state


@subroutine
def flush(memo: TransitionCache, areas: Array) -> None:
    """Add the visits to each queue's area."""
    for state in memo.visited[: memo.status[VISITED]]:
        for i in short_range(0, len(areas)):
            areas[i] += memo.facts[state, VISITS] * memo.states[state, i]
        memo.facts[state, VISITS] = 0.0
    memo.status[VISITED] = 0
