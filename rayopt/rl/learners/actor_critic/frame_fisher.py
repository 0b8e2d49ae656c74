"""The Fisher matrix of a policy that sees. Frames stay on their shards, so those are asked."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from rayopt.core import Array, Query
from rayopt.rl.learners.actor_critic.config import ActorCriticConfig
from rayopt.rl.learners.actor_critic.gradient import Advantages
from rayopt.rl.learners.actor_critic.natural_gradient import (
    Barrier,
    Fisher,
    Local,
    inverse_kronecker,
)
from rayopt.rl.learners.actor_critic.oracle import ActorCriticOracle, Probe
from rayopt.sampling.batch import Batch


class FrameFisher:
    """As `Fisher`. That of the `dense` network is the driver's, and covers the end of x."""

    def __init__(
        self,
        dense: Fisher,
        batch: Batch,
        x: Array,
        how: Advantages,
        damping: float,
        config: ActorCriticConfig,
    ) -> None:
        self._dense, self._batch, self._config = dense, batch, config
        self._how = how._replace(played=x if how.played is None else how.played)
        # Frames are dear, so the factors come from a minibatch, out of two pieces for each group.
        stride = math.ceil(len(batch.blocks) / (2 * config.groups))
        answers = self._probe([x], stride, config.minibatch)
        *sums, count = (np.sum(parts, axis=0, dtype=float) for parts in zip(*answers, strict=True))
        self._solve = inverse_kronecker([total / count for total in sums], damping)
        sizes = zip(sums[::2], sums[1::2], strict=True)
        self._start = sum(len(deltas) * len(patches) for deltas, patches in sizes)
        self.size = self._start + dense.size

    def _probe(self, points: list[Array], blocks: int, steps: int) -> list[list[Array]]:
        # An odd stride does not keep to one phase of the episodes.
        probe = Probe(self._how, blocks, self._batch.size // (blocks * steps) | 1)
        queries = [Query(x, self._how.plan.eta) for x in points]
        return [*filter(None, self._batch._spread(ActorCriticOracle.probe, queries, probe))]

    def solve(self, gradient: Array) -> Array:
        """F⁻¹g."""
        eyes, rest = np.split(gradient, [self._start])
        return np.concatenate([self._solve(eyes), self._dense.solve(rest)])

    def _divergence(self, x: Array, moved: Array) -> Array:
        return np.concatenate(
            [one for (one,) in self._probe([x, moved], 1, self._config.batch // 2)]
        )

    def divergence_from(self, x: Array) -> Callable[[Array], Array]:
        """A function that gives another x's KL divergence from this one, in some states."""
        return partial(self._divergence, x)

    def at(self, x: Array) -> Local:
        """What sizes a move from this x."""
        dense, trial = self._dense.at(x[self._start :]), self._config.target_kl / 4
        return _Secant(dense, self._start, x, self.divergence_from(x), trial)


class _Secant:
    def __init__(
        self, dense: Local, start: int, x: Array, divergence: Callable[[Array], Array], trial: float
    ) -> None:
        self._dense, self._start, self._x = dense, start, x
        self._divergence, self._trial = divergence, trial

    def barrier_gradient(self, barrier: Barrier) -> Array:
        return np.pad(self._dense.barrier_gradient(barrier), (self._start, 0))

    def curvature(self, direction: Array) -> float:
        """From the divergence of a trial move, which the dense network's curvature sizes."""
        guess = self._dense.curvature(direction[self._start :]) + 1e-3 * direction @ direction
        length = math.sqrt(2 * self._trial / guess)
        move = np.pad(length * direction, (0, len(self._x) - len(direction)))
        return max(2 * float(self._divergence(self._x + move).mean()) / length**2, 0)
