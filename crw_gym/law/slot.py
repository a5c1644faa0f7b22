"""The queueing law: which controls are admissible, and what one slot does.

It is written here once. The environments, the fused rollouts and the solver all call these functions,
with x the (m,) int64 queue lengths and u the (l,) int8 control.
"""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Scratch, Sparse, column, inline
from crw_gym.law.dice import Dice, roll

LAWS = ("buffered", "reflected", "constrained")
EXIT = -1


class Law(NamedTuple):
    """A network under one of the laws, as flat arrays."""

    takes: Sparse  # the packets that one completion takes
    gives: Sparse  # and those that it gives for certain
    needs: Sparse  # the packets that an activity needs to start on its own
    claims: Sparse  # claims @ u <= x must hold too; only queues that activities can contend for have entries
    dice: Dice  # see `distributions`
    sources: Array  # the queues with arrivals
    exclusive: bool  # one event per slot
    relays: bool  # a packet can pass several activities in a slot, so some claims are negative
    left: Scratch  # (m,)
    carried: Scratch  # (l,)


@inline
def covers(x: Array, amounts: Sparse, j: int) -> bool:
    """Whether x holds the packets in column j."""
    enough = True
    for k in column(amounts, j):
        enough &= x[amounts.row[k]] >= amounts.value[k]
    return enough


@inline
def add(x: Array, amounts: Sparse, j: int, times: int) -> None:
    """x += times * column j."""
    for k in column(amounts, j):
        x[amounts.row[k]] += times * amounts.value[k]


@inline
def blocked(law: Law, x: Array, j: int) -> bool:
    """Whether no admissible control runs activity j."""
    return not law.relays and not covers(x, law.needs, j)


@inline
def claim(law: Law, x: Array, j: int) -> bool:
    """Start activity j on the packets in `law.left`, if there are enough."""
    if blocked(law, x, j) or not covers(law.left, law.claims, j):
        return False
    add(law.left, law.claims, j, -1)
    return True


@inline
def open_claims(law: Law, x: Array) -> None:
    """Put all packets up for claim."""
    for i in range(len(x)):
        law.left[i] = x[i]


@inline
def admit(law: Law, x: Array, u: Array) -> None:
    """Make u admissible: its activities claim packets in index order, and those that find too few idle."""
    if law.relays:  # a later activity may feed an earlier one, so first try u as a whole
        open_claims(law, x)
        for j in range(len(u)):
            add(law.left, law.claims, j, -u[j])
        short = False
        for i in range(len(x)):
            short |= law.left[i] < 0
        if not short:
            return
    open_claims(law, x)
    for j in range(len(u)):
        if u[j]:
            u[j] = claim(law, x, j)


@inline
def _serve(law: Law, x: Array, u: Array, first: int, last: int, luck: np.uint64) -> None:
    """x = [x + B(t)u]⁺ for the activities from `first` to `last`."""
    takes, carried = law.takes, law.carried
    count_dice = 1 + len(x)
    most = 0
    for j in range(first, last):
        carried[j] = roll(law.dice, count_dice + j, luck) if u[j] else 0
        if carried[j]:
            add(x, takes, j, -1)
            most = max(most, carried[j])
    if most > 1:  # a batch fills up from the packets that are still waiting
        for j in range(first, last):
            if carried[j] > 1:
                more = carried[j] - 1
                for k in column(takes, j):
                    more = min(more, max(x[takes.row[k]], 0) // takes.value[k])
                add(x, takes, j, -more)
                carried[j] = 1 + more
    for j in range(first, last):
        if carried[j]:
            add(x, law.gives, j, carried[j])
            target = roll(law.dice, count_dice + len(u) + j, luck)
            if target != EXIT:
                x[target] += carried[j]
    if len(law.needs.row) == 0:  # only the reflected law can overdraw a queue
        for k in range(takes.start[first], takes.start[last]):
            x[takes.row[k]] = max(x[takes.row[k]], 0)


@inline
def due(law: Law, x: Array, luck: np.uint64) -> int:
    """Under exclusive events, the one activity that may complete in this slot; i - m for an arrival at i."""
    return roll(law.dice, 0, luck) - len(x)


@inline
def advance(law: Law, x: Array, u: Array, luck: np.uint64) -> int:
    """One slot of (2.1), in place, under an admissible control. Returns the number of arrivals."""
    first, last = 0, len(u)
    if law.exclusive:
        first = due(law, x, luck)
        last = first + 1
        if first < 0:
            x[first + len(x)] += 1
            return 1
    _serve(law, x, u, first, last, luck)
    arrivals = 0
    if not law.exclusive:
        for k in range(len(law.sources)):
            count = roll(law.dice, 1 + law.sources[k], luck)
            x[law.sources[k]] += count
            arrivals += count
    return arrivals
