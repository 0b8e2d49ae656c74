"""Learning from one batch: the rounds that the shards do, and the little between them."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from rayopt.core import Array, P, Query, S, ShardMethod, V
from rayopt.rl.actor_critic import gradient_stats, trust_region
from rayopt.rl.actor_critic.critic import Critic
from rayopt.rl.actor_critic.episodes import Episodes
from rayopt.rl.actor_critic.natural_gradient import inverse_fisher
from rayopt.rl.actor_critic.oracle import CriticPass, CriticTargets, EpisodeCollector, Surrogate
from rayopt.rl.actor_critic.schedule import BatchSchedule
from rayopt.sampling.sampler import Batch

#: The critic learns from this batch and earlier ones, up to so many batches, steps or numbers.
#: Above those steps it keeps a batch and a half, or it would forget what a fall looks like.
_REPLAY_BATCHES, _REPLAY_STEPS, _REPLAY_CELLS = 6, 8000, 2**24
#: The critic's passes a step at first, and the steps after which they thin out toward one.
_PASSES, _FULL_PASS_UPDATES = 2, 25
#: The most steps on which the driver sizes and checks a whole move, and one of several epochs.
_ROWS, _EPOCH_ROWS = 4096, 768
#: The most KL divergence of one of several epochs.
_EPOCH_KL = 0.032
#: The weight of the log barrier, beside advantages of deviation 1. Under an entropy bonus, an
#: action that looked bad at first would become too rare to be tried again (Agarwal et al. 2021).
_BARRIER = 0.003


class Update:
    """Call `fit_critic`, `differentiate` and `move`, in that order."""

    _targets: CriticTargets
    _stats: list[gradient_stats.GradientStats]
    _solve: Callable[[Array], Array]

    def __init__(
        self,
        oracle: EpisodeCollector,
        batch: Batch,
        x: Array,
        episodes: Episodes,
        schedule: BatchSchedule,
        rng: Generator,
    ) -> None:
        self._oracle, self._batch, self._x = oracle, batch, x
        self._episodes, self._schedule, self._rng = episodes, schedule, rng
        self._groups = episodes.groups(schedule.groups, rng)
        #: A random sample of the batch's observations, in random order.
        self.rows = episodes.observations[rng.permutation(episodes.steps)[:_ROWS]]

    def _spread(self, method: ShardMethod[S, P, V], x: Array, shared: S, parts: list[P]) -> list[V]:
        return self._batch.spread(method, Query(x, self._oracle.horizon), shared, parts)

    def fit_critic(
        self, targets: CriticTargets, replay: Episodes, age: int
    ) -> tuple[Critic, Episodes]:
        """The critic, fitted to the newest steps, and the steps to keep for the next time."""
        episodes, schedule, rng = self._episodes, self._schedule, self._rng
        room = max(_REPLAY_STEPS, 3 * schedule.steps // 2)
        room = min(_REPLAY_BATCHES * schedule.steps, room, _REPLAY_CELLS // self.rows.shape[1])
        replay = Episodes.join([replay, episodes]).newest(max(room, episodes.steps))
        groups = replay.groups(schedule.groups, rng)
        for _ in range(math.ceil(_PASSES * min(1, _FULL_PASS_UPDATES / (age + 1)))):
            parts = [CriticPass(g, schedule.critic_batch, int(rng.integers(2**63))) for g in groups]
            copies = self._spread(EpisodeCollector.fit_critic, self._x, targets, parts)
            mean = Critic.mean_of(copies, np.array([group.steps for group in groups]))
            targets = targets._replace(critic=mean)
        return targets.critic, replay.newest(room)

    def differentiate(self, targets: CriticTargets, damping: float) -> tuple[Array, Array]:
        """The gradients and their natural directions, by half of the batch and by level."""
        self._targets, policy = targets, self._oracle.policy(self._x)
        self._stats = self._spread(EpisodeCollector.differentiate, self._x, targets, self._groups)
        moments = gradient_stats.mean_factors(self._stats)
        rows = policy.architecture.scaled(self.rows)
        self._solve = inverse_fisher(policy, moments, rows, damping)
        halves = gradient_stats.halves(self._stats) * (not self._episodes.no_signal)
        return halves, np.array([[self._solve(gradient) for gradient in half] for half in halves])

    def move(
        self, ascent: Array, shares: Array, rescaling: Array, bound: float, *, can_terminate: bool
    ) -> Array:
        """The move of x, with the change of its scaling, for these shares of the levels.

        Where episodes can end early, one long move leads over an edge that the batch has not
        shown. Elsewhere it beats several epochs, which fit more of the batch's noise.
        """
        schedule, no_signal = self._schedule, self._episodes.no_signal
        barrier = np.asarray(sum(group.barrier for group in self._stats))
        if schedule.n_epochs == 1 or no_signal or not can_terminate:
            move = self._epoch(self._x, ascent, barrier, self.rows, bound, schedule.batch_scale)
            return move + rescaling
        (mean, spread), x = gradient_stats.pooled(self._stats), self._x
        each, rows = min(_EPOCH_KL, bound / schedule.n_epochs), self.rows[:_EPOCH_ROWS]
        shared = Surrogate(self._targets, self._x, mean, shares / spread)
        for epoch in range(schedule.n_epochs):
            if epoch:
                found = self._spread(
                    EpisodeCollector.surrogate_gradient, x, shared, list(enumerate(self._groups))
                )
                total, barrier = np.sum(found, axis=0, dtype=float)
                ascent = total / self._episodes.steps
            move = self._epoch(x, ascent, barrier, rows, each, 1.0)
            move[len(ascent) :] = (self._x + rescaling - x)[len(ascent) :]
            x = trust_region.kl_backtrack(self._oracle.policy, x, move, rows, 1.5 * each)[0]
        return x - self._x

    def _epoch(
        self, x: Array, ascent: Array, barrier: Array, rows: Array, bound: float, batch_scale: float
    ) -> Array:
        policy = self._oracle.policy(x)
        ascent = ascent + _BARRIER * barrier / self._episodes.steps
        if self._episodes.no_signal and len(policy.log_std):
            ascent[-len(policy.log_std) :] += _BARRIER
        move = trust_region.scale_to_kl(
            policy, policy.architecture.scaled(rows), self._solve(ascent), bound, batch_scale
        )
        return np.pad(move, (0, len(x) - len(move)))
