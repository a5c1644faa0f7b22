"""A trained neural policy, played in compiled code. It needs no PyTorch."""

import math
from typing import NamedTuple

import numpy as np

from baselines.environments import EnvLike
from baselines.environments.layers import choice_counts
from baselines.learning.inputs import Inputs
from baselines.learning.saved import Saveable
from baselines.policy.base import Policy, Rule
from baselines.policy.maxweight import PerturbedMaxWeight
from crw_gym.checks import Array
from crw_gym.env.actions import Actions
from crw_gym.env.model import Model
from crw_gym.jit import BLOCK_WIDTH, Index, Scratch, affine_block, inline, method, scratch, short_range, signed
from crw_gym.law.distributions import uniform
from crw_gym.law.modes import observed_value
from crw_gym.law.state import CYCLE, Extensions, Law

WIDTH = BLOCK_WIDTH
_CACHE_LINE = 64  # bytes
_NEGLIGIBLE = -16.0  # an output this far below the best is never drawn


class Layer(NamedTuple):
    """A fully connected layer. Its outputs are padded to blocks of WIDTH, each of which fits the vector registers."""

    weights: Array  # (blocks, 1 + inputs, WIDTH), with the bias first
    out: Scratch


@inline
def _hidden_layer(layer: Layer, inputs: Array) -> None:
    """Write the layer's ReLU activations to `layer.out`."""
    affine_block(layer.weights[0], inputs, layer.out)
    for k in range(WIDTH):
        layer.out[k] = layer.out[k] if layer.out[k] > 0 else 0


@inline
def _encode_modes(extensions: Extensions | None, x: Array, inputs: Array, first: int) -> None:
    """Write the one-hot codes of the observed modes to `inputs[first:]`, as `Inputs` does outside compiled code."""
    if extensions is not None:
        for k in short_range(first, len(inputs)):
            inputs[k] = 0
        for k in extensions.modes.observed:
            value, width = observed_value(extensions.modes, x, k), 1 + (extensions.modes.kind[k] == CYCLE)
            place = first + width * signed(value)
            inputs[place + width - 1] = value - signed(value)
            inputs[place] = 1
            first += width * extensions.modes.states[k]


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

    first: Layer
    second: Layer
    last: Layer
    encoding: Actions
    groups: Array  # where each entry of a discrete action has its outputs; empty for scores
    masked: bool  # whether it was trained with action masks
    explores: bool  # whether it samples its actions
    noise: Array  # (l,) the standard deviation of each score, if it explores
    logs: Array  # a table of log(1 + x) for short queues
    unbounded: Array  # (m,) 1 for the queues that count towards the radius
    radius: float
    fallback: Rule
    inputs: Scratch
    last_inputs: Scratch  # those of the last forward pass, and then a flag that there has been one
    allowed: Scratch  # the action mask
    action: Scratch

    @method
    def decide(self, law: Law, x: Array, rng: np.uint64, u: Array) -> bool:
        """Write the control for the state x to u. The network is evaluated only if its inputs have changed."""
        backlog, stale, inputs, out = 0, self.last_inputs[len(self.inputs)] == 0, self.inputs, self.last.out
        for i in short_range(0, law.num_queues):
            if x[i] < len(self.logs):
                inputs[i] = self.logs[Index(x[i])]
            else:
                inputs[i], stale = np.log1p(x[i]), True  # long queues can share a logarithm, but not a mask
            backlog += self.unbounded[i] * x[i]
        if backlog > self.radius:
            return self.fallback.decide(law, x, rng, u)
        _encode_modes(law.extensions, x, inputs, law.num_queues)
        for k in short_range(0, len(inputs)):
            stale |= self.last_inputs[k] != inputs[k]
            self.last_inputs[k] = inputs[k]
        if stale:  # many slots change nothing that the network sees
            self.last_inputs[len(inputs)] = 1
            _forward_pass(self, law, x)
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
def _forward_pass(rule: NeuralRule, law: Law, x: Array) -> None:
    """Evaluate the network on `rule.inputs`, and set each entry of a discrete action to its best allowed choice."""
    out = rule.last.out
    _hidden_layer(rule.first, rule.inputs)
    _hidden_layer(rule.second, rule.first.out)
    for block in short_range(0, len(rule.last.weights)):
        affine_block(rule.last.weights[block], rule.second.out, out[block * WIDTH :])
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


class NeuralPolicy(Policy, Saveable):
    """A neural network with two ReLU layers on `Inputs`, which plays the action with the largest output.

    `arrays` holds its weights, and `encoding` is the action encoding that it was trained with. If `arrays` has a
    radius, `PerturbedMaxWeight` plays instead while the unbounded queues hold more packets than that. If `noise` is
    given, the policy samples its actions as it does in training; for `scores`, `noise` is the standard deviation of
    each score.
    """

    KIND = "neural"

    def __init__(self, env: EnvLike, arrays: dict[str, Array], encoding: str, noise: Array | None = None) -> None:
        super().__init__(env)
        model, network = self.env_model, self.env_model.network
        self._encoding, self._noise, self.randomised = encoding, noise, noise is not None
        self._own = model if encoding == model.encoding else Model(network, law=model.law_name, actions=encoding)
        self._fallback = PerturbedMaxWeight(model)
        modes, guarded = int(Inputs(network).starts[-1]), "radius" in arrays
        sizes = [network.num_queues + modes, WIDTH, WIDTH, self._own.mask_size or network.num_activities]
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(["masked", *["radius"] * guarded], ())
        for k in range(3):
            shapes |= {f"weights{k}": (sizes[k], sizes[k + 1]), f"bias{k}": (sizes[k + 1],)}
        dtype = np.float32 if guarded else np.float64  # files without a radius have always been played in float64
        self.arrays = {name: array.astype(dtype) for name, array in self._checked(arrays, shapes).items()}
        self.PREPROCESSING = {"observation": "log1p"} | ({"modes": "one-hot"} if modes else {})
        if guarded:
            self.PREPROCESSING |= {"beyond the radius": "perturbed-maxweight"}

    def _layer(self, k: int) -> Layer:
        """Layer k, with its weights padded to whole blocks and aligned in memory."""
        rows = np.vstack([self.arrays[f"bias{k}"], self.arrays[f"weights{k}"]])
        rows = np.pad(rows, [(0, 0), (0, -rows.shape[1] % WIDTH)])
        room = np.empty(rows.nbytes + _CACHE_LINE, np.uint8)  # a load across two cache lines takes twice as long
        blocks = room[-room.ctypes.data % _CACHE_LINE :][: rows.nbytes].view(rows.dtype).reshape(-1, len(rows), WIDTH)
        blocks[:] = rows.reshape(len(rows), -1, WIDTH).swapaxes(0, 1)
        return Layer(blocks, scratch(rows.shape[1], rows.dtype))

    def _rule(self, fused: bool = False) -> NeuralRule:
        own, arrays, dtype = self._own, self.arrays, self.arrays["bias0"].dtype
        space, scores = own.action_space(), own.encoding == "scores"
        groups = [0, *np.cumsum(choice_counts(space))]
        return NeuralRule(
            first=self._layer(0),
            second=self._layer(1),
            last=self._layer(2),
            encoding=own.actions(),
            groups=np.array(groups, np.int64),
            masked=bool(arrays["masked"]),
            explores=self.randomised,
            noise=np.zeros(own.network.num_activities) + (0 if self._noise is None else self._noise),
            logs=np.log1p(np.arange(1024)).astype(dtype),
            unbounded=1 - own.network.bounded.astype(np.int64),
            radius=float(arrays.get("radius", math.inf)),
            fallback=self._fallback.fused_rule(),
            inputs=scratch(len(arrays["weights0"]), dtype),
            last_inputs=scratch(len(arrays["weights0"]) + 1, dtype),
            allowed=scratch(own.mask_size, np.int8),
            action=scratch(own.network.num_activities, np.float64) if scores else scratch(len(groups) - 1),
        )
