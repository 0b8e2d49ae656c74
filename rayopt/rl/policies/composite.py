"""The head of an action space, which for a Dict or a Tuple is a head for each of its parts."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces as gym_spaces

from rayopt.core.errors import SettingsError
from rayopt.core.oracle import Array
from rayopt.rl.envs import spaces
from rayopt.rl.policies.heads import Bernoulli, Categorical, Gaussian, Head


def make_head(space: Any, *, deviation: float, learn_deviation: bool, squash: bool) -> Head:
    def of_leaf(leaf: Any) -> Head:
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

    def __init__(self, space: Any, parts: list[Head]) -> None:
        self.space, self.parts = space, parts
        self.initial = np.concatenate([part.initial for part in parts])
        sizes = [[p.outputs, len(p.initial), p.width, p.noise_width] for p in parts]
        ends = np.cumsum(sizes, axis=0)
        self.outputs, _, self.width, _ = ends[-1].tolist()
        self._cuts = dict(zip(("out", "own", "samples", "noise"), ends[:-1].T, strict=True))

    def _each(self, *given: tuple[str, Array]) -> Iterator[tuple[Any, ...]]:
        """Each head with its share of some arrays, which come with the name of their kind."""
        shares = [np.split(array, self._cuts[kind], axis=-1) for kind, array in given]
        return zip(self.parts, *shares, strict=True)

    def _ask(self, method: str, *given: tuple[str, Array]) -> list[Any]:
        return [getattr(head, method)(*shares) for head, *shares in self._each(*given)]

    def noise(self, rng: np.random.Generator, own: Array, shape: tuple[int, ...]) -> Array:
        parts = [head.noise(rng, share, shape) for head, share in self._each(("own", own))]
        return np.concatenate(parts, axis=-1, dtype=np.float32)

    def action(self, samples: Array) -> Any:
        actions = iter(self._ask("action", ("samples", samples)))
        return spaces.mapped(lambda _: next(actions), self.space)

    def sample(self, out: Array, noise: Array) -> Array:
        return np.hstack(self._ask("sample", ("out", out), ("noise", noise)), dtype=np.float32)

    def mode(self, out: Array) -> Array:
        return np.hstack(self._ask("mode", ("out", out)), dtype=np.float32)

    def log_probability(self, out: Array, own: Array, samples: Array) -> Any:
        return sum(self._ask("log_probability", ("out", out), ("own", own), ("samples", samples)))

    def score(self, out: Array, own: Array, samples: Array) -> tuple[Array, Array]:
        scores = self._ask("score", ("out", out), ("own", own), ("samples", samples))
        by_out, by_own = zip(*scores, strict=True)
        return np.hstack(by_out), np.hstack(by_own)

    def fisher(self, out: Array, own: Array, tangent: Array) -> Array:
        return np.hstack(self._ask("fisher", ("out", out), ("own", own), ("out", tangent)))

    def divergence(self, out: Array, own: Array, new_out: Array, new_own: Array) -> Any:
        given = ("out", out), ("own", own), ("out", new_out), ("own", new_own)
        return sum(self._ask("divergence", *given))

    def barrier_slope(self, out: Array) -> Array:
        return np.hstack(self._ask("barrier_slope", ("out", out)))
