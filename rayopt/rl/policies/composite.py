"""The head of an action space, which for a Dict or a Tuple is a head for each of its parts."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from gymnasium import spaces as gym_spaces

from rayopt.core import Array, SettingsError
from rayopt.rl.envs import spaces
from rayopt.rl.envs.spaces import Space
from rayopt.rl.policies.heads import Bernoulli, Categorical, Gaussian, Head


def make_head(space: Space, *, deviation: float, learn_deviation: bool, squash: bool) -> Head:
    def of_leaf(leaf: Space) -> Head:
        if isinstance(leaf, gym_spaces.Box):
            return Gaussian(leaf, deviation, learn_deviation, squash)
        if isinstance(leaf, gym_spaces.Discrete | gym_spaces.MultiDiscrete):
            return Categorical(leaf)
        if isinstance(leaf, gym_spaces.MultiBinary):
            return Bernoulli(leaf)
        raise SettingsError(
            f"{type(leaf).__name__} actions are not supported; wrap the env so that it takes "
            "Box, Discrete, MultiDiscrete or MultiBinary, or a Dict or Tuple of those"
        )

    if isinstance(space, gym_spaces.Tuple | gym_spaces.Dict):
        return Composite(space, [of_leaf(leaf) for leaf in spaces.leaves(space)])
    return of_leaf(space)


class Composite(Head):
    """The parts are independent given the observation. Their arrays lie side by side."""

    def __init__(self, space: Space, parts: list[Head]) -> None:
        self.space, self.parts = space, parts
        self.initial = np.concatenate([part.initial for part in parts])
        self.outputs, self.width = sum(p.outputs for p in parts), sum(p.width for p in parts)

    def _split(self, array: Array, size: Callable[[Head], int]) -> list[Array]:
        """Each part's share of an array."""
        return np.split(array, np.cumsum([size(part) for part in self.parts[:-1]], dtype=int), -1)

    def _outs(self, out: Array) -> list[Array]:
        return self._split(out, lambda part: part.outputs)

    def _stds(self, log_std: Array) -> list[Array]:
        return self._split(log_std, lambda part: len(part.initial))

    def _samples(self, samples: Array) -> list[Array]:
        return self._split(samples, lambda part: part.width)

    def _each(self, *shares: list[Array]) -> Iterator[tuple[Head, tuple[Array, ...]]]:
        return zip(self.parts, zip(*shares, strict=True), strict=True)

    def noise(self, rng: np.random.Generator, log_std: Array, shape: tuple[int, ...]) -> Array:
        parts = [head.noise(rng, own, shape) for head, (own,) in self._each(self._stds(log_std))]
        return np.concatenate(parts, axis=-1, dtype=np.float32)

    def action(self, samples: Array) -> Any:
        actions = (head.action(*own) for head, own in self._each(self._samples(samples)))
        return spaces.mapped(lambda _: next(actions), self.space)

    def samples(self, numbers: Array) -> Array:
        return np.hstack([head.samples(*own) for head, own in self._each(self._samples(numbers))])

    def sample(self, out: Array, noise: Array) -> Array:
        parts = self._each(self._outs(out), self._split(noise, lambda part: part.noise_width))
        return np.hstack([head.sample(*own) for head, own in parts], dtype=np.float32)

    def mode(self, out: Array) -> Array:
        parts = self._each(self._outs(out))
        return np.hstack([head.mode(*own) for head, own in parts], dtype=np.float32)

    def log_probability(self, out: Array, log_std: Array, samples: Array) -> Array:
        parts = self._each(self._outs(out), self._stds(log_std), self._samples(samples))
        return np.asarray(sum(head.log_probability(*own) for head, own in parts))

    def score(self, out: Array, log_std: Array, samples: Array) -> tuple[Array, Array]:
        parts = self._each(self._outs(out), self._stds(log_std), self._samples(samples))
        by_out, by_log_std = zip(*(head.score(*own) for head, own in parts), strict=True)
        return np.hstack(by_out), np.hstack(by_log_std)

    def fisher(self, out: Array, log_std: Array, tangent: Array) -> Array:
        parts = self._each(self._outs(out), self._stds(log_std), self._outs(tangent))
        return np.hstack([head.fisher(*own) for head, own in parts])

    def divergence(self, out: Array, log_std: Array, new_out: Array, new_log_std: Array) -> Array:
        old = self._outs(out), self._stds(log_std)
        parts = self._each(*old, self._outs(new_out), self._stds(new_log_std))
        return np.asarray(sum(head.divergence(*own) for head, own in parts))

    def barrier_slope(self, out: Array) -> Array:
        return np.hstack([head.barrier_slope(*own) for head, own in self._each(self._outs(out))])

    def floor_slope(self, out: Array, floor: float) -> Array:
        parts = self._each(self._outs(out))
        return np.hstack([head.floor_slope(own[0], floor) for head, own in parts])
