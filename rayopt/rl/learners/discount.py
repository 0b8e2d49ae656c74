"""The discount, which is a bias: it is lengthened where it misranks episodes, and as steps grow."""

import math
from typing import Protocol

import numpy as np

from rayopt.core import Array, Record
from rayopt.rl.collect.segments import PAUSED, TRUNCATED, RewardLog, episode_times


class Discounting(Protocol):
    """What the search reads of a learner's config."""

    @property
    def horizon(self) -> float: ...
    @property
    def long_horizon(self) -> float: ...
    @property
    def horizon_growth(self) -> float: ...
    @property
    def misranking(self) -> float: ...
    @property
    def envs(self) -> int: ...


class DiscountSearch(Record, prefix="discount."):
    """It goes by real returns. A critic is blind to a late reward until it has learnt it.

    A horizon is tested at half its length, so that it does not pass by a hair.
    """

    #: By lane: its episode's return so far under the two horizons, and with no discount.
    totals: Array
    #: The same of the episodes that ended last.
    episodes: Array
    #: How many of the two horizons have failed.
    level: int = 0
    #: Whether every episode so far has run to a time limit within the long horizon. That one then
    #: serves from the start, since no early end swells the critic's errors.
    timed: bool = True

    @classmethod
    def start(cls, lanes: int) -> "DiscountSearch":
        """Before any step of so many envs."""
        return cls(np.zeros((lanes, 3)), np.zeros((0, 3)))

    def after(
        self, log: RewardLog, lanes: int, limit: int | None, config: Discounting
    ) -> "DiscountSearch":
        """With a further rollout of episodes that have this time limit."""
        timed = limit is not None and limit <= config.long_horizon
        timed = timed and self.timed and bool((log.ages[log.kinds >= TRUNCATED] == limit).all())
        carried = self.totals if len(self.totals) == lanes else np.zeros((lanes, 3))
        rates = np.array([2 / config.horizon, 2 / config.long_horizon, 0])
        weights = np.exp(-rates * episode_times(log.lengths, log.ages)[:, None])
        sums, totals = log.episode_sums(log.rewards[:, None] * weights, carried), 0 * carried
        totals[log.lanes[log.kinds == PAUSED]] = sums[log.kinds == PAUSED]
        episodes = np.vstack([self.episodes, sums[log.kinds >= TRUNCATED]])[-config.envs :]
        level = self.level
        if 2 * len(episodes) >= config.envs:
            offsets = episodes - episodes.mean(axis=0)
            offsets *= np.abs(offsets) > 1e-9 * np.abs(episodes).max(axis=0)  # rounding
            sizes = np.linalg.norm(offsets, axis=0)
            misranks = offsets[:, -1] @ offsets < config.misranking * sizes * sizes[-1]
            level += int(misranks[level:].argmin())
        return DiscountSearch(totals, episodes, level, timed)

    def horizon(self, clock: float, config: Discounting) -> float:
        """1 / (1 − γ), once each env has taken so many steps."""
        own = self.proven(config)
        return max(own, config.long_horizon * self.timed, config.horizon_growth * clock)

    def proven(self, config: Discounting) -> float:
        """The horizon that the episodes have shown to be needed."""
        return (config.horizon, config.long_horizon, math.inf)[self.level]
