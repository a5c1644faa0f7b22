"""What one slot can lead to, found by running the law itself with loaded dice."""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Scratch, inline, scratch, subroutine
from crw_gym.law.distributions import FIRST_LOADED, LOADED, ROLLS, Enumeration
from crw_gym.law.slot import advance
from crw_gym.law.state import Law

TOO_MANY = -1
_ALL = 2**62


class Outcomes(NamedTuple):
    """Rows that `list_outcomes` fills. Row 0 is always "nothing happens", and other rows may repeat a state."""

    states: Array  # (limit + 2, state size)
    weights: Array  # they sum to 1
    charges: Array  # what each outcome adds to the slot's cost
    arrivals: Array
    losses: Array
    fallen: Scratch  # per roll: its face when none is loaded
    faces: Scratch  # and how many it has
    enumeration: Enumeration  # that of the law
    least: float  # outcomes with a smaller chance are left out


def enumerable(law: Law) -> Law:
    """The law with dice that can be loaded. `list_outcomes` needs it, and each thread its own."""
    rolls = len(law.alias_tables.value) + len(law.alias_tables.start) + law.num_queues
    if law.extensions is not None:  # a server with progress rolls twice, and a pool or a group once per face
        rolls += 2 * int(law.extensions.timers.servers[law.extensions.timers.progress >= 0].sum()) + 2 * len(
            law.extensions.timers.lead
        )
        rolls += int(np.diff(law.alias_tables.start[1:]).max()) * len(law.extensions.timers.lead)
    enumeration = Enumeration(scratch(3), scratch(rolls), scratch(rolls), scratch(rolls, np.float64))
    return law._replace(alias_tables=law.alias_tables._replace(enumeration=enumeration))


def make_outcomes(law: Law, state_size: int, limit: int, least: float = 0.0) -> Outcomes:
    """Room for `limit` outcomes of a `enumerable` law."""
    assert law.alias_tables.enumeration is not None
    size, rolls = limit + 2, len(law.alias_tables.enumeration.outcome)
    numbers = [np.zeros(size, dtype) for dtype in (np.float64, np.float64, np.int64, np.int64)]
    weights, charges, arrivals, losses = numbers
    states = np.zeros((size, state_size), np.int64)
    return Outcomes(
        states,
        weights,
        charges,
        arrivals,
        losses,
        scratch(rolls),
        scratch(rolls),
        law.alias_tables.enumeration,
        float(least),
    )


@inline
def list_exactly(law: Law, x: Array, u: Array, out: Outcomes) -> int:
    """Every outcome of a slot in state x under the admissible control u, with its chance as its weight.

    Returns how many rows it filled, or TOO_MANY. Only the dice that matter are rolled, and their faces turn like an
    odometer.
    """
    enumeration, count = out.enumeration, _open(x, out)
    enumeration.status[FIRST_LOADED], enumeration.status[LOADED] = 0, _ALL
    while True:
        _try(law, x, u, np.uint64(0), out, count)
        rolls, chance, ways = enumeration.status[ROLLS], 1.0, 1.0
        k = 0
        while k < rolls and chance >= out.least:
            chance, ways, k = chance * enumeration.chance[k], ways * enumeration.faces[k], k + 1
        if chance >= out.least:
            count = _keep(x, out, count, chance)
        full = count == len(out.weights) or (out.least == 0 and ways > len(out.weights) and not law.exclusive)
        while rolls > 0 and (full or rolls > k or enumeration.outcome[rolls - 1] + 1 == enumeration.faces[rolls - 1]):
            rolls -= 1
            enumeration.outcome[rolls] = 0
        if rolls == 0:
            return TOO_MANY if full else count
        enumeration.outcome[rolls - 1] += 1


@inline
def list_outcomes(law: Law, x: Array, u: Array, rng: np.uint64, out: Outcomes) -> int:
    """Rows over which the weighted sum of any function is an unbiased estimate of its mean after one slot.

    Where they fit in `out`, they are all the outcomes, and the sum is exact. Otherwise they are the outcome of `rng`
    and, as far as there is room, all that differ from it in one roll: that leaves only the noise of two rolls together.
    """
    count = list_exactly(law, x, u, out)
    if count != TOO_MANY:
        return count
    enumeration, count = out.enumeration, _open(x, out)
    enumeration.status[FIRST_LOADED] = enumeration.status[LOADED] = 0
    _try(law, x, u, rng, out, count)
    rolls, count, room = enumeration.status[ROLLS], count + 1, len(out.weights) - 2
    reach, out.weights[1] = rolls, 1.0
    for k in range(rolls):
        out.fallen[k], out.faces[k] = enumeration.outcome[k], enumeration.faces[k]
    for k in range(rolls):
        room -= out.faces[k] - 1
        enumeration.status[FIRST_LOADED], enumeration.status[LOADED] = k, k + 1
        for outcome in range(out.faces[k] if room >= 0 else 0):
            if outcome != out.fallen[k]:
                enumeration.outcome[k] = outcome
                _try(law, x, u, rng, out, count)
                out.weights[1] -= enumeration.chance[k]
                count, reach = _keep(x, out, count, enumeration.chance[k]), max(reach, enumeration.status[ROLLS])
    for k in range(reach):
        enumeration.outcome[k] = 0
    return count


@inline
def _open(x: Array, out: Outcomes) -> int:
    for i in range(len(x)):
        out.states[0, i] = x[i]
    out.weights[0] = 0.0
    return 1


@subroutine
def _try(law: Law, x: Array, u: Array, rng: np.uint64, out: Outcomes, row: int) -> None:
    ahead = out.states[row]
    for i in range(len(x)):
        ahead[i] = x[i]
    out.enumeration.status[ROLLS] = 0
    out.arrivals[row], out.losses[row], out.charges[row] = advance(law, ahead, u, rng)


@inline
def _keep(x: Array, out: Outcomes, row: int, weight: float) -> int:
    """Give the row its weight, or give that to row 0 if nothing happened. Returns the next free row."""
    same = (out.arrivals[row] == 0) & (out.losses[row] == 0) & (out.charges[row] == 0)
    for i in range(len(x)):
        same &= out.states[row, i] == x[i]
    if same:
        out.weights[0] += weight
        return row
    out.weights[row] = weight
    return row + 1
