"""On the driver: the reward of a step at which the env failed, so that failing never pays.

An accident counts as the worst reward, and so changes little. Where failures follow from the
actions, that is not enough: an action may earn more between its failures. Those also get a fine.
"""

import numpy as np

from rayopt.core import Array, Record
from rayopt.rl.collect.config import CollectorConfig
from rayopt.rl.collect.segments import Segments
from rayopt.rl.policies.policy import Policy


class FailureCost(Record, prefix="failure_cost."):
    """The score ∇log π of a failed step has the mean 0, unless the action played a part."""

    #: Over the failed steps since the last verdict: the sum of the scores, its variance if they
    #: are accidents, and their count.
    scores: Array | float = 0.0
    variance: float = 0.0
    count: int = 0
    #: The lowest reward of the last rollout that had a failure, or 0 if that is less.
    worst: float = 0.0
    fine: float = 0.0
    #: The share of the steps that failed when the fine was set.
    rate: float = 0.0

    @property
    def reward(self) -> float:
        """What a failed step counts as."""
        return self.worst - self.fine

    def after(
        self, sample: Segments, policy: Policy, span: float, config: CollectorConfig
    ) -> "FailureCost":
        """With a sample that `policy` has played. `span` is the width of the rewards' range."""
        failed = np.isnan(sample.rewards)
        if not failed.any():
            return self
        out = policy.network(policy.architecture.scaled(sample.observations))
        by_out, by_log_std = policy.head.score(out, policy.log_std, sample.actions)
        scores = np.hstack([by_out, by_log_std], dtype=float)
        scores /= np.maximum(np.sqrt(np.mean(scores**2, axis=0)), 1e-30)
        total, count = self.scores + scores[failed].sum(axis=0), self.count + int(failed.sum())
        # The scores of rare actions are skewed, so neither estimate of the variance is safe alone.
        variance = self.variance + max(np.sum(failed), np.mean(scores[failed] ** 2, axis=1).sum())
        worst, rate = self.worst, float(failed.mean())
        evidence = np.mean(total**2) / variance
        if evidence > config.failure_evidence:
            if self.fine and 2 * rate < self.rate:  # the fine works
                return FailureCost(worst=worst, fine=self.fine, rate=self.rate)
            # At this rate it costs more than any action could earn.
            fine = 2 * self.fine or (span or abs(worst) or 1.0) / rate
            return FailureCost(worst=worst, fine=fine, rate=rate)
        innocent = count >= config.accidents and evidence < 1
        return FailureCost(total, variance, count, worst, 0.0 if innocent else self.fine, self.rate)
