"""Learning from one batch: the rounds that the shards do, and the little between them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rayopt.core.oracle import Array, Query
from rayopt.rl.actor_critic import gradient_stats, trust_region
from rayopt.rl.actor_critic.critic import Critic
from rayopt.rl.actor_critic.episodes import Episodes
from rayopt.rl.actor_critic.natural_gradient import inverse_fisher
from rayopt.rl.actor_critic.oracle import Lesson
from rayopt.rl.actor_critic.schedule import Pace
from rayopt.sampling.sampler import Batch

#: The critic learns from this batch and earlier ones, up to so many batches, steps or numbers.
#: Above those steps it keeps a batch and a half, or it would forget what a fall looks like.
_REPLAY_BATCHES, _REPLAY_STEPS, _REPLAY_CELLS = 6, 8000, 2**24
#: The critic's passes a step at first, and the steps after which they thin out toward one.
_PASSES, _EAGER = 2, 25
#: The most steps on which the driver sizes and checks a whole move, and one of several strides.
_ROWS, _STRIDE_ROWS = 4096, 768
#: The most KL divergence of one of several strides.
_STRIDE = 0.032
#: The weight of the log barrier, beside advantages of deviation 1. Under an entropy bonus, an
#: action that looked bad at first would become too rare to be tried again (Agarwal et al. 2021).
_BARRIER = 0.003


class Learning:
    """Call `criticise`, `differentiate` and `move`, in that order."""

    _lesson: Lesson
    _slopes: list[gradient_stats.Slopes]
    _solve: Callable[[Array], Array]

    def __init__(
        self,
        oracle: Any,
        batch: Batch,
        x: Array,
        episodes: Episodes,
        pace: Pace,
        rng: np.random.Generator,
    ) -> None:
        self._oracle, self._batch, self._x = oracle, batch, x
        self._episodes, self._pace, self._rng = episodes, pace, rng
        self._groups = episodes.groups(pace.groups, rng)
        #: A random sample of the batch's observations, in random order.
        self.rows = episodes.observations[rng.permutation(episodes.steps)[:_ROWS]]

    def _spread(self, method: str, x: Array, shared: Any, parts: list[Any]) -> list[Any]:
        return self._batch.spread(method, Query(x, self._oracle.horizon), shared, parts)

    def criticise(self, lesson: Lesson, replay: Episodes, age: int) -> tuple[Critic, Episodes]:
        """The critic, fitted to the newest steps, and the steps to keep for the next time."""
        episodes, pace, rng = self._episodes, self._pace, self._rng
        room = max(_REPLAY_STEPS, 3 * pace.steps // 2)
        room = min(_REPLAY_BATCHES * pace.steps, room, _REPLAY_CELLS // self.rows.shape[1])
        replay = Episodes.join([replay, episodes]).newest(max(room, episodes.steps))
        groups = replay.groups(pace.groups, rng)
        for _ in range(math.ceil(_PASSES * min(1, _EAGER / (age + 1)))):
            parts = [(group, pace.critic_batch, int(rng.integers(2**63))) for group in groups]
            copies = self._spread("criticise", self._x, lesson, parts)
            mean = Critic.mean_of(copies, np.array([group.steps for group in groups]))
            lesson = lesson._replace(critic=mean)
        return lesson.critic, replay.newest(room)

    def differentiate(self, lesson: Lesson, damping: float) -> tuple[Array, Array]:
        """The gradients and their natural directions, by half of the batch and by level."""
        self._lesson, policy = lesson, self._oracle.policy(self._x)
        self._slopes = self._spread("differentiate", self._x, lesson, self._groups)
        moments, rows = (
            gradient_stats.mean_factors(self._slopes),
            policy.architecture.scaled(self.rows),
        )
        self._solve = inverse_fisher(policy, moments, rows, damping)
        halves = gradient_stats.halves(self._slopes) * (not self._episodes.silent)
        return halves, np.array([[self._solve(gradient) for gradient in half] for half in halves])

    def move(
        self, ascent: Array, shares: Array, rescaling: Array, bound: float, *, falls: bool
    ) -> Array:
        """The move of x, with the change of its scaling, for these shares of the levels.

        Where episodes can end early, one long stride leads over an edge that the batch has not
        shown. Elsewhere it does better than several, which fit more of the batch's noise.
        """
        pace, silent, barrier = (
            self._pace,
            self._episodes.silent,
            sum(g.barrier for g in self._slopes),
        )
        if pace.strides == 1 or silent or not falls:
            return self._stride(self._x, ascent, barrier, self.rows, bound, pace.tempo) + rescaling
        (mean, spread), x = gradient_stats.pooled(self._slopes), self._x
        each, rows = min(_STRIDE, bound / pace.strides), self.rows[:_STRIDE_ROWS]
        shared = self._lesson, self._x, mean, shares / spread
        for stride in range(pace.strides):
            if stride:
                found = self._spread("refine", x, shared, list(enumerate(self._groups)))
                total, barrier = np.sum(found, axis=0, dtype=float)
                ascent = total / self._episodes.steps
            move = self._stride(x, ascent, barrier, rows, each, 1.0)
            move[len(ascent) :] = (self._x + rescaling - x)[len(ascent) :]
            x = trust_region.held(self._oracle.policy, x, move, rows, 1.5 * each)[0]
        return x - self._x

    def _stride(
        self, x: Array, ascent: Array, barrier: Any, rows: Array, bound: float, tempo: float
    ) -> Array:
        policy = self._oracle.policy(x)
        ascent = ascent + _BARRIER * barrier / self._episodes.steps
        if self._episodes.silent and len(policy.own):
            ascent[-len(policy.own) :] += _BARRIER
        move = trust_region.sized(
            policy, policy.architecture.scaled(rows), self._solve(ascent), bound, tempo
        )
        return np.pad(move, (0, len(x) - len(move)))
