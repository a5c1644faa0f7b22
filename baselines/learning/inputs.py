"""The inputs of a neural network, as a function of the observation."""

import contextlib

import numpy as np
from gymnasium import spaces

from baselines.environments import model_of
from baselines.environments.layers import Layer
from crw_gym import Network
from crw_gym.checks import Array
from crw_gym.jit import inline
from crw_gym.law.modes import observed_value
from crw_gym.law.state import Modes
from crw_gym.network.modes import MAX_STATES

_SEGMENTS = 24  # of a cycle with too many periods for a learner to tell apart


def segments(states: int) -> int:
    """The number of states that a learner sees of a mode. A long cycle of periods is cut into equal segments."""
    return states if states <= MAX_STATES else _SEGMENTS


_segments_in_kernel = inline(segments)


@inline
def segment_value(modes: Modes, x: Array, k: int) -> tuple[float, int]:
    """The segment of mode k in the state x, plus the share of it that has passed, and the number of its segments."""
    count = _segments_in_kernel(modes.states[k])
    return observed_value(modes, x, k) * (count / modes.states[k]), count


class Inputs:
    """Maps an observation to log(1 + x) of each queue length, a one-hot code of each mode, and log(1 + held servers).

    The code is one-hot because the order of a mode's states means nothing. A cyclic mode has a second entry for each
    state, which holds the fraction of that state's duration that has passed. Without a network, every entry of the
    observation is taken to be a queue length.
    """

    def __init__(self, network: Network | None) -> None:
        seen = [mode for mode in network.modes if mode.observed] if network else []
        self.cycles = np.array([mode.kind == "cycle" for mode in seen], np.bool_)
        counts = np.array([segments(len(mode.states)) for mode in seen], np.int64)
        self.scales = counts / [len(mode.states) for mode in seen]  # from a mode's states to its segments
        self.starts = np.cumsum([0, *counts * (1 + self.cycles)])  # where each mode's code begins, and their total
        self.held = int(network.is_held.sum()) if network else 0

    def _split(self, obs: Array) -> list[Array]:
        """The queue lengths, the modes and the held servers."""
        end = obs.shape[-1] - self.held
        return np.split(obs, [end - len(self.cycles), end], axis=-1)

    def __call__(self, obs: Array) -> Array:
        """The inputs for one observation, or for each row of a batch."""
        if not len(self.cycles):
            return np.log1p(obs)
        lengths, readings, held = self._split(np.asarray(obs))
        shares, states = np.modf(readings * self.scales)
        places = self.starts[:-1] + states.astype(np.int64) * (1 + self.cycles)
        modes = np.zeros((*lengths.shape[:-1], self.starts[-1]), np.result_type(readings, np.float32))
        np.put_along_axis(modes, places + self.cycles, shares, axis=-1)
        np.put_along_axis(modes, places, 1, axis=-1)
        return np.concatenate([np.log1p(lengths), modes, np.log1p(held)], axis=-1)

    def space(self, observations: spaces.Box) -> spaces.Box:
        """The space of the inputs, given that of the observations."""

        def bound(limits: Array, of_codes: int) -> Array:
            lengths, _, held = self._split(limits)
            codes = np.full((*lengths.shape[:-1], self.starts[-1]), of_codes, limits.dtype)
            return np.concatenate([np.log1p(lengths), codes, np.log1p(held)], axis=-1)

        return spaces.Box(bound(observations.low, 0), bound(observations.high, 1), dtype=np.float32)


def inputs_for(env: Layer, space: spaces.Space) -> tuple[Inputs, spaces.Box]:
    """The inputs for an environment whose observations lie in `space`, and the space of those inputs.

    Modes are told from lengths only where the observations are still a network's own, or a stack of them.
    """
    if not isinstance(space, spaces.Box):
        raise ValueError(f"LogObservation needs observations in a Box, got {space}. Put it nearer to the environment.")
    network = None
    with contextlib.suppress(ValueError):  # it may be another library's environment
        model = model_of(env)
        network = model.network if space.shape[-1] == model.observation_size else None
    inputs = Inputs(network)
    return inputs, inputs.space(space)
