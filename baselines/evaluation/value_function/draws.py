"""Control variates for the noise of modes that are drawn afresh in each slot, such as a downlink's channels.

What a slot achieves depends on all the draws together, through the agent's choice, and no product of two features can
follow that. But the joint draw s is independent of the queue lengths q in the same slot. So for any function f and any
value k, f(q) (1{s = k} - P(s = k)) has mean zero, whatever the agent does.
"""

import functools
import math

import numpy as np

from crw_gym.checks import Array
from crw_gym.env.model import Model


class DrawControls:
    """At most `most` such terms, scaled to the (N, state size) sampled `states`.

    The functions f are 1, the queue lengths, and if there is room a saturating function of each length.

    Attributes:
        size: The number of terms. It is 0 if no mode is drawn, or if the draws have too many joint values.
    """

    def __init__(self, model: Model, states: Array, most: int) -> None:
        network, extensions, m = model.network, model.law().extensions, model.network.num_queues
        drawn = {k: mode for k, mode in enumerate(network.modes) if mode.kind == "draw"}
        self._shape = [len(mode.states) for mode in drawn.values()]
        values = math.prod(self._shape)
        self._per_queue = min((most // values - 1) // m, 2)  # how many functions each queue has
        self.size = (values - 1) * (1 + self._per_queue * m) if self._per_queue > 0 else 0
        if extensions and self.size:
            self._places = [extensions.modes.first + k for k in drawn]
            self._chances = functools.reduce(np.kron, [mode.chances for mode in drawn.values()])
            self._means = states[:, :m].mean(axis=0)

    def sums(self, states: Array, groups: int) -> Array:
        """Returns the (groups, size) sums of the terms over equal groups of consecutive states."""
        if not self.size:
            return np.zeros((groups, 0))
        lengths, values = states[:, : len(self._means)], len(self._chances)
        functions = [np.ones(len(states)), *(lengths - self._means).T]
        if self._per_queue > 1:
            functions += [*(lengths / (lengths + 1 + self._means / 4)).T]
        draws = np.ravel_multi_index(tuple(states[:, self._places].T), self._shape)
        bins = np.arange(groups).repeat(len(states) // groups) * values + draws
        sums = np.array([np.bincount(bins, f, groups * values) for f in functions]).reshape(-1, groups, values)
        terms = sums - sums.sum(axis=2, keepdims=True) * self._chances
        return np.hstack(terms[..., 1:])  # the terms of one function add up to zero, so one is left out
