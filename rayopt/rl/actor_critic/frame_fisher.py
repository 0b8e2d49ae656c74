"""The Fisher matrix of a policy that sees. Frames stay on their shards, so those are asked."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from rayopt.core import Array, Query
from rayopt.rl.actor_critic.natural_gradient import Fisher, Local, inverse_kronecker
from rayopt.rl.actor_critic.oracle import ActorCriticOracle
from rayopt.rl.actor_critic.rounds import Advantages, Probe
from rayopt.sampling.batch import Batch

#: The most pieces and steps that the factors come from, and the most steps that check a move.
_PIECES, _FACTOR_STEPS, _STEPS = 16, 256, 1024
#: The curvature is measured on a move of about this divergence.
_TRIAL = 0.005


class FrameFisher:
    """As `Fisher`. That of the `dense` network is the driver's, and covers the end of x."""

    def __init__(
        self, dense: Fisher, batch: Batch, x: Array, how: Advantages, damping: float
    ) -> None:
        self._dense, self._batch = dense, batch
        self._how = how._replace(played=x if how.played is None else how.played)
        moments = self._means([x], math.ceil(len(batch.blocks) / _PIECES), _FACTOR_STEPS)
        self._solve = inverse_kronecker(moments, damping)
        sizes = zip(moments[::2], moments[1::2], strict=True)
        self._start = sum(len(deltas) * len(patches) for deltas, patches in sizes)
        self.size = self._start + dense.size

    def _means(self, points: list[Array], blocks: int, steps: int) -> list[Array]:
        # An odd stride does not keep to one phase of the episodes.
        probe = Probe(self._how, blocks, self._batch.size // (blocks * steps) | 1)
        queries = [Query(x, self._how.round.eta) for x in points]
        answers = filter(None, self._batch._spread(ActorCriticOracle._probe, queries, probe))
        *sums, count = (np.sum(parts, axis=0, dtype=float) for parts in zip(*answers, strict=True))
        return [total / count for total in sums]

    def solve(self, gradient: Array) -> Array:
        eyes, rest = np.split(gradient, [self._start])
        return np.concatenate([self._solve(eyes), self._dense.solve(rest)])

    def _divergence(self, x: Array, moved: Array) -> float:
        return float(self._means([x, moved], 1, _STEPS)[0])

    def divergence_from(self, x: Array) -> Callable[[Array], float]:
        return partial(self._divergence, x)

    def at(self, x: Array) -> Local:
        return _Secant(self._dense.at(x[self._start :]), self._start, x, self.divergence_from(x))


class _Secant:
    def __init__(
        self, dense: Local, start: int, x: Array, divergence: Callable[[Array], float]
    ) -> None:
        self._dense, self._start, self._x, self._divergence = dense, start, x, divergence

    def barrier_gradient(self) -> Array:
        return np.pad(self._dense.barrier_gradient(), (self._start, 0))

    def curvature(self, direction: Array) -> float:
        """From the divergence of a trial move, which the dense network's curvature sizes."""
        guess = self._dense.curvature(direction[self._start :]) + 1e-3 * direction @ direction
        length = math.sqrt(2 * _TRIAL / guess)
        move = np.pad(length * direction, (0, len(self._x) - len(direction)))
        return max(2 * self._divergence(self._x + move) / length**2, 0)
