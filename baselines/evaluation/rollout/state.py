"""The arrays and the steps that the two compiled simulation loops share.

The loop in `general.py` runs any policy slot by slot. The one in `event_skipping.py` is faster on some networks. `law`
holds the network as arrays, a state is the m queue lengths followed by whatever else `crw_gym/law/state.py` lists, and
a field of type `Scratch` is an array that only this thread writes to.

There are n replications, m queues and l activities. An "area" is a queue length or backlog summed over slots, which
is the area under its graph. A segment is the run of slots that one call of a loop covers.
"""

from typing import NamedTuple

import numpy as np

from baselines.policy.call_log import CallLog, call_user
from crw_gym.checks import Array
from crw_gym.env.model import queue_cost
from crw_gym.jit import Scratch, inline, short_range
from crw_gym.law.slot import collect_counts
from crw_gym.law.state import Law

COST, AREA, ARRIVALS, LOST = range(4)  # the first columns of `RolloutState.sums`
DONE, STOP = range(2)  # the entries of `RolloutState.signals`
MAX_RUN = 2**14  # the most slots that a loop runs before it checks the stop flag, or refreshes a policy's running sums


class RolloutState(NamedTuple):
    """One thread's replications, and its scratch space."""

    keys: Array  # (n, 2) the seeds of two random streams: the network's, and the policy's (0 if it draws nothing)
    states: Array  # (n, state size)
    # Column COST is the total cost so far. The others are for the last segment alone: the AREA of the backlog, the
    # ARRIVALS, the packets LOST, and then the number of each kind of event that has a price (see `Counters`).
    sums: Array  # (n, 2 + number of counts)
    areas: Array  # (n, m) each queue's length, summed over the last segment
    weights: Array  # (m, 2) the linear and quadratic coefficients that `queue_cost` reads
    hook: CallLog | None  # calls the user's cost function, if there is one
    guide: Array  # the guide table from which `guided_event` samples an exclusive event
    skips_idle_events: bool  # whether to pass over a slot whose one event would complete an activity that is idle
    x: Scratch  # (state size,) the state of the running replication, and after a failure the state at fault
    previous: Scratch  # (state size,) its state one slot earlier, where the general loop needs that
    u: Scratch  # (l,) its control
    area: Scratch  # (m,) its row of `areas`, while that is being summed
    point: Scratch  # (m,) the argument of the user's cost function
    value: Scratch  # (1,) and its result
    signals: Scratch  # (2,) the number of slots DONE, and a flag with which Python tells the loop to STOP


@inline
def cost_and_backlog(state: RolloutState, x: Array) -> tuple[float, int]:
    """The cost of x, which is not finite if the user's function failed, and its backlog."""
    total, backlog = 0.0, 0
    for i in short_range(0, len(state.area)):
        total += queue_cost(state.weights, i, x[i])
        backlog += x[i]
    if state.hook is not None:
        for i in short_range(0, len(state.area)):
            state.point[i] = x[i]
        total = state.value[0] if call_user(state.hook, state.point, state.value) else np.nan
    return total, backlog


@inline
def copy(source: Array, target: Array) -> None:
    for i in short_range(0, len(target)):
        target[i] = source[i]


@inline
def sample_if_due(x: Array, samples: Array, taken: int, t: int, first: int, last: int, every: int) -> tuple[int, int]:
    """Copy x to `samples` if slot t is sampled. Returns the number taken, and the next sampled slot or else `last`."""
    if taken < len(samples) and t == first + taken * every:
        copy(x, samples[taken])
        taken += 1
    return taken, first + taken * every if taken < len(samples) else last


@inline
def store_results(law: Law, state: RolloutState, row: int, total: float, area: float, arrivals: int, lost: int) -> None:
    """Store the state and the sums of the replication in this row at the end of a segment, and clear `state.area`.

    `total` is its cost so far, and `area` is its total backlog summed over the segment.
    """
    copy(state.x, state.states[row])
    sums = state.sums[row]
    sums[COST], sums[AREA], sums[ARRIVALS], sums[LOST] = total, area, arrivals, lost
    for k in short_range(LOST + 1, len(sums)):
        sums[k] = 0.0
    collect_counts(law.extensions, sums, ARRIVALS)
    for i in short_range(0, len(state.area)):
        state.areas[row, i], state.area[i] = state.area[i], 0.0
