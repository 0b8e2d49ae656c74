"""A value network with an output for each discount, and the advantages that it gives."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from rayopt.core import Array, Record
from rayopt.rl.actor_critic.episodes import Episodes

_HIDDEN = (64, 64)
_STEP_SIZE = 5e-3
#: The most rows in one pass.
_ROWS = 1024
#: NumPy's `maximum` is four times as fast against an array as against 0.
_ZEROS = np.zeros((_ROWS, _HIDDEN[0]), dtype=np.float32)


class Critic(Record, prefix="critic."):
    """value = level + spread × network(observation), so the network never meets a reward's units.

    Its methods take episodes whose observations are scaled.
    """

    parameters: Array
    #: By discount.
    level: Array
    spread: Array
    #: Adam's running means of the gradient and of its square, and its steps so far.
    mean: Array
    square: Array
    count: int = 0

    @classmethod
    def start(cls, inputs: int, outputs: int, rng: Generator) -> "Critic":
        sizes = (inputs, *_HIDDEN, outputs)
        parameters = np.zeros(sum((a + 1) * b for a, b in pairwise(sizes)), dtype=np.float32)
        for layer in _layers(parameters, sizes)[:-1]:
            layer[:-1] = rng.normal(size=layer[:-1].shape) * (2 / (len(layer) - 1)) ** 0.5
        zeros = np.zeros_like(parameters)
        return cls(parameters, np.zeros(outputs), np.zeros(outputs), zeros, zeros)

    @classmethod
    def mean_of(cls, critics: Sequence["Critic"], weights: Array) -> "Critic":
        """Of copies that have each made a short pass over their own share of the steps."""
        shares, outputs = weights / weights.sum(), len(critics[0].level)
        level, spread = (shares @ [getattr(c, n) for c in critics] for n in ("level", "spread"))
        parameters, mean, square = (
            np.einsum("c,cd->d", shares.astype(np.float32), [getattr(c, n) for c in critics])
            for n in ("parameters", "mean", "square")
        )
        # Each copy's last layer is in units of its own spread.
        last = slice(-(_HIDDEN[-1] + 1) * outputs, None)
        parameters[last] = sum(
            c.parameters[last].reshape(-1, outputs)
            * (share * c.spread / np.where(spread > 0, spread, np.inf))
            for c, share in zip(critics, shares, strict=True)
        ).ravel()  # type: ignore[union-attr]
        return cls(parameters, level, spread, mean, square, max(c.count for c in critics))

    def _sizes(self, episodes: Episodes) -> tuple[int, ...]:
        return episodes.observations.shape[1], *_HIDDEN, len(self.level)

    def advantages(
        self, episodes: Episodes, discounts: Array, gae_lambda: Array
    ) -> tuple[Array, Array]:
        """Generalised advantages (Schulman et al. 2016) and values, by step and discount."""
        layers, last = _layers(self.parameters, self._sizes(episodes)), episodes.ends - 1
        rows = np.concatenate([episodes.observations, episodes.last])
        outputs = [_forward(layers, rows[i : i + _ROWS])[-1] for i in range(0, len(rows), _ROWS)]
        # In Fortran order, so that NumPy's loops run along the steps.
        found = np.asfortranarray(np.vstack(outputs), dtype=np.float64) * self.spread + self.level
        values, beyond = found[: episodes.steps], found[episodes.steps :]
        ahead = np.empty_like(values)
        ahead[:-1], ahead[last] = values[1:], beyond * episodes.truncated[:, None]
        errors = episodes.rewards[:, None] + discounts * ahead - values
        # Past a cut, errors are taken to go on at their mean. If they stopped there, a value that
        # is off by a constant would make late steps look better or worse than early ones.
        factors = discounts * gae_lambda
        rest = np.divide(factors, 1 - factors, out=np.zeros_like(factors), where=factors < 1)
        errors[last[episodes.truncated]] += rest * errors.mean(axis=0)
        return episodes.sum_ahead(errors, factors), values

    def fit(
        self, episodes: Episodes, discounts: Array, lambdas: Array, rng: Generator, size: int = 256
    ) -> "Critic":
        """One pass of Adam over all the steps, `size` at a time, toward their λ-returns."""
        advantages, values = self.advantages(episodes, discounts, lambdas)
        targets, sizes = advantages + values, self._sizes(episodes)
        level, spread = targets.mean(axis=0), targets.std(axis=0)
        spread = np.where(self.spread > 0, 0.8 * self.spread + 0.2 * spread, spread)
        divisor = np.where(spread > 0, spread, np.inf)
        parameters, gradient = self.parameters.copy(), np.empty_like(self.parameters)
        layers, slopes = _layers(parameters, sizes), _layers(gradient, sizes)
        # The new level and spread leave the values as they are (van Hasselt et al. 2016), but for
        # their mean error, which is put right at once. At a long horizon that error is the largest
        # by far, and Adam would bend the whole network to remove it.
        layers[-1] *= self.spread / divisor
        layers[-1][-1] += (self.level - values.mean(axis=0)) / divisor
        order = rng.permutation(episodes.steps)
        rows = episodes.observations.take(order, axis=0)
        wanted = ((targets - level) / divisor).astype(np.float32, order="C").take(order, axis=0)
        mean, square, count = self.mean.copy(), self.square.copy(), self.count
        edges = np.linspace(0, len(order), max(1, len(order) // size) + 1).astype(int).tolist()
        for start, stop in pairwise(edges):
            _backward(layers, slopes, rows[start:stop], wanted[start:stop])
            count += 1
            mean += np.float32(0.1) * (gradient - mean)
            square += np.float32(max(0.01, 1 / count)) * (gradient * gradient - square)
            parameters -= np.float32(_STEP_SIZE) * mean / (np.sqrt(square) + np.float32(1e-8))
            if count % 64 == 0:  # a dead unit's means fade into denormal numbers, which are slow
                mean[np.abs(mean) < 1e-20], square[square < 1e-30] = 0, 0
        return Critic(parameters, level, spread, mean, square, count)


def _layers(flat: Array, sizes: tuple[int, ...]) -> list[Array]:
    """Views of each layer's weights, with its biases as a last row."""
    shapes = [(inputs + 1, outputs) for inputs, outputs in pairwise(sizes)]
    parts = np.split(flat, np.cumsum([rows * columns for rows, columns in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _forward(layers: list[Array], rows: Array) -> list[Array]:
    values, zeros = [rows], _ZEROS[: len(rows)]
    for layer in layers:
        value = values[-1].dot(layer[:-1])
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
