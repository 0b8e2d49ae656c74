"""A value network, and its errors from one step to the next."""

from itertools import pairwise

import numpy as np
from numpy.random import Generator

from rayopt.core import Array, Record
from rayopt.rl.actor_critic.segments import Segments

_HIDDEN = (64, 64)
_STEP_SIZE = 5e-3
#: A step of Adam moves a first unit's sum by the step size times an observation's ℓ₁ norm. Beyond
#: this norm that layer's step shrinks to match, or else most units of the next would die.
_NORM = 32.0
#: The most rows in one pass.
_ROWS = 1024
#: NumPy's `maximum` is four times as fast against an array as against 0.
_ZEROS = np.zeros((_ROWS, _HIDDEN[0]), dtype=np.float32)


class Critic(Record, prefix="value."):
    """value = level + spread × network(observation), so the network never meets a reward's units.

    It has an output for each discount. Its methods take segments whose observations are scaled.
    """

    parameters: Array
    #: Adam's running means of the gradient and of its square. They stay on the driver.
    mean: Array
    square: Array
    level: Array
    spread: Array
    #: Adam's steps so far.
    count: int = 0
    #: A running mean of the parameters, which judges the steps. None stands for the parameters.
    average: Array | None = None

    @classmethod
    def start(cls, inputs: int, outputs: int, rng: Generator) -> "Critic":
        sizes = (inputs, *_HIDDEN, outputs)
        parameters = np.zeros(sum((a + 1) * b for a, b in pairwise(sizes)), dtype=np.float32)
        for layer in _layers(parameters, inputs, outputs)[:-1]:
            layer[:-1] = rng.normal(size=layer[:-1].shape) * (2 / (len(layer) - 1)) ** 0.5
        return cls(parameters, *np.zeros((2, len(parameters)), np.float32), *np.zeros((2, outputs)))

    def averaged(self, weight: float) -> "Critic":
        """With this weight for the present parameters."""
        old = self.parameters if self.average is None else self.average
        return self.replace(average=old + np.float32(weight) * (self.parameters - old))

    def frozen(self) -> "Critic":
        """The average alone."""
        parameters = self.parameters if self.average is None else self.average
        return Critic(parameters, self.mean[:0], self.square[:0], self.level, self.spread)

    def errors(self, segments: Segments, discounts: Array) -> tuple[Array, Array]:
        """δ = r + γV(s′) − V(s), and V(s), by discount and step. V stands in after a cut."""
        layers = _layers(self.parameters, segments.observations.shape[1], len(discounts))
        rows = np.concatenate([segments.observations, segments.last])
        outputs = [_forward(layers, rows[i : i + _ROWS])[-1] for i in range(0, len(rows), _ROWS)]
        found = np.concatenate(outputs).T.copy() * self.spread[:, None] + self.level[:, None]
        values, beyond = found[:, : segments.steps], found[:, segments.steps :]
        ahead = np.empty_like(values)
        ahead[:, :-1], ahead[:, segments.ends - 1] = values[:, 1:], beyond * segments.truncated
        return segments.rewards + discounts[:, None] * ahead - values, values

    def fit(
        self,
        segments: Segments,
        discounts: Array,
        decay: float,
        size: int,
        rng: Generator,
        rate: float = 1.0,
    ) -> "Critic":
        """One pass of Adam over all the steps, `size` at a time, toward their λ-returns."""
        (errors, values), factors = self.errors(segments, discounts), discounts * decay
        # Past a cut, errors are taken to go on at their mean. If they stopped there, a value that
        # is off by a constant would make late steps look better or worse than early ones.
        onward = factors / (1 - factors) * errors.mean(axis=1)
        errors[:, segments.ends[segments.truncated] - 1] += onward[:, None]
        targets = values + segments.sum_ahead(errors, factors)
        level, spread = targets.mean(axis=1), targets.std(axis=1)
        spread = np.where(self.spread > 0, 0.8 * self.spread + 0.2 * spread, spread)
        divisor = np.where(spread > 0, spread, np.inf)
        shape = segments.observations.shape[1], len(discounts)
        parameters, gradient = self.parameters.copy(), np.empty_like(self.parameters)
        layers, slopes = _layers(parameters, *shape), _layers(gradient, *shape)
        # The new level and spread leave the values as they are (van Hasselt et al. 2016), but for
        # their mean error, which is put right at once. At a long horizon that error is the largest
        # by far, and Adam would bend the whole network to remove it.
        layers[-1] *= self.spread / divisor
        layers[-1][-1] += (self.level - values.mean(axis=1)) / divisor
        order = rng.permutation(segments.steps)
        rows = segments.observations.take(order, axis=0)
        wanted = ((targets.T - level) / divisor).astype(np.float32)[order]
        mean, square, count = self.mean.copy(), self.square.copy(), self.count
        edges = np.linspace(0, len(order), max(1, len(order) // size) + 1).astype(int).tolist()
        sizes = np.full_like(parameters, rate * _STEP_SIZE)
        _layers(sizes, *shape)[0][:-1] *= _NORM / max(np.abs(rows[:size]).sum(axis=1).mean(), _NORM)
        for start, stop in pairwise(edges):
            _backward(layers, slopes, rows[start:stop], wanted[start:stop])
            count += 1
            mean += np.float32(0.1) * (gradient - mean)
            square += np.float32(max(0.01, 1 / count)) * (gradient * gradient - square)
            parameters -= sizes * mean / (np.sqrt(square) + np.float32(1e-8))
            if count % 64 == 0:  # a dead unit's means fade into denormal numbers, which are slow
                mean[np.abs(mean) < 1e-20], square[square < 1e-30] = 0, 0
        return Critic(parameters, mean, square, level, spread, count, self.average)


def _layers(flat: Array, inputs: int, outputs: int) -> list[Array]:
    """Views of each layer's weights, with its biases as a last row."""
    layers, start = [], 0
    for rows, columns in pairwise((inputs, *_HIDDEN, outputs)):
        layers.append(flat[start : (start := start + (rows + 1) * columns)].reshape(-1, columns))
    return layers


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
