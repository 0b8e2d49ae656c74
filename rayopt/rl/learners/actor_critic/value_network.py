"""A small ReLU network as one flat array, and Adam on its mean squared error."""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from rayopt.core import Array, Record
from rayopt.core.linear import product

#: The most rows in one pass.
ROWS = 1024


class ValueNetwork(NamedTuple):
    """It has two hidden layers of one width, and one output."""

    inputs: int
    width: int

    def initial(self, rng: Generator) -> Array:
        """Parameters whose output is 0."""
        parameters = np.zeros(sum((a + 1) * b for a, b in self._shapes), dtype=np.float32)
        for layer in self.layers(parameters)[:-1]:
            layer[:-1] = rng.normal(size=layer[:-1].shape) * (2 / (len(layer) - 1)) ** 0.5
        return parameters

    @property
    def _shapes(self) -> list[tuple[int, int]]:
        return list(pairwise((self.inputs, self.width, self.width, 1)))

    def layers(self, flat: Array) -> list[Array]:
        """Views of each layer's weights, with its biases as a last row."""
        layers, stop = [], 0
        for rows, columns in self._shapes:
            layers.append(flat[stop : (stop := stop + (rows + 1) * columns)].reshape(-1, columns))
        return layers

    def predict(self, parameters: Array, rows: Array, piece: int | None = None) -> Array:
        """The output for each row. Each `piece` of so many gets the bits that it would alone."""
        layers, found = self.layers(parameters), [np.zeros((0, 1), dtype=np.float32)]
        piece = piece if piece and piece <= ROWS else None
        size = ROWS - ROWS % (piece or 1)
        for some in (rows[i : i + size] for i in range(0, len(rows), size)):
            found.append(_forward(layers, some, piece and len(some) // piece)[-1])
        return np.concatenate(found)[:, 0]

    def train(
        self, adam: "Adam", rows: Array, targets: Array, size: int, steps: Array, decay: float
    ) -> "Adam":
        """One pass over the rows, `size` at a time, with a step size for each parameter.

        Each step also takes the share `decay` off the parameters.
        """
        parameters, mean, square = adam.parameters.copy(), adam.mean.copy(), adam.square.copy()
        count, gradient, kept = adam.count, np.empty_like(parameters), np.float32(1 - decay)
        layers, slopes = self.layers(parameters), self.layers(gradient)
        edges = np.linspace(0, len(rows), max(1, len(rows) // size) + 1).astype(int).tolist()
        for start, stop in pairwise(edges):
            _backward(layers, slopes, rows[start:stop], targets[start:stop, None])
            count += 1
            mean += np.float32(0.1) * (gradient - mean)
            square += np.float32(max(0.01, 1 / count)) * (gradient * gradient - square)
            parameters *= kept
            parameters -= steps * mean / (np.sqrt(square) + np.float32(1e-8))
            if count % 64 == 0:  # a dead unit's means fade into denormal numbers, which are slow
                mean[np.abs(mean) < 1e-20], square[square < 1e-30] = 0, 0
        return Adam(parameters, mean, square, count)


class Adam(Record, prefix="values."):
    """Parameters, the running means of their gradient and of its square, and the steps so far."""

    parameters: Array
    mean: Array
    square: Array
    count: int = 0


@cache
def _zeros(width: int) -> Array:
    """NumPy's `maximum` is four times as fast against an array as against 0."""
    return np.zeros((ROWS, width), dtype=np.float32)


def _forward(layers: list[Array], rows: Array, pieces: int | None = None) -> list[Array]:
    values, zeros = [rows], _zeros(layers[0].shape[1])[: len(rows)]
    for layer in layers:
        value = product(values[-1], layer[:-1], pieces)
        value += layer[-1]
        values.append(value if layer is layers[-1] else np.maximum(value, zeros, out=value))
    return values


def _backward(layers: list[Array], slopes: list[Array], rows: Array, targets: Array) -> None:
    """Write the gradient of half the mean squared error into `slopes`."""
    *values, out = _forward(layers, rows)
    delta, ones = (out - targets) / np.float32(len(rows)), np.ones(len(rows), dtype=np.float32)
    for depth in reversed(range(len(layers))):
        values[depth].T.dot(delta, slopes[depth][:-1])
        ones.dot(delta, slopes[depth][-1])
        if depth:
            delta = delta.dot(layers[depth][:-1].T.copy())
            delta *= values[depth] > 0
