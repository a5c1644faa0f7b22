"""The inputs of a neural network, as a function of the observation."""

import contextlib

import numpy as np
from gymnasium import spaces

from baselines.environments import model_of
from baselines.environments.layers import Layer
from crw_gym import Network
from crw_gym.checks import Array


class Inputs:
    """Maps an observation to log(1 + x) of each queue length, followed by a one-hot code of each observed mode.

    The code is one-hot because the order of a mode's states means nothing. A cyclic mode has a second entry for each
    state, which holds the fraction of that state's duration that has passed. Without a network, every entry of the
    observation is taken to be a queue length.
    """

    def __init__(self, network: Network | None) -> None:
        seen = [mode for mode in network.modes if mode.observed] if network else []
        self.cycles = np.array([mode.kind == "cycle" for mode in seen], np.bool_)
        sizes = np.array([len(mode.states) for mode in seen], np.int64) * (1 + self.cycles)
        self.starts = np.cumsum([0, *sizes])  # where each mode's entries begin after the queues', and their total

    def __call__(self, obs: Array) -> Array:
        """The inputs for one observation, or for each row of a batch."""
        if not len(self.cycles):
            return np.log1p(obs)
        lengths, readings = np.split(np.asarray(obs), [-len(self.cycles)], axis=-1)
        shares, states = np.modf(readings)
        places = self.starts[:-1] + states.astype(np.int64) * (1 + self.cycles)
        modes = np.zeros((*lengths.shape[:-1], self.starts[-1]), shares.dtype)
        np.put_along_axis(modes, places + self.cycles, shares, axis=-1)
        np.put_along_axis(modes, places, 1, axis=-1)
        return np.concatenate([np.log1p(lengths), modes], axis=-1)

    def space(self, observations: spaces.Box) -> spaces.Box:
        """The space of the inputs, given that of the observations."""
        m = observations.shape[-1] - len(self.cycles)
        room = [(0, 0)] * (len(observations.shape) - 1) + [(0, self.starts[-1])]
        low, high = (np.log1p(bound[..., :m]) for bound in (observations.low, observations.high))
        return spaces.Box(np.pad(low, room), np.pad(high, room, constant_values=1), dtype=np.float32)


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
