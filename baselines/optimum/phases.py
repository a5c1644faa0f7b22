"""How the states of the modes and the held servers become coordinates of the solver's grid.

A phase is what a mode remembers from one slot to the next: the state of a Markov chain, or the clock of a cycle. A mode
that is drawn anew in each slot has no phase. The number of servers that a non-preemptive activity holds is a phase too.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.policy.base import NotApplicable
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.jit import inline
from crw_gym.law.state import CYCLE, DRAW
from crw_gym.network import Network


class Axes(NamedTuple):
    """Some entries of the law's state, read as the coordinates of a grid."""

    places: Array  # (axes,) the index of each entry in the state
    sizes: Array  # (axes,) the number of values that its coordinate takes
    units: Array  # (axes,) the entry is the coordinate times this

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.tolist())


@inline
def number_of(axes: Axes, x: Array) -> int:
    """Returns the number of the state x in the grid of these axes. An observed clock is rounded to its unit."""
    number = 0
    for k in range(len(axes.places)):
        number = number * axes.sizes[k] + (x[axes.places[k]] + axes.units[k] // 2) // axes.units[k] % axes.sizes[k]
    return number


def mode_axes(model: Model) -> tuple[Axes, Axes]:
    """Returns the axes of the phases, and those of the modes that are drawn anew in each slot.

    The value function needs no axis for a drawn mode, as it says nothing about the next slot.
    """
    phases: list[tuple[int, int, int]] = []
    draws: list[tuple[int, int, int]] = []
    if extensions := model.law().extensions:
        modes = extensions.modes
        for k, kind in enumerate(modes.kind):
            if kind == CYCLE:
                period = int(modes.stays.value[modes.stays.start[k + 1] - 1])
                unit = math.gcd(period, modes.tick)
                phases.append((modes.clock[k], period // unit, unit))
            else:
                (draws if kind == DRAW else phases).append((modes.first + k, modes.states[k], 1))
        staffing = extensions.staffing
        phases += [(staffing.held_at[j], model.network.most_servers[j] + 1, 1) for j in staffing.activities]
    first, second = (Axes(*np.array(rows, np.int64).reshape(-1, 3).T.copy()) for rows in (phases, draws))
    return first, second


def check_observed(network: Network) -> None:
    """Refuse a network whose state an agent cannot see."""
    names = [*(f"the arrivals at {name!r}" for name in network.queue_names), *map(repr, network.activity_names)]
    hidden = [(f"The mode {mode.name!r}", "Make it observed") for mode in network.modes if not mode.observed]
    hidden += [
        (f"The progress of {name}", "Leave out its stages and mix")
        for name, timing in zip(names, network.arrival_timings + network.service_timings, strict=True)
        if not timing.memoryless
    ]
    if hidden:
        what, remedy = hidden[0]
        raise NotApplicable(
            f"{what} is hidden from the agent. The solver would see it, and so could report less than any agent can "
            f"reach. {remedy}, or compare with a learned field instead."
        )
