"""A multilayer perceptron and its Adam optimiser, in NumPy.

At this size a PyTorch step is mostly overhead, which would make training several times slower. A batch has one column
per sample, as NumPy is slow to reduce along a short last axis.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from crw_gym.checks import Array

_MEAN_DECAY, _SQUARE_DECAY, _EPSILON = 0.9, 0.99, 1e-6  # Adam's β1, β2 and ε
_OUTPUT_SCALE = 1e-3  # of the last layer's first weights, so that the first policy is nearly uniform
_NEGLIGIBLE = 1e-25  # added to the gradient, so that an unused weight's moments never become subnormal, which is slow


class Perceptron:
    """ReLU layers and then a linear one, in float32. `sizes` counts the inputs, each layer's units, and the outputs."""

    def __init__(self, sizes: Sequence[int], random: np.random.Generator) -> None:
        self._shapes = [(outputs, 1 + inputs) for inputs, outputs in pairwise(sizes)]
        count = sum(rows * columns for rows, columns in self._shapes)
        self.parameters, self.gradient = np.zeros((2, count), np.float32)
        self.moments = np.zeros((2, count), np.float32)  # Adam's running means of the gradient and of its square
        self.updates = 0
        self.layers, self._layer_gradients = self._split(self.parameters), self._split(self.gradient)
        for weights, _ in self.layers:
            scale = _OUTPUT_SCALE if weights is self.layers[-1][0] else np.sqrt(2 / weights.shape[1])
            weights[:] = random.normal(0, scale, weights.shape)

    def _split(self, flat: Array) -> list[tuple[Array, Array]]:
        """Each layer's (outputs, inputs) weights and (outputs, 1) biases, as views of one flat array."""
        parts = np.split(flat, np.cumsum([rows * columns for rows, columns in self._shapes])[:-1])
        return [
            (part[rows:].reshape(rows, -1), part[:rows, None])
            for part, (rows, _) in zip(parts, self._shapes, strict=True)
        ]

    def forward(self, inputs: Array) -> list[Array]:
        """The (units, batch) values of every layer, from the inputs to the outputs."""
        values = [inputs]
        for weights, biases in self.layers:
            out = weights @ values[-1]
            out += biases
            values.append(out if len(values) == len(self.layers) else np.maximum(out, 0, out=out))
        return values

    def backward(self, values: list[Array], slopes: Array) -> None:
        """Set `gradient`, from the `values` that `forward` gave and an objective's `slopes` in the outputs."""
        for k in reversed(range(len(self.layers))):
            of_weights, of_biases = self._layer_gradients[k]
            np.matmul(slopes, values[k].T, out=of_weights)
            slopes.sum(axis=1, keepdims=True, out=of_biases)
            if k:
                slopes = self.layers[k][0].T @ slopes
                slopes *= values[k] > 0

    def ascend(self, learning_rate: float) -> None:
        """Take one step of Adam up the gradient."""
        self.updates += 1
        mean, square = self.moments
        mean += (1 - _MEAN_DECAY) * (self.gradient + _NEGLIGIBLE - mean)
        square += (1 - _SQUARE_DECAY) * (self.gradient**2 + _NEGLIGIBLE - square)
        size = np.sqrt(square / (1 - _SQUARE_DECAY**self.updates)) + _EPSILON
        self.parameters += learning_rate / (1 - _MEAN_DECAY**self.updates) * mean / size
