"""The parts of an update that NumPy would take many passes for."""

import math
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numpy as np

from rayopt.core import Array
from rayopt.rl.kernel.caching import cached

_ZERO, _ONE, _TINY = np.float32(0), np.float32(1), np.float32(1e-20)


def _compiled(function: Any) -> Callable[..., None]:
    """Numba is loaded at the first call, which spares the shards and the other learners."""

    @cache
    def compiled() -> Any:
        import numba

        options = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
        return cached(numba.njit, function, **options)

    return wraps(function)(lambda *arguments: compiled()(*arguments))


@_compiled
def normalise(sums: Array, biases: Array, out: Array, scales: Array) -> None:
    """Layer norm of `sums` plus `biases`, in place, and its ReLU into `out`."""
    share = np.float32(1 / len(biases))
    for i in range(len(sums)):
        row, own, total, square = sums[i], out[i], _ZERO, _ZERO
        for j in range(len(row)):
            total += row[j] + biases[j]
        for j in range(len(row)):
            row[j] += biases[j] - share * total
            square += row[j] * row[j]
        scales[i] = scale = _ONE / np.sqrt(share * square + np.float32(1e-6))
        for j in range(len(row)):
            row[j] *= scale
            own[j] = max(row[j], _ZERO)


@_compiled
def normalise_back(delta: Array, normed: Array, scales: Array) -> None:
    """Carry a gradient back through `normalise`, in place."""
    share = np.float32(1 / delta.shape[1])
    for i in range(len(delta)):
        row, own, total, along, scale = delta[i], normed[i], _ZERO, _ZERO, scales[i]
        for j in range(len(row)):
            row[j] *= np.float32(own[j] > 0)
            total += row[j]
            along += row[j] * own[j]
        for j in range(len(row)):
            row[j] = scale * (row[j] - share * (total + own[j] * along))


@_compiled
def adam(state: Array, gradient: Array, rates: Array) -> None:
    """A step of AdamW on the rows of `Weights.arrays`.

    `rates` are the step size, the decay, and the new share in the square and in the average.
    """
    parameters, mean, square, average = state[0], state[1], state[2], state[3]
    size, decay, fresh, tracking = rates[0], rates[1], rates[2], rates[3]
    for i in range(len(gradient)):
        first = mean[i] + np.float32(0.1) * (gradient[i] - mean[i])
        second = square[i] + fresh * (gradient[i] * gradient[i] - square[i])
        # A dead unit's numbers would fade into denormal ones, which are slow.
        mean[i] = first = first * np.float32(abs(first) > _TINY)
        square[i] = second = max(second, _TINY)
        value = parameters[i] - size * first / np.sqrt(second) - decay * parameters[i]
        parameters[i] = value = value + _TINY
        average[i] += tracking * (value - average[i])


@_compiled
def subtract_shifted(out: Array, chances: Array, bins: Array, sums: Array, kept: Array) -> None:
    """From each row of `out`, take the distribution of `sums` + `kept` × a draw from `chances`.

    A value is shared between the two bins around it, which keeps the mean.
    """
    last, inverse = len(bins) - 1, _ONE / np.diff(bins)
    for i in range(len(out)):
        below = 0
        for j in range(len(bins)):
            value = min(max(sums[i] + kept[i] * bins[j], bins[0]), bins[last])
            while below < last - 1 and bins[below + 1] < value:
                below += 1
            upper = chances[i, j] * (value - bins[below]) * inverse[below]
            out[i, below] -= chances[i, j] - upper
            out[i, below + 1] -= upper


@_compiled
def walk(rows: Array, onward: Array, kinds: Array, unseen: int, luck: Array) -> None:
    """Move each of a buffer's rows to a later one of its episode, as far as its `luck` says.

    It stops short of a row of the kind `unseen`.
    """
    for i in range(len(rows)):
        row, count = rows[i], 0
        while not kinds[row]:
            row, count = onward[row], count + 1
        for _ in range(1 + math.floor(luck[i] * (count - (kinds[row] == unseen)))):
            rows[i] = onward[rows[i]]
