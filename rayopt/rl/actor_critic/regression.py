"""A small ReLU network as one flat array, and Adam on its mean squared error."""

from itertools import pairwise

import numpy as np
from numpy.random import Generator

from rayopt.core import Array
from rayopt.core.linear import product

_HIDDEN = (64, 64)
_STEP_SIZE = 5e-3
#: A step of Adam moves a first unit's sum by the step size times an observation's ℓ₁ norm. Beyond
#: this norm that layer's step shrinks to match, or else most units of the next would die.
_NORM = 32.0
#: The most rows in one pass.
ROWS = 1024
#: NumPy's `maximum` is four times as fast against an array as against 0.
_ZEROS = np.zeros((ROWS, _HIDDEN[0]), dtype=np.float32)


def initial(inputs: int, outputs: int, rng: Generator) -> Array:
    """Parameters whose outputs are all 0."""
    sizes = (inputs, *_HIDDEN, outputs)
    parameters = np.zeros(sum((a + 1) * b for a, b in pairwise(sizes)), dtype=np.float32)
    for layer in layers_of(parameters, inputs, outputs)[:-1]:
        layer[:-1] = rng.normal(size=layer[:-1].shape) * (2 / (len(layer) - 1)) ** 0.5
    return parameters


def predict(parameters: Array, rows: Array, outputs: int, piece: int | None = None) -> Array:
    """Each `piece` of so many rows gets the bits that it would alone."""
    layers, found = layers_of(parameters, rows.shape[1], outputs), [np.zeros((0, outputs), "f")]
    piece = piece if piece and piece <= ROWS else None
    size = ROWS - ROWS % (piece or 1)
    for some in (rows[i : i + size] for i in range(0, len(rows), size)):
        found.append(_forward(layers, some, piece and len(some) // piece)[-1])
    return np.concatenate(found)


def train(
    parameters: Array,
    mean: Array,
    square: Array,
    count: int,
    rows: Array,
    wanted: Array,
    size: int,
    rate: float,
) -> int:
    """One pass, `size` rows at a time and at this share of the step size.

    It changes the parameters and Adam's running means in place, and returns its new count of steps.
    """
    shape, gradient = (rows.shape[1], wanted.shape[1]), np.empty_like(parameters)
    layers, slopes = layers_of(parameters, *shape), layers_of(gradient, *shape)
    edges = np.linspace(0, len(rows), max(1, len(rows) // size) + 1).astype(int).tolist()
    sizes = np.full_like(parameters, rate * _STEP_SIZE)
    layers_of(sizes, *shape)[0][:-1] *= _NORM / max(np.abs(rows[:size]).sum(axis=1).mean(), _NORM)
    for start, stop in pairwise(edges):
        _backward(layers, slopes, rows[start:stop], wanted[start:stop])
        count += 1
        mean += np.float32(0.1) * (gradient - mean)
        square += np.float32(max(0.01, 1 / count)) * (gradient * gradient - square)
        parameters -= sizes * mean / (np.sqrt(square) + np.float32(1e-8))
        if count % 64 == 0:  # a dead unit's means fade into denormal numbers, which are slow
            mean[np.abs(mean) < 1e-20], square[square < 1e-30] = 0, 0
    return count


def layers_of(flat: Array, inputs: int, outputs: int) -> list[Array]:
    """Views of each layer's weights, with its biases as a last row."""
    layers, start = [], 0
    for rows, columns in pairwise((inputs, *_HIDDEN, outputs)):
        layers.append(flat[start : (start := start + (rows + 1) * columns)].reshape(-1, columns))
    return layers


def _forward(layers: list[Array], rows: Array, pieces: int | None = None) -> list[Array]:
    values, zeros = [rows], _ZEROS[: len(rows)]
    for layer in layers:
        value = product(values[-1], layer[:-1], pieces)
        value += layer[-1]
        values.append(value if layer is layers[-1] else np.maximum(value, zeros, out=value))
    return values


def _backward(layers: list[Array], slopes: list[Array], rows: Array, wanted: Array) -> None:
    """Write the gradient of half the mean squared error into `slopes`."""
    *values, out = _forward(layers, rows)
    delta, ones = (out - wanted) / np.float32(len(rows)), np.ones(len(rows), dtype=np.float32)
    for depth in reversed(range(len(layers))):
        values[depth].T.dot(delta, slopes[depth][:-1])
        ones.dot(delta, slopes[depth][-1])
        if depth:
            delta = delta.dot(layers[depth][:-1].T.copy())
            delta *= values[depth] > 0
