"""On the driver: from the shards' pieces to a natural-gradient step within a trust region."""

import math
from typing import NamedTuple

import numpy as np

from rayopt.core import Array, Query
from rayopt.rl.learners.actor_critic.config import ActorCriticConfig
from rayopt.rl.learners.actor_critic.frame_fisher import FrameFisher
from rayopt.rl.learners.actor_critic.gradient import Advantages
from rayopt.rl.learners.actor_critic.natural_gradient import Barrier, Fisher
from rayopt.rl.learners.actor_critic.oracle import ActorCriticOracle
from rayopt.sampling.aggregate import MedianEstimate
from rayopt.sampling.batch import Batch

#: The most tries of a step, after which a thousandth of it is left.
_TRIES = 24


class TrustRegion(NamedTuple):
    """How far one update may move the policy."""

    #: The bound on the mean KL divergence, and the most by which a log_std may fall.
    kl: float
    std_fall: float
    #: The bound on any one state's divergence, unless that is within so many times the mean.
    state_kl: float = math.inf
    concentration: float = 0


class PolicyStep:
    """The step from x on one batch. No group adds more than `pull` medians to the gradient.

    Discrete choices are held above about `floor` of an even chance.
    """

    def __init__(
        self,
        oracle: ActorCriticOracle,
        batch: Batch,
        x: Array,
        fisher: Fisher | FrameFisher,
        pull: float,
        floor: float,
        config: ActorCriticConfig,
    ) -> None:
        self._oracle, self._batch, self._x, self._config = oracle, batch, x, config
        self._fisher, self._size, self._pull = fisher, fisher.size, pull
        self._floor = floor
        #: The share of the mean that the median has overruled.
        self.overruled = 0.0

    def gradients(self, x: Array, etas: list[int], how: Advantages) -> Array:
        """The ascent direction as a sum of two independent halves: by half, level and parameter."""
        estimate = self._batch.estimate([Query(x, eta) for eta in etas], shared=how)
        if not isinstance(estimate, MedianEstimate):  # one block
            mean = np.array([estimate.gradient(i)[: self._size] for i in range(len(etas))])
            return np.array([mean, mean]) / -2
        means, weights = estimate._weighted_groups(self._pull)
        self.overruled = max(self.overruled, float(np.abs(weights - 1 / len(weights)).sum() / 2))
        return -np.array([weights[i::2] @ means[:, i::2, : self._size] for i in (0, 1)])

    def take(
        self, ascent: Array, how: Advantages, rescaling: Array, region: TrustRegion, epochs: int
    ) -> tuple[Array, float]:
        """The next x, with the change of its scaling, and its KL divergence from this one."""
        if epochs == 1:
            return self._backtrack(
                self._x, self._move(self._x, ascent, how, region) + rescaling, region
            )
        x, each = self._x, TrustRegion(region.kl / epochs, region.std_fall / epochs)
        for epoch in range(epochs):
            if epoch:
                again = how._replace(played=self._x)
                ascent = self.gradients(x, [how.plan.eta], again).sum(axis=0)[0]
            move = self._move(x, ascent, how, each)
            move[self._size :] = (self._x + rescaling - x)[self._size :]
            x = self._backtrack(x, move, each._replace(kl=each.kl / self._config.backtrack))[0]
        return self._backtrack(self._x, x - self._x, region)

    def _move(self, x: Array, ascent: Array, how: Advantages, region: TrustRegion) -> Array:
        """Along F⁻¹g, to near the bound by its curvature."""
        config, local, log_std = self._config, self._fisher.at(x), self._oracle.policy(x).log_std
        barrier = Barrier(config.barrier * how.typical, self._floor, config.floor_lift)
        stds, pushed = slice(self._size - len(log_std), self._size), local.barrier_gradient(barrier)
        pushed[stds] += barrier.weight / max(len(log_std), 1)  # the barrier on the mean log_std
        direction = self._fisher.solve(ascent + pushed)
        direction[stds] *= config.std_gain

        def square(move: Array) -> float:
            # The Fisher matrix vanishes for a policy that is sure.
            return float(local.curvature(move) + config.damping**2 * move @ move)

        if direction.any():
            direction /= np.abs(direction).max()  # float32 must not meet a tiny one
            whole, own = square(direction), direction[stds].copy()
            if (share := 2 * own @ own / whole) > config.std_share:
                direction[stds] = 0
                if rest := square(direction):
                    direction *= math.sqrt((1 - config.std_share) * whole / rest)
                direction[stds] = own * math.sqrt(config.std_share / share)
            direction *= math.sqrt(2 * config.backtrack * region.kl / whole)
        # Beyond the Box's whole width, more noise explores nothing new.
        room = np.clip(math.log(2) - log_std, 0, None)
        direction[stds] = np.clip(direction[stds], -region.std_fall, room)
        return np.pad(direction, (0, len(x) - self._size))

    def _backtrack(self, x: Array, move: Array, region: TrustRegion) -> tuple[Array, float]:
        """x plus as much of the move as its true divergence allows, and that divergence."""
        divergence = self._fisher.divergence_from(x)
        for _ in range(_TRIES):
            mean = float((each := divergence(x + move)).mean())
            most = max(region.state_kl, region.concentration * mean)
            if mean <= region.kl and each.max() <= most:
                return x + move, mean
            move = self._config.backtrack * move
        return x, 0.0
