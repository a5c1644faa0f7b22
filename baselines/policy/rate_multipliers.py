"""How fast each activity works under the observed modes, as a multiple of its mean rate.

Policies use this to be opportunistic, for example to prefer a wireless link while its channel is good.
"""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.jit import Index, inline
from crw_gym.network.modes import Modulated


class RateMultipliers(NamedTuple):
    """An activity's multiplier is the product of two factors, one for its rate and one for its mean batch size.

    Factor k of activity j in state x is `factors[first[j, k] + step[j, k] * x[place[j, k]]]`.
    """

    place: Array  # (l, 2) where the factor's mode is in a state
    step: Array  # (l, 2) 1, or 0 if the factor is constant
    first: Array  # (l, 2) where its values begin in `factors`
    factors: Array  # the values of all factors, by state of their mode. Entry 0 is the constant 1.


def make_rate_multipliers(model: Model) -> RateMultipliers | None:
    """The model's multipliers, or None if it has no extensions. A factor whose mode is hidden counts as 1."""
    if (extensions := model.law().extensions) is None:
        return None
    modes, entries, factors = model.network.modes, [], [1.0]
    for timing in model.network.service_timings:
        pair = [timing.rate, timing.sizes]
        if timing.rate.mode == timing.batch.mode:  # they vary together, so they make one factor
            product = tuple(np.multiply(timing.rate.values, timing.sizes.values))
            pair = [Modulated(timing.rate.mode, product), Modulated(-1, (1,))]
        for part in pair:
            seen = part.mode >= 0 and modes[part.mode].observed and part.mean(modes) > 0
            entries.append((extensions.modes.first + part.mode, 1, len(factors)) if seen else (0, 0, 0))
            factors += [value / part.mean(modes) for value in part.values] if seen else []
    place, step, first = np.array(entries, Index).T.reshape(3, -1, 2).copy()
    return RateMultipliers(place, step, first, np.array(factors))


def rate_multipliers_in(model: Model, states: Array) -> Array | float:
    """The (n, l) multipliers of all activities in n states, or the number 1 if the model has no extensions."""
    if (multipliers := make_rate_multipliers(model)) is None:
        return 1.0
    return multipliers.factors[multipliers.first + multipliers.step * states[:, multipliers.place]].prod(axis=2)


@inline
def rate_multiplier(multipliers: RateMultipliers | None, x: Array, j: int) -> float:
    """The multiplier of activity j in state x."""
    product = 1.0
    if multipliers is not None:
        for k in range(2):
            product *= multipliers.factors[
                Index(multipliers.first[j, k] + multipliers.step[j, k] * x[multipliers.place[j, k]])
            ]
    return product
