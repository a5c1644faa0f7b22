"""How the solver counts the states of the modes."""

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
    """Entries of the law's state, each read as a whole number of units below a size."""

    places: Array
    sizes: Array
    units: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.tolist())


@inline
def number_of(axes: Axes, x: Array) -> int:
    """The state's number among all that these axes can show. A clock that was observed may be a little off."""
    number = 0
    for k in range(len(axes.places)):
        number = number * axes.sizes[k] + (x[axes.places[k]] + axes.units[k] // 2) // axes.units[k] % axes.sizes[k]
    return number


def mode_axes(model: Model) -> tuple[Axes, Axes]:
    """The phases, which are the states of chains and the clocks of cycles; and the modes that are drawn.

    The values need no axis for a drawn mode, as it says nothing about the next slot.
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
    first, second = (Axes(*np.array(rows, np.int64).reshape(-1, 3).T.copy()) for rows in (phases, draws))
    return first, second


def check_observed(network: Network) -> None:
    """Refuse a network whose state an agent cannot see."""
    timings = zip(
        network.queue_names + network.activity_names, network.arrival_timings + network.service_timings, strict=True
    )
    hidden = [(f"The mode {mode.name!r}", "Make it observed") for mode in network.modes if not mode.observed]
    hidden += [
        (f"The progress of {'the arrivals at ' * (k < network.num_queues)}{name!r}", "Leave out its stages and mix")
        for k, (name, timing) in enumerate(timings)
        if not timing.memoryless
    ]
    for what, remedy in hidden:
        raise NotApplicable(
            f"{what} is hidden from the agent. The solver would see it, and so could report less than any agent can "
            f"reach. {remedy}, or compare with a learned field instead."
        )
