"""What the fused loops work on: one thread's replications, and their sums."""

from typing import NamedTuple

import numpy as np

from baselines.policy.call_log import CallLog, call_user
from crw_gym.checks import Array
from crw_gym.env.model import queue_cost
from crw_gym.jit import Scratch, inline, short_range
from crw_gym.law.slot import collect_counts
from crw_gym.law.state import Law

COST, AREA, ARRIVALS, LOST = range(4)
DONE, STOP = range(2)
STRETCH = 2**14  # slots between two looks at the stop flag, at most


class RolloutState(NamedTuple):
    """One thread's replications, and its scratch space."""

    keys: Array  # (n, 2) of the luck, and of a randomised policy's stream or 0
    states: Array  # (n, state size)
    sums: Array  # (n, 2 + counts) the COST, the AREA, and from ARRIVALS on the vector of counts
    areas: Array  # (n, m) to which the queue lengths are added
    weights: Array  # of `queue_cost`
    hook: CallLog  # of the user's cost function, if there is one
    x: Scratch  # on failure, the state at fault
    u: Scratch
    area: Scratch  # (m,)
    point: Scratch  # the argument of the user's cost function
    value: Scratch  # and its result
    signals: Scratch  # the slots DONE, and a flag that tells it to STOP


@inline
def measure(walker: RolloutState, x: Array) -> tuple[float, int]:
    """The cost of x, which is not finite if the user's function failed, and its backlog."""
    total, backlog = 0.0, 0
    for i in short_range(0, len(walker.area)):
        total += queue_cost(walker.weights, i, x[i])
        backlog += x[i]
    if walker.hook.callback:
        for i in short_range(0, len(walker.area)):
            walker.point[i] = x[i]
        total = walker.value[0] if call_user(walker.hook, walker.point, walker.value) else np.nan
    return total, backlog


@inline
def copy(source: Array, target: Array) -> None:
    for i in short_range(0, len(target)):
        target[i] = source[i]


@inline
def hand_in(law: Law, walker: RolloutState, row: int, total: float, area: float, arrivals: int, lost: int) -> None:
    copy(walker.x, walker.states[row])
    sums = walker.sums[row]
    sums[COST], sums[AREA], sums[ARRIVALS], sums[LOST] = total, area, arrivals, lost
    for k in short_range(LOST + 1, len(sums)):
        sums[k] = 0.0
    collect_counts(law.extensions, sums, ARRIVALS)
    for i in short_range(0, len(walker.area)):
        walker.areas[row, i], walker.area[i] = walker.area[i], 0.0
