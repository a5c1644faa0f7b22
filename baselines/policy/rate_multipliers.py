"""How fast each activity is under the observed modes, relative to its mean."""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.jit import Index, inline
from crw_gym.network.modes import Modulated


class RateMultipliers(NamedTuple):
    """It is the product of a factor for the rate and one for the batch."""

    place: Array  # (l, 2) where the factor's mode is in a state
    step: Array  # (l, 2) 1, or 0 if the factor is constant
    first: Array  # (l, 2) where its values begin in `factors`
    factors: Array


def make_rate_multipliers(model: Model) -> RateMultipliers | None:
    """None in a network without extensions. A hidden mode counts with its mean."""
    if (extensions := model.law().extensions) is None:
        return None
    modes, entries, factors = model.network.modes, [], [1.0]
    for timing in model.network.service_timings:
        pair = [timing.rate, timing.sizes]
        if timing.rate.mode == timing.batch.mode:
            pair = [
                Modulated(timing.rate.mode, tuple(np.multiply(*(part.values for part in pair)))),
                Modulated(-1, (1,)),
            ]
        for part in pair:
            seen = part.mode >= 0 and modes[part.mode].observed and part.mean(modes) > 0
            entries.append((extensions.modes.first + part.mode, 1, len(factors)) if seen else (0, 0, 0))
            factors += [value / part.mean(modes) for value in part.values] if seen else []
    place, step, first = np.array(entries, Index).T.reshape(3, -1, 2).copy()
    return RateMultipliers(place, step, first, np.array(factors))


def rate_multipliers_in(model: Model, states: Array) -> Array | float:
    """(N, l): `rate_multiplier` every activity in N states."""
    if (pace := make_rate_multipliers(model)) is None:
        return 1.0
    return pace.factors[pace.first + pace.step * states[:, pace.place]].prod(axis=2)


@inline
def rate_multiplier(pace: RateMultipliers | None, x: Array, j: int) -> float:
    product = 1.0
    if pace is not None:
        for k in range(2):
            product *= pace.factors[Index(pace.first[j, k] + pace.step[j, k] * x[pace.place[j, k]])]
    return product
