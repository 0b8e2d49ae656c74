"""From the buffer to what a critic learns from: a step, its next few rewards, and what follows."""

import math
from typing import NamedTuple

import numpy as np

from rayopt.core import Array, Record
from rayopt.rl.collect.segments import TRUNCATED, net_rewards
from rayopt.rl.learners.off_policy.buffer import ReplayBuffer
from rayopt.rl.learners.off_policy.config import OffPolicyConfig


class Paths(NamedTuple):
    """Some steps of the buffer, each with those that followed."""

    #: By step ahead and path: the places of the rows, with one more for where it leads, and the
    #: rewards. A path that has come to an end stays there.
    places: Array
    rewards: Array
    #: By path: its steps, whether nothing follows them, and its first and last observation.
    lengths: Array
    over: Array
    first: Array
    last: Array

    @classmethod
    def ahead(
        cls, buffer: ReplayBuffer, places: Array, steps: int, failure: float, prices: Array
    ) -> "Paths":
        """From these places, net of costs at these prices. A failure has its own reward."""
        rows, found = buffer.rows, [places]
        for _ in range(steps):
            found.append(buffer.onward[found[-1]])
        every = np.array(found)
        rewards, lengths = rows.rewards[every[:-1]], (rows.kinds[every[:-1]] == 0).sum(axis=0)
        if prices.any():
            rewards = net_rewards(rewards, rows.infos[every[:-1]], prices)
        rewards[np.isnan(rewards)] = failure
        over, seen = rows.kinds[every[-1]] >= TRUNCATED, rows.observations
        return cls(every, rewards, lengths, over, seen[places], seen[every[-1]])


class Horizon(NamedTuple):
    """γ, and the time limit if there is one. Nothing follows that."""

    discount: float
    limit: int | None

    def steps_left(self, times: Array | int) -> Array:
        """The sum of the discounts from these times on."""
        rate, left = max(1 - self.discount, 1e-12), np.maximum((self.limit or np.inf) - times, 0)
        return np.asarray(-np.expm1(left * math.log1p(-min(rate, 1 - 1e-12))) / rate)

    def clock(self, times: Array) -> Array:
        """A critic's input. It stands at 0 while the limit is beyond the discount's reach."""
        return np.asarray(2 * self.steps_left(times) / self.steps_left(0) - 2)


class RewardScale(Record, prefix="rewards."):
    """A critic learns Q less the mean reward for each step that is left.

    So it meets neither the rewards' units nor their zero.
    """

    mean: float = 0.0
    variance: float = 0.0
    lowest: float = math.inf
    highest: float = -math.inf
    #: Whether an episode has ended before its time limit.
    ends_early: bool = False
    count: int = 0

    def including(self, paths: Paths, early: bool) -> "RewardScale":
        """Later rounds count for more."""
        rewards, share = paths.rewards[0], 3 / (self.count + 3)
        gap = float(rewards.mean()) - self.mean
        variance = (1 - share) * (self.variance + share * gap**2) + share * float(rewards.var())
        lowest, highest = min(self.lowest, rewards.min()), max(self.highest, rewards.max())
        found = self.mean + share * gap, variance, float(lowest), float(highest)
        return RewardScale(*found, early, self.count + 1)

    def unit(self, horizon: Horizon, config: OffPolicyConfig) -> float:
        """That of a critic's values. It is 0 while nothing tells one step from another."""
        usual = math.sqrt(self.variance) * (self.highest > self.lowest)
        usual += abs(self.mean) * self.ends_early
        return config.even_share * usual * float(horizon.steps_left(0))

    def bins(self, horizon: Horizon, config: OffPolicyConfig) -> Array:
        """In those units. They reach as far as any return can, so no rare reward is cut off."""
        reach = max(
            self.highest - self.mean, self.mean - self.lowest, abs(self.mean) * self.ends_early
        )
        top = math.asinh(reach * horizon.steps_left(0) / self.unit(horizon, config))
        return np.sinh(np.linspace(-top, top, config.bins), dtype=np.float32)

    def targets(self, paths: Paths, times: Array, horizon: Horizon) -> tuple[Array, Array]:
        """For paths from these times: what their rewards add, and the weight of what follows."""
        ahead = np.arange(len(paths.rewards))[:, None]
        weights = horizon.discount**ahead * (ahead < paths.lengths)
        sums, kept = (
            (weights * (paths.rewards - self.mean)).sum(axis=0),
            horizon.discount**paths.lengths,
        )
        sums -= paths.over * kept * self.mean * horizon.steps_left(times + paths.lengths)
        return sums, kept * ~paths.over
