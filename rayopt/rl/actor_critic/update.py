"""On the driver: from the shards' pieces to a move of the policy."""

import numpy as np

from rayopt.core import Array, Query
from rayopt.rl.actor_critic import trust_region
from rayopt.rl.actor_critic.config import ActorCriticConfig, DeviationStep
from rayopt.rl.actor_critic.frame_fisher import FrameFisher
from rayopt.rl.actor_critic.natural_gradient import Fisher
from rayopt.rl.actor_critic.oracle import ActorCriticOracle
from rayopt.rl.actor_critic.rounds import Advantages
from rayopt.sampling.aggregate import MedianEstimate
from rayopt.sampling.batch import Batch


class Update:
    def __init__(
        self,
        oracle: ActorCriticOracle,
        batch: Batch,
        x: Array,
        fisher: Fisher | FrameFisher,
        config: ActorCriticConfig,
    ) -> None:
        self._oracle, self._batch, self._x, self._config = oracle, batch, x, config
        self._fisher, self._size = fisher, fisher.size
        #: The share of the mean that the median has overruled.
        self.overruled = 0.0

    def gradients(self, x: Array, etas: list[int], how: Advantages) -> Array:
        """The ascent direction as a sum of two independent halves: by half, level and parameter."""
        estimate = self._batch.estimate([Query(x, eta) for eta in etas], shared=how)
        if not isinstance(estimate, MedianEstimate):  # one block
            mean = np.array([estimate.gradient(i)[: self._size] for i in range(len(etas))])
            return np.array([mean, mean]) / -2
        means, weights = estimate._weighted_groups(self._config.pull)
        self.overruled = max(self.overruled, float(np.abs(weights - 1 / len(weights)).sum() / 2))
        return -np.array([weights[i::2] @ means[:, i::2, : self._size] for i in (0, 1)])

    def move(
        self,
        ascent: Array,
        how: Advantages | None,
        rescaling: Array,
        bound: float,
        epochs: int,
        deviation: DeviationStep,
    ) -> Array:
        """The move of x, with the change of its scaling. With no signal, `how` is None."""
        x, fisher = self._x, self._fisher
        if epochs == 1 or how is None:
            return self._epoch(x, ascent, bound, deviation, how is None) + rescaling
        each = bound / epochs
        deviation = deviation._replace(limit=deviation.limit / epochs)
        for epoch in range(epochs):
            if epoch:
                again = how._replace(played=self._x)
                ascent = self.gradients(x, [how.round.eta], again).sum(axis=0)[0]
            move = self._epoch(x, ascent, each, deviation, False)
            move[self._size :] = (self._x + rescaling - x)[self._size :]
            x = trust_region.kl_backtrack(fisher.divergence_from(x), x, move, 1.5 * each)[0]
        return x - self._x

    def _epoch(
        self,
        x: Array,
        ascent: Array,
        bound: float,
        deviation: DeviationStep,
        no_signal: bool,
    ) -> Array:
        policy, barrier, local = self._oracle.policy(x), self._config.barrier, self._fisher.at(x)
        ascent = ascent + barrier * local.barrier_gradient()
        if no_signal and len(policy.log_std):
            ascent[-len(policy.log_std) :] += barrier
        direction = self._fisher.solve(ascent)
        direction[len(direction) - len(policy.log_std) :] *= deviation.gain
        move = trust_region.scale_to_kl(policy, local.curvature, direction, bound, deviation.limit)
        return np.pad(move, (0, len(x) - len(move)))
