"""How modes start and move, and what an agent observes of a state."""

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Index, inline, short_range, signed
from crw_gym.law.distributions import sample, slot_rng
from crw_gym.law.state import CYCLE, DRAW, Extensions, Law, Modes

_BELOW_ONE = 1 - 2.0**-16  # so that an index plus a share never rounds to the next index in float32


@inline
def begin(law: Law, extensions: Extensions | None, x: Array, key: int) -> None:
    """Complete the first state of an episode from its queue lengths."""
    if extensions is not None:
        modes = extensions.modes
        measure_room(law, extensions, x)
        for k in short_range(0, len(modes.kind)):
            x[modes.first + k] = sample(
                law.alias_tables, None, modes.start_table[k], slot_rng(key, -1), modes.stream + k
            )


@inline
def move(law: Law, modes: Modes, x: Array, k: int, rng: np.uint64) -> None:
    """One step of mode k."""
    place = Index(modes.first + k)
    if modes.kind[k] == CYCLE:
        first, clock = signed(modes.stays.start[k]), modes.clock[k]
        x[clock] += modes.tick
        if x[clock] >= modes.stays.value[first + x[place]]:
            x[place] += 1
            if first + x[place] == modes.stays.start[k + 1]:
                x[clock] -= modes.stays.value[first + x[place] - 1]
                x[place] = 0
    else:
        table = modes.start_table[k] if modes.kind[k] == DRAW else modes.move_table[k] + x[place]
        x[place] = sample(law.alias_tables, law.alias_tables.enumeration, table, rng, modes.stream + k)


@inline
def _stay(modes: Modes, k: int, state: int) -> tuple[int, int]:
    """The tick at which a cycle's state begins, and its length."""
    entry = signed(modes.stays.start[k]) + state
    start = modes.stays.value[entry - 1] if state else 0
    return start, modes.stays.value[entry] - start


@inline
def observed_value(modes: Modes, x: Array, k: int) -> float:
    """Mode k as it is observed: the index of its state, plus for a cycle the share of that state that has passed."""
    state = signed(x[modes.first + k])
    if modes.kind[k] != CYCLE:
        return float(state)
    start, length = _stay(modes, k, state)
    share = (x[modes.clock[k]] - start) / length
    return float(np.float32(state + (share if share < _BELOW_ONE else _BELOW_ONE)))


@inline
def observe_modes(extensions: Extensions | None, x: Array, out: Array, first: int) -> None:
    """Write the observed modes to `out`, from `first` on."""
    if extensions is not None:
        for n in short_range(0, len(extensions.modes.observed)):
            out[first + n] = observed_value(extensions.modes, x, extensions.modes.observed[n])


@inline
def measure_room(law: Law, extensions: Extensions, x: Array) -> None:
    for k in short_range(0, len(extensions.capped)):
        x[law.num_queues + k] = extensions.capacity[extensions.capped[k]] - x[extensions.capped[k]]


@inline
def state_from_observation(law: Law, extensions: Extensions | None, obs: Array, x: Array) -> bool:
    """Fill x with all that an observation tells. Returns whether the environment could have given it."""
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
                start, length = _stay(modes, k, state)
                x[modes.clock[k]] = start + min(signed((value - state) * length + 0.5), length - 1)
            else:
                valid &= state == value
    return valid
