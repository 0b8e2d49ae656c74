"""Whole episodes as flat arrays, and sums that run along them."""

from collections.abc import Callable, Sequence

import numpy as np

from rayopt.core import Array, Record
from rayopt.rl.rollouts import Rollouts


class Episodes(Record, prefix="episodes.", stored_as={"truncated": "cut"}):
    #: By step, one episode after another. Observations are flat and not scaled.
    observations: Array
    samples: Array
    rewards: Array
    #: By episode: its length, whether it was stopped before it terminated, and if so where.
    lengths: Array
    truncated: Array
    last: Array
    #: By episode: 1 or 0 where the env said whether it succeeded, and else NaN.
    successes: Array

    @classmethod
    def of(cls, rollouts: Rollouts, truncated: Array, last: Array, successes: Array) -> "Episodes":
        rollouts = rollouts.cut(len(rollouts.rewards))
        observations, samples, rewards = (a.swapaxes(0, 1)[rollouts.live.T] for a in rollouts[:3])
        last = np.where(truncated[:, None], last, 0).astype(np.float32)
        by_episode = rollouts.lengths, truncated, last, successes
        return cls(observations, samples, rewards.astype(np.float64), *by_episode)

    @classmethod
    def none(cls, inputs: int, width: int) -> "Episodes":
        rows, samples = (np.zeros((0, n), dtype=np.float32) for n in (inputs, width))
        numbers = np.zeros(0)
        return cls(rows, samples, numbers, numbers.astype(int), numbers > 0, rows, numbers)

    @classmethod
    def join(cls, parts: Sequence["Episodes"]) -> "Episodes":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    @property
    def steps(self) -> int:
        return len(self.rewards)

    @property
    def ends(self) -> Array:
        """The row after each episode's last."""
        return np.cumsum(self.lengths)

    @property
    def returns(self) -> Array:
        return np.add.reduceat(self.rewards, self.ends - self.lengths)

    @property
    def no_signal(self) -> bool:
        """Whether nothing here tells one action from another."""
        same_reward = not np.ptp(self.rewards)
        return bool(same_reward and not (self.rewards[0] and np.ptp(self.lengths)))

    def newest(self, steps: int) -> "Episodes":
        """The last episodes that hold at least so many steps."""
        first = int(np.searchsorted(self.ends, self.steps - steps, side="right"))
        row = int(self.lengths[:first].sum())
        arrays = list(vars(self).values())
        return Episodes(*(a[row:] for a in arrays[:3]), *(a[first:] for a in arrays[3:]))

    def groups(self, count: int, rng: np.random.Generator) -> list["Episodes"]:
        """At most `count` random groups of whole episodes, of about as many steps each."""
        order = rng.permutation(len(self.lengths))
        middles = np.cumsum(self.lengths[order]) - self.lengths[order] / 2
        labels = (middles * count / self.steps).astype(int)[np.argsort(order)]
        by_step, arrays = np.repeat(labels, self.lengths), list(vars(self).values())
        return [
            Episodes(*(a[rows] for a in arrays[:3]), *(a[labels == label] for a in arrays[3:]))
            for label in np.unique(labels)
            for rows in [np.flatnonzero(by_step == label)]
        ]

    def scaled(self, scale: Callable[[Array], Array]) -> "Episodes":
        return self.replace(observations=scale(self.observations), last=scale(self.last))

    def sum_ahead(self, values: Array, factors: Array) -> Array:
        """Σ factorᵏ × value[t + k] up to the episode's end, with a column for each factor."""
        # NumPy is slow along a short last axis, so the steps are made the last.
        sums, stride, factors = values.T.copy(), 1, factors[:, None]
        left = np.repeat(self.ends, self.lengths) - np.arange(self.steps)
        # Doubling strides: log T array operations in place of T.
        while stride < self.lengths.max() and factors.max() > 1e-9:
            ahead = sums[:, stride:] * factors
            ahead *= (left[:-stride] > stride).astype(sums.dtype)
            sums[:, :-stride] += ahead
            stride, factors = 2 * stride, factors * factors
        return sums.T
