"""How modes start and move, and how a state and an observation relate.

A mode is an exogenous process that modulates rates (see `Modes`). An observation holds the m queue lengths and then one
number for each observed mode, followed by the held servers of each activity that cannot be interrupted.
x is a (state size,) int64 state, laid out as `state.py` describes.
"""

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Index, inline, short_range, signed
from crw_gym.law.distributions import sample, slot_rng
from crw_gym.law.staffing import count_present, read_held
from crw_gym.law.state import CYCLE, DRAW, Extensions, Law, Modes

# The largest fractions that, added to an index, never round to the next index in float32: below 256, and below 16,384.
_BELOW_ONE, _FURTHER_BELOW_ONE = 1 - 2.0**-16, 1 - 2.0**-10


@inline
def begin(law: Law, extensions: Extensions | None, x: Array, key: int) -> None:
    """Complete the first state of an episode from its queue lengths: sample the modes, and fill in the rest.

    The samples use the random numbers of slot -1, which no step uses.
    """
    if extensions is not None:
        modes = extensions.modes
        for k in short_range(0, len(modes.kind)):
            table = modes.start_table[k]
            x[modes.first + k] = sample(law.alias_tables, None, table, slot_rng(key, -1), modes.stream + k)
        measure_room(law, extensions, x)
        count_present(extensions.staffing, x)


@inline
def move(law: Law, modes: Modes, x: Array, k: int, rng: np.uint64) -> None:
    """Advance mode k by one step: a cycle by its clock, and any other mode by sampling its next state."""
    place = Index(modes.first + k)
    if modes.kind[k] == CYCLE:
        first, clock = signed(modes.stays.start[k]), modes.clock[k]
        x[clock] += modes.tick
        if x[clock] >= modes.stays.value[first + x[place]]:
            x[place] += 1
            if first + x[place] == modes.stays.start[k + 1]:  # the last state has ended, so the cycle starts again
                x[clock] -= modes.stays.value[first + x[place] - 1]
                x[place] = 0
    else:
        table = modes.start_table[k] if modes.kind[k] == DRAW else modes.move_table[k] + x[place]
        x[place] = sample(law.alias_tables, law.alias_tables.enumeration, table, rng, modes.stream + k)


@inline
def _cycle_interval(modes: Modes, k: int, state: int) -> tuple[int, int]:
    """The tick at which this state of the cycle k begins, and the number of ticks that it lasts."""
    entry = signed(modes.stays.start[k]) + state
    start = modes.stays.value[entry - 1] if state else 0
    return start, modes.stays.value[entry] - start


@inline
def observed_value(modes: Modes, x: Array, k: int) -> float:
    """What the agent sees of mode k: the index of its state, plus for a cycle the elapsed fraction of that state.

    The value is rounded to float32, so that a compiled policy sees just what the environment would show.
    """
    state = signed(x[modes.first + k])
    if modes.kind[k] != CYCLE:
        return float(state)
    start, length = _cycle_interval(modes, k, state)
    share = (x[modes.clock[k]] - start) / length
    most = _BELOW_ONE if state < 256 else _FURTHER_BELOW_ONE
    return float(np.float32(state + (share if share < most else most)))


@inline
def observe_extensions(extensions: Extensions | None, x: Array, out: Array, first: int) -> None:
    """Write what an observation has after the queue lengths to `out`, from `first` on: modes, then held servers."""
    if extensions is not None:
        modes, staffing = extensions.modes, extensions.staffing
        for n in short_range(0, len(modes.observed)):
            out[first + n] = observed_value(modes, x, modes.observed[n])
        for n in short_range(0, len(staffing.activities)):
            out[first + len(modes.observed) + n] = x[staffing.first_held + n]


@inline
def measure_room(law: Law, extensions: Extensions, x: Array) -> None:
    """Update the entries of x that hold the free room of the queues with a capacity."""
    for k in short_range(0, len(extensions.capped)):
        x[law.num_queues + k] = extensions.capacity[extensions.capped[k]] - x[extensions.capped[k]]


@inline
def state_from_observation(law: Law, extensions: Extensions | None, obs: Array, x: Array) -> bool:
    """Fill x with all that the (observation size,) array `obs` reveals, and return whether `obs` is possible.

    The entries of hidden modes and of the servers' progress are left as they are.
    """
    valid = True
    for i in short_range(0, law.num_queues):
        x[i] = signed(obs[i])
        valid &= (obs[i] >= 0) & (obs[i] <= 2.0**53) & (x[i] == obs[i])
    if extensions is not None:
        modes = extensions.modes
        measure_room(law, extensions, x)
        for k in short_range(0, len(extensions.capped)):
            valid &= x[law.num_queues + k] >= 0
        for n in short_range(0, len(modes.observed)):
            k, value = modes.observed[n], obs[law.num_queues + n]
            if not 0 <= value < modes.states[k]:
                return False
            state = signed(value)
            x[modes.first + k] = state
            if modes.kind[k] == CYCLE:
                start, length = _cycle_interval(modes, k, state)
                x[modes.clock[k]] = start + min(signed((value - state) * length + 0.5), length - 1)
            else:
                valid &= state == value
        valid &= read_held(law, extensions, obs, law.num_queues + len(modes.observed), x)
    return valid
