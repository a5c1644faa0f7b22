"""A trained neural policy, played in compiled code. It needs no PyTorch."""

from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from baselines.environments import EnvLike
from baselines.learning.saved import Saveable
from baselines.policy.base import Policy
from crw_gym.checks import Array
from crw_gym.env.actions import Actions
from crw_gym.env.model import Model
from crw_gym.jit import Scratch, inline, method, scratch
from crw_gym.law.state import Law

WIDTH = 64


class Layer(NamedTuple):
    weights: Array  # (inputs, outputs)
    bias: Array
    out: Scratch


@inline
def _apply(layer: Layer, inputs: Array) -> None:
    """The layer's output for the ReLU of `inputs`."""
    for k in range(len(layer.out)):
        layer.out[k] = layer.bias[k]
    for i in range(len(inputs)):
        value = inputs[i]
        if value > 0:
            for k in range(len(layer.out)):
                layer.out[k] += value * layer.weights[i, k]


class NeuralRule(NamedTuple):
    first: Layer
    second: Layer
    last: Layer
    encoding: Actions
    groups: Array  # where each entry of a discrete action has its outputs; empty for scores
    masked: bool
    inputs: Scratch
    allowed: Scratch
    action: Scratch

    @method
    def decide(self, law: Law, x: Array, luck: np.uint64, u: Array) -> bool:
        for i in range(len(x)):
            self.inputs[i] = np.log1p(x[i])
        _apply(self.first, self.inputs)
        _apply(self.second, self.first.out)
        _apply(self.last, self.second.out)
        out = self.last.out
        if self.masked:
            self.encoding.mask(law, x, self.allowed)
        for g in range(len(self.groups) - 1):
            best = self.groups[g]
            for k in range(best + 1, self.groups[g + 1]):
                if out[k] > out[best] and (self.allowed[k] or not self.masked):
                    best = k
            self.action[g] = best - self.groups[g]
        if len(self.groups) == 0:
            for j in range(len(u)):
                self.action[j] = min(out[j], 1.0) if out[j] > -1 else -1.0
        self.encoding.decode(law, x, self.action, u)
        return True


class NeuralPolicy(Policy, Saveable):
    """Two ReLU layers on log(1 + x), whose best output is played. `encoding` is the one it was trained with."""

    KIND = "neural"
    PREPROCESSING = MappingProxyType({"observation": "log1p"})

    def __init__(self, env: EnvLike, arrays: dict[str, Array], encoding: str) -> None:
        super().__init__(env)
        self._encoding = encoding
        self._own = Model(self.env_model.network, law=self.env_model.law_name, actions=encoding)
        sizes = [
            self._own.network.num_queues,
            WIDTH,
            WIDTH,
            self._own.mask_size or self._own.network.num_activities,
        ]
        shapes: dict[str, tuple[int, ...]] = {"masked": ()}
        for k in range(3):
            shapes |= {f"weights{k}": (sizes[k], sizes[k + 1]), f"bias{k}": (sizes[k + 1],)}
        self.arrays = self._checked(arrays, shapes)

    def _rule(self, fused: bool = False) -> NeuralRule:
        own, arrays = self._own, self.arrays
        space: Any = own.action_space()
        first, second, last = (
            Layer(arrays[f"weights{k}"], arrays[f"bias{k}"], scratch(len(arrays[f"bias{k}"]), np.float64))
            for k in range(3)
        )
        if own.encoding == "scores":
            groups, action = [], scratch(space.shape[0], np.float64)
        else:
            groups = [0, *np.cumsum(space.n if own.encoding == "index" else space.nvec)]
            action = scratch(len(groups) - 1)
        work = scratch(own.network.num_queues, np.float64), scratch(own.mask_size, np.int8), action
        return NeuralRule(first, second, last, own.actions(), np.array(groups, np.int64), bool(arrays["masked"]), *work)
