"""On the driver: what the training episodes return, and how long they are."""

import math

import numpy as np

from rayopt.core import Array, Record
from rayopt.rl.collect.segments import PAUSED, TRUNCATED, RewardLog
from rayopt.rl.rollouts import success_rate


class Returns(Record, prefix="returns."):
    """An episode that goes on past the horizon counts as one for each such stretch."""

    #: By lane, the rewards and the steps of its episode so far.
    totals: Array
    lengths: Array
    #: The returns of the episodes that the last rollout finished.
    latest: Array
    #: The means of the episodes that finished last, and the steps of each env since.
    mean: float = math.nan
    length: float = math.nan
    success: float = math.nan
    waited: int = 0
    #: The lanes of the latest.
    lanes: Array | None = None

    @classmethod
    def start(cls, lanes: int) -> "Returns":
        """Before any step of so many envs."""
        return cls(np.zeros(lanes), np.zeros(lanes), np.zeros(0))

    def after(self, log: RewardLog, eta: int, horizon: int) -> "Returns":
        """With a further rollout of η steps."""
        sums = log.episode_sums(log.rewards, self.totals)
        lengths = log.episode_sums(np.ones(len(log.rewards)), self.lengths)
        finished = (log.kinds >= TRUNCATED) | (lengths >= horizon)
        going, carried = (log.kinds == PAUSED) & ~finished, np.zeros((2, len(self.totals)))
        carried[:, log.lanes[going]] = sums[going], lengths[going]
        shares = np.minimum(horizon / lengths[finished], 1)
        latest, rate = sums[finished] * shares, success_rate(log.successes[finished])
        found = self.replace(totals=carried[0], lengths=carried[1], latest=latest)
        found = found.replace(lanes=log.lanes[finished])
        if not finished.any():
            return found.replace(waited=self.waited + eta)
        known = not math.isnan(self.success)  # some envs say it only where it is true
        success = rate if rate is not None else 0.0 if known else math.nan
        length = float(np.mean(lengths[finished] * shares))
        return found.replace(mean=float(latest.mean()), length=length, success=success, waited=0)


class EpisodeLengths(Record, prefix="lengths."):
    """What training has seen of when episodes end."""

    #: The most steps that any has taken, and how many were over at just that step.
    longest: int = 0
    at_longest: int = 0

    def after(self, log: RewardLog) -> "EpisodeLengths":
        """With a further rollout."""
        longest, ages = max(self.longest, int(log.ages.max())), log.ages[log.kinds >= TRUNCATED]
        at_longest = self.at_longest * (longest == self.longest) + int(np.sum(ages == longest))
        return EpisodeLengths(longest, at_longest)

    @property
    def limit(self) -> int | None:
        """The time limit of an env that keeps one for itself: several end there, none beyond."""
        return self.longest if self.at_longest > 1 else None
