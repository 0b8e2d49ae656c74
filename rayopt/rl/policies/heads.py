"""Action distributions on top of a network's outputs. Arrays have a row for each observation.

A *sample* is what the distribution draws. The env gets `action(sample)`, which for a Box is
clipped, while the score is always that of the unclipped sample.
"""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces

from rayopt.core import Array
from rayopt.rl.envs.spaces import Space, categories, shape_of
from rayopt.rl.policies.masking import free

#: The steepness of the barrier that keeps a mean action within its Box.
_WALL = 5.0


class Head(ABC):
    def __init__(self, space: Space) -> None:
        self.space, self._shape = space, shape_of(space)
        #: The length of a sample, of the network's output, and of a sample's noise.
        self.width = self.outputs = self.noise_width = math.prod(self._shape)
        #: The head's own trainable parameters at the start. They are the tail of x.
        self.initial = np.zeros(0)

    def tiled(self, count: int) -> "Head":
        """A head whose `action` is faster, and takes exactly `count` rows."""
        return self

    def noise(self, rng: np.random.Generator, log_std: Array, shape: tuple[int, ...]) -> Array:
        return rng.random((*shape, self.width), dtype=np.float32)

    def action(self, samples: Array) -> Any:
        return samples.astype(self.space.dtype).reshape(len(samples), *self._shape)

    def samples(self, numbers: Array) -> Array:
        """Those that give the nearest actions to these, which have a column for each number."""
        return numbers.astype(np.float32)

    @abstractmethod
    def sample(self, out: Array, noise: Array) -> Array: ...

    @abstractmethod
    def mode(self, out: Array) -> Array: ...

    @abstractmethod
    def log_probability(self, out: Array, log_std: Array, samples: Array) -> Array:
        """Up to a constant."""

    @abstractmethod
    def score(self, out: Array, log_std: Array, samples: Array) -> tuple[Array, Array]:
        """The gradient of the log-probability by the outputs, and by the head's own parameters."""

    @abstractmethod
    def fisher(self, out: Array, log_std: Array, tangent: Array) -> Array:
        """The Fisher matrix of the outputs, times `tangent`."""

    @abstractmethod
    def divergence(self, out: Array, log_std: Array, new_out: Array, new_log_std: Array) -> Array:
        """The KL divergence of each row's new distribution from its old one."""

    @abstractmethod
    def barrier_slope(self, out: Array) -> Array:
        """The gradient, by the outputs, of a barrier that keeps every legal action possible."""

    def floor_slope(self, out: Array, floor: float) -> Array:
        """One that lifts only the choices whose chance is below this share of an even one."""
        return np.zeros_like(out)


class Gaussian(Head):
    """Samples are scaled so that the bounds of the Box, where it has them, lie at ±1."""

    def __init__(self, space: spaces.Box, deviation: float, learn: bool, squash: bool) -> None:
        super().__init__(space)
        self.low, self.high = space.low.ravel().astype(float), space.high.ravel().astype(float)
        # Some envs write "unbounded" as the largest float.
        bounded = (self.low > -1e30) & (self.high < 1e30)
        low, high = np.where(bounded, self.low, 0), np.where(bounded, self.high, 0)
        self.centre = np.where(bounded, (low + high) / 2, np.clip(0, self.low, self.high))
        self.half = np.where(bounded, (high - low) / 2, 1)
        self._unit = space.dtype == np.float32 and (self.half == 1).all() and not self.centre.any()
        if self._unit:  # samples are actions already, and clipping them needs no conversion
            self.low, self.high = space.low.ravel(), space.high.ravel()
        self._flat = self._unit and len(space.shape) == 1
        self.squash, self._bounded = squash, bounded
        self._fixed = np.full(self.width, deviation, dtype=np.float32)
        if learn:
            self.initial = np.full(self.width, math.log(deviation))

    def deviation(self, log_std: Array) -> Array:
        return np.exp(log_std) if len(log_std) else self._fixed

    def noise(self, rng: np.random.Generator, log_std: Array, shape: tuple[int, ...]) -> Array:
        return self.deviation(log_std) * rng.standard_normal((*shape, self.width), dtype=np.float32)

    def action(self, samples: Array) -> Array:
        values = samples if self._unit else self.centre + self.half * samples.astype(float)
        values = np.minimum(np.maximum(values, self.low), self.high)
        if self._flat and values.dtype.char == "f":
            return values
        return super().action(values if np.dtype(self.space.dtype).kind == "f" else np.rint(values))

    def samples(self, numbers: Array) -> Array:
        offsets = numbers.clip(self.low, self.high) - self.centre
        return super().samples(offsets / np.where(self.half, self.half, 1))

    def tiled(self, count: int) -> Head:
        head = copy.copy(self)
        for name in ("half", "centre", "low", "high"):
            setattr(head, name, np.tile(getattr(self, name), (count, 1)))
        return head

    def sample(self, out: Array, noise: Array) -> Array:
        return self.mode(out) + noise

    def mode(self, out: Array) -> Array:
        return np.tanh(out) if self.squash else out

    def log_probability(self, out: Array, log_std: Array, samples: Array) -> Array:
        noise = (samples - self.mode(out)) / self.deviation(log_std)
        return -(noise**2).sum(axis=1) / 2 - log_std.sum()

    def _slope(self, out: Array, log_std: Array) -> Array:
        return (1 - np.tanh(out) ** 2 if self.squash else 1) / self.deviation(log_std)

    def score(self, out: Array, log_std: Array, samples: Array) -> tuple[Array, Array]:
        noise = (samples - self.mode(out)) / self.deviation(log_std)
        return noise * self._slope(out, log_std), noise[:, : len(log_std)] ** 2 - 1

    def fisher(self, out: Array, log_std: Array, tangent: Array) -> Array:
        return tangent * self._slope(out, log_std) ** 2

    def divergence(self, out: Array, log_std: Array, new_out: Array, new_log_std: Array) -> Array:
        old, new = (self.deviation(values).astype(float) for values in (log_std, new_log_std))
        squares = old**2 + (self.mode(new_out) - self.mode(out)) ** 2
        return (np.log(new / old) + squares / (2 * new**2) - 0.5).sum(axis=1)

    def barrier_slope(self, out: Array) -> Array:
        # Noise about a mean far beyond the Box is clipped to one action, and so shows no gradient.
        mode = self.mode(out)
        return _WALL * self._bounded * (np.clip(mode, -1, 1) - mode)


class Categorical(Head):
    """A softmax for each entry of a Discrete or MultiDiscrete. Samples count from 0."""

    def __init__(self, space: "spaces.Discrete[Any] | spaces.MultiDiscrete") -> None:
        super().__init__(space)
        self.first, self.counts = np.array(categories(space)).T
        self.starts = np.cumsum(self.counts) - self.counts
        self.outputs = self.noise_width = int(self.counts.sum())
        self.groups = [slice(a, a + n) for a, n in zip(self.starts, self.counts, strict=True)]

    def _each(self, reduction: np.ufunc, values: Array) -> Array:
        """A reduction over each softmax, repeated for each of its outputs."""
        return np.repeat(reduction.reduceat(values, self.starts, axis=1), self.counts, axis=1)

    def _probabilities(self, out: Array) -> Array:
        weights = np.exp(out - self._each(np.maximum, out))
        return weights / self._each(np.add, weights)

    def _chosen(self, samples: Array) -> tuple[Array, Array]:
        return np.arange(len(samples))[:, None], samples.astype(int) + self.starts

    def action(self, samples: Array) -> Array:
        return super().action(samples.astype(np.int64) + self.first)

    def samples(self, numbers: Array) -> Array:
        return super().samples(np.clip(numbers - self.first, 0, self.counts - 1))

    def noise(self, rng: np.random.Generator, log_std: Array, shape: tuple[int, ...]) -> Array:
        # The largest logit plus Gumbel noise is a draw from the softmax, in two array operations.
        return rng.gumbel(size=(*shape, self.outputs))

    def sample(self, out: Array, noise: Array) -> Array:
        return self.mode(out + noise)

    def mode(self, out: Array) -> Array:
        if self.width == 1:
            return np.asarray(out.argmax(axis=1)[:, None])
        return np.stack([out[:, group].argmax(axis=1) for group in self.groups], axis=1)

    def _logs(self, out: Array) -> Array:
        shifted = out - self._each(np.maximum, out)
        return shifted - np.log(self._each(np.add, np.exp(shifted)))

    def log_probability(self, out: Array, log_std: Array, samples: Array) -> Array:
        return self._logs(out)[self._chosen(samples)].sum(axis=1)

    def score(self, out: Array, log_std: Array, samples: Array) -> tuple[Array, Array]:
        score = -self._probabilities(out)
        score[self._chosen(samples)] += 1
        return score, out[:, :0]

    def fisher(self, out: Array, log_std: Array, tangent: Array) -> Array:
        chances = self._probabilities(out)
        return chances * (tangent - self._each(np.add, chances * tangent))

    def divergence(self, out: Array, log_std: Array, new_out: Array, new_log_std: Array) -> Array:
        old, new = self._logs(out.astype(float)), self._logs(new_out.astype(float))
        return (np.exp(old) * (old - new)).sum(axis=1)

    def barrier_slope(self, out: Array) -> Array:
        legal = free(out).astype(float)
        return legal / self._each(np.add, legal) - self._probabilities(out)

    def floor_slope(self, out: Array, floor: float) -> Array:
        legal, chances = free(out).astype(float), self._probabilities(out)
        short = np.maximum(legal / self._each(np.add, legal) - chances / floor, 0)
        return short - chances * self._each(np.add, short)


class Bernoulli(Head):
    """A logit for each entry of a MultiBinary."""

    def _probabilities(self, out: Array) -> Array:
        return (1 + np.tanh(out / 2)) / 2

    def sample(self, out: Array, noise: Array) -> Array:
        return noise < self._probabilities(out)

    def mode(self, out: Array) -> Array:
        return out > 0

    def log_probability(self, out: Array, log_std: Array, samples: Array) -> Array:
        return (samples * out - np.logaddexp(0, out)).sum(axis=1)

    def score(self, out: Array, log_std: Array, samples: Array) -> tuple[Array, Array]:
        return samples - self._probabilities(out), out[:, :0]

    def fisher(self, out: Array, log_std: Array, tangent: Array) -> Array:
        chances = self._probabilities(out)
        return tangent * chances * (1 - chances)

    def divergence(self, out: Array, log_std: Array, new_out: Array, new_log_std: Array) -> Array:
        old, new = out.astype(float), new_out.astype(float)
        gaps = self._probabilities(old) * (old - new) + np.logaddexp(0, new) - np.logaddexp(0, old)
        return gaps.sum(axis=1)

    def barrier_slope(self, out: Array) -> Array:
        return (0.5 - self._probabilities(out)) * free(out)

    def floor_slope(self, out: Array, floor: float) -> Array:
        short = np.maximum(0.5 - self._probabilities(-np.abs(out)) / floor, 0)
        return -np.sign(out) * short * free(out)
