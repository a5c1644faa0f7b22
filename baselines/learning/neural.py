"""A trained neural policy, played in compiled code. It needs no PyTorch."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from baselines.environments import EnvLike
from baselines.environments.layers import choice_counts
from baselines.learning.inputs import Inputs, segment_value
from baselines.learning.saved import LearnedPolicy
from baselines.policy.base import Rule
from baselines.policy.maxweight import PerturbedMaxWeight
from crw_gym import checks
from crw_gym.checks import Array
from crw_gym.env.actions import Actions
from crw_gym.env.model import Model
from crw_gym.jit import BLOCK_WIDTH, Index, Scratch, affine_block, inline, method, scratch, short_range, signed
from crw_gym.law.distributions import uniform
from crw_gym.law.modes import observe_extensions
from crw_gym.law.state import CYCLE, Extensions, Law

WIDTH = BLOCK_WIDTH
_CACHE_LINE = 64  # bytes
_NEGLIGIBLE = -16.0  # an output this far below the best is never drawn


class Layers(NamedTuple):
    """Fully connected layers. The outputs of each are padded to blocks of WIDTH, which fit the vector registers."""

    weights: Array  # (rows, WIDTH): for each block of each layer, a row of biases and then a row for each input
    sizes: Array  # the number of inputs, and then of each layer's outputs
    starts: Array  # where the inputs, and then each layer's outputs, begin in `units`; and the length of that
    tanh: bool  # the activation function of the hidden layers, which is otherwise ReLU
    units: Scratch


@inline
def _propagate(layers: Layers) -> None:
    """Compute all the layers' units from the inputs, which stand first in `layers.units`."""
    units, starts, depth, row = layers.units, layers.starts, len(layers.sizes) - 1, 0
    for k in range(depth):
        inputs = units[starts[k] : starts[k] + layers.sizes[k]]
        for first in range(starts[k + 1], starts[k + 2], WIDTH):
            block = units[first:]
            affine_block(layers.weights[row:], inputs, block)
            row += 1 + len(inputs)
            if k < depth - 1:
                _activate(block, layers.tanh)


@inline
def _activate(block: Array, tanh: bool) -> None:
    if tanh:
        for k in range(WIDTH):
            block[k] = math.tanh(block[k])
    else:
        for k in range(WIDTH):
            block[k] = block[k] if block[k] > 0 else 0


@inline
def _copy_observation(extensions: Extensions | None, x: Array, inputs: Array, num_queues: int) -> None:
    """Write the observation itself to `inputs`."""
    for i in short_range(0, num_queues):
        inputs[i] = x[i]
    observe_extensions(extensions, x, inputs, num_queues)


@inline
def _encode_extensions(extensions: Extensions | None, x: Array, inputs: Array, first: int) -> None:
    """Write the inputs for modes and held servers to `inputs[first:]`, as `Inputs` does outside compiled code."""
    if extensions is not None:
        for k in short_range(first, len(inputs)):
            inputs[k] = 0
        for k in extensions.modes.observed:
            (value, count), width = segment_value(extensions.modes, x, k), 1 + (extensions.modes.kind[k] == CYCLE)
            place = first + width * signed(value)
            inputs[place + width - 1] = value - signed(value)
            inputs[place] = 1
            first += width * count
        for n in short_range(0, len(extensions.staffing.activities)):
            inputs[first + n] = math.log1p(x[extensions.staffing.first_held + n])


@inline
def _best_allowed(out: Array, allowed: Array, first: int, last: int) -> int:
    """The position of the largest of `out[first:last]` that the mask `allowed` permits."""
    best, top = first, -np.inf
    for k in short_range(first, last):
        better = (out[k] > top) & (allowed[k] != 0)
        best, top = signed(k) if better else best, out[k] if better else top
    return best


@inline
def _cumulative_softmax(out: Array, allowed: Array, first: int, last: int, best: int) -> None:
    """Replace `out[first:last]` by the running sums of its masked softmax, which is left unnormalised."""
    top, total = out[best], 0.0
    for k in short_range(first, last):
        gap = out[k] - top
        total += 1 if k == best else math.exp(gap) if (gap > _NEGLIGIBLE) & (allowed[k] != 0) else 0
        out[k] = total


@inline
def _sample_action(sums: Array, first: int, last: int, share: float) -> int:
    """Sample from the running sums in `sums[first:last]`, given a uniform random number `share`."""
    level, count = share * sums[last - 1], 0
    for k in short_range(first, last - 1):
        count += sums[k] <= level
    return count


class NeuralRule(NamedTuple):
    """The compiled form of a `NeuralPolicy`."""

    layers: Layers
    plain_inputs: bool  # whether the network sees the observation itself, and not `Inputs`
    encoding: Actions
    groups: Array  # where each entry of a discrete action has its outputs; empty for scores
    masked: bool  # whether it was trained with action masks
    explores: bool  # whether it samples its actions
    noise: Array  # (l,) the standard deviation of each score, if it explores
    logs: Array  # a table of log(1 + x) for short queues
    unbounded: Array  # (m,) 1 for the queues that count towards the radius
    radius: float
    fallback: Rule
    last_inputs: Scratch  # the inputs of the last forward pass, and then a flag that there has been one
    allowed: Scratch  # the action mask
    action: Scratch

    @method
    def decide(self, law: Law, x: Array, rng: np.uint64, u: Array) -> bool:
        """Write the control for the state x to u. The network is evaluated only if its inputs have changed."""
        layers = self.layers
        inputs, out = layers.units[: layers.sizes[0]], layers.units[layers.starts[len(layers.sizes) - 1] :]
        backlog, stale = 0, self.last_inputs[len(inputs)] == 0
        for i in short_range(0, law.num_queues):
            if x[i] < len(self.logs):
                inputs[i] = self.logs[Index(x[i])]
            else:
                inputs[i], stale = np.log1p(x[i]), True  # long queues can share a logarithm, but not a mask
            backlog += self.unbounded[i] * x[i]
        if backlog > self.radius:
            return self.fallback.decide(law, x, rng, u)
        if self.plain_inputs:
            _copy_observation(law.extensions, x, inputs, law.num_queues)
        else:
            _encode_extensions(law.extensions, x, inputs, law.num_queues)
        for k in short_range(0, len(inputs)):
            stale |= self.last_inputs[k] != inputs[k]
            self.last_inputs[k] = inputs[k]
        if stale:  # many slots change nothing that the network sees
            self.last_inputs[len(inputs)] = 1
            _forward_pass(self, law, x, out)
        for g in short_range(0, len(self.groups) - 1 if self.explores else 0):
            self.action[g] = _sample_action(out, self.groups[g], self.groups[g + 1], uniform(rng, g))
        for j in short_range(0, len(u) if len(self.groups) == 1 else 0):
            score = float(out[j])
            if self.explores:  # a normal variate, by the Box-Muller method
                size = math.sqrt(-2 * math.log1p(-uniform(rng, 2 * j)))
                score += self.noise[j] * size * math.cos(math.tau * uniform(rng, 2 * j + 1))
            self.action[j] = min(score, 1.0) if score > -1 else -1.0
        self.encoding.decode(law, x, self.action, u)
        return True


@inline
def _forward_pass(rule: NeuralRule, law: Law, x: Array, out: Array) -> None:
    """Compute the outputs `out`, and set each entry of a discrete action to its best allowed choice."""
    _propagate(rule.layers)
    if rule.masked:
        rule.encoding.mask(law, x, rule.allowed)
    for k in range(0 if rule.masked else len(rule.allowed)):
        rule.allowed[k] = 1
    for g in short_range(0, len(rule.groups) - 1):
        first, last = rule.groups[g], rule.groups[g + 1]
        best = _best_allowed(out, rule.allowed, first, last)
        rule.action[g] = best - first
        if rule.explores:
            _cumulative_softmax(out, rule.allowed, first, last, best)


class NeuralPolicy(LearnedPolicy):
    """A fully connected neural network, which plays the action with the largest output.

    `arrays` holds its weights, and `encoding` is the action encoding that it was trained with. It has two ReLU layers
    of WIDTH units on `Inputs`, unless `arrays` has "hidden", the sizes of its hidden layers, with the flags "tanh" and
    "plain_inputs". If `arrays` has a radius, `PerturbedMaxWeight` plays instead while the unbounded queues hold more
    packets than that. If `noise` is given, the policy samples its actions as it does in training; for `scores`, `noise`
    is the standard deviation of each score.
    """

    KINDS = ("neural", "perceptron")  # of a saved policy without "hidden", and with it

    def __init__(self, env: EnvLike, arrays: dict[str, Array], encoding: str, noise: Array | None = None) -> None:
        super().__init__(env)
        model, network = self.env_model, self.env_model.network
        self._encoding, self._noise, self.randomised = encoding, noise, noise is not None
        self._own = model if encoding == model.encoding else Model(network, law=model.law_name, actions=encoding)
        self._fallback = PerturbedMaxWeight(model)
        guarded, general = "radius" in arrays, "hidden" in arrays
        self.KIND = self.KINDS[general]
        self._plain_inputs = general and bool(arrays["plain_inputs"])
        modes = int(Inputs(network).starts[-1])
        hidden = [checks.whole("A layer's size", size, 1) for size in arrays.get("hidden", [WIDTH, WIDTH])]
        inputs = model.observation_size if self._plain_inputs else network.num_queues + modes + model.num_held
        self._sizes = [inputs, *hidden, self._own.mask_size or network.num_activities]
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(["masked", *["radius"] * guarded], ())
        if general:
            shapes |= {"hidden": (len(hidden),), "tanh": (), "plain_inputs": ()}
        for k, (fan_in, fan_out) in enumerate(pairwise(self._sizes)):
            shapes |= {f"weights{k}": (fan_in, fan_out), f"bias{k}": (fan_out,)}
        dtype = np.float32 if guarded or general else np.float64  # the other files have always been played in float64
        self.arrays = {name: array.astype(dtype) for name, array in self._checked(arrays, shapes).items()}
        self.PREPROCESSING = {}
        if not self._plain_inputs:
            self.PREPROCESSING |= {"observation": "log1p"} | ({"modes": "one-hot"} if modes else {})
        if guarded:
            self.PREPROCESSING |= {"beyond the radius": "perturbed-maxweight"}

    def _layers(self) -> Layers:
        """The layers, with their weights padded to whole blocks and aligned in memory."""
        blocks, starts = [], [0, WIDTH * math.ceil(self._sizes[0] / WIDTH)]
        for k in range(len(self._sizes) - 1):
            rows = np.vstack([self.arrays[f"bias{k}"], self.arrays[f"weights{k}"]])
            rows = np.pad(rows, [(0, 0), (0, -rows.shape[1] % WIDTH)])
            blocks += np.hsplit(rows, rows.shape[1] // WIDTH)
            starts.append(starts[-1] + rows.shape[1])
        stacked = np.vstack(blocks)
        room = np.empty(stacked.nbytes + _CACHE_LINE, np.uint8)  # a load across two cache lines takes twice as long
        weights = room[-room.ctypes.data % _CACHE_LINE :][: stacked.nbytes].view(stacked.dtype).reshape(-1, WIDTH)
        weights[:] = stacked
        tanh = bool(self.arrays.get("tanh", False))
        return Layers(weights, np.array(self._sizes), np.array(starts), tanh, scratch(starts[-1], stacked.dtype))

    def _rule(self, fused: bool = False) -> NeuralRule:
        own, arrays, dtype = self._own, self.arrays, self.arrays["bias0"].dtype
        space, scores = own.action_space(), own.encoding == "scores"
        groups = [0, *np.cumsum(choice_counts(space))]
        return NeuralRule(
            layers=self._layers(),
            plain_inputs=self._plain_inputs,
            encoding=own.actions(),
            groups=np.array(groups, np.int64),
            masked=bool(arrays["masked"]),
            explores=self.randomised,
            noise=np.zeros(own.network.num_activities) + (0 if self._noise is None else self._noise),
            logs=np.log1p(np.arange(1024)).astype(dtype),
            unbounded=1 - own.network.bounded.astype(np.int64),
            radius=float(arrays.get("radius", math.inf)),
            fallback=self._fallback.fused_rule(),
            last_inputs=scratch(len(arrays["weights0"]) + 1, dtype),
            allowed=scratch(own.mask_size, np.int8),
            action=scratch(own.network.num_activities, np.float64) if scores else scratch(len(groups) - 1),
        )


def perceptron_policy(
    model: Model, layers: Sequence[tuple[Array, Array]], *, masked: bool, tanh: bool, plain_inputs: bool
) -> NeuralPolicy:
    """The policy, without a fall-back, whose layers have these (inputs, outputs) weights and these biases."""
    flags = {"masked": masked, "tanh": tanh, "plain_inputs": plain_inputs}
    arrays = {name: np.array(float(flag)) for name, flag in flags.items()}
    arrays["hidden"] = np.array([len(biases) for _, biases in layers[:-1]], np.int64)
    for k, (weights, biases) in enumerate(layers):
        arrays |= {f"weights{k}": weights, f"bias{k}": biases}
    return NeuralPolicy(model, arrays, model.encoding)
