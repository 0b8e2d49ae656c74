"""Telling from the returns of the training episodes whether a run has stopped improving."""

import math

from rayopt.core import Record
from rayopt.rl.collect.config import CollectorConfig


class Progress(Record, prefix="progress."):
    """Time is counted in the rounds of `CollectorConfig`."""

    #: The rounds so far, and how many there were at the last progress.
    age: float = 0.0
    improved: float = 0.0
    #: The first return, the running mean, and that mean at the last progress.
    first: float = 0.0
    mean: float = 0.0
    best: float = 0.0
    #: The variance of a rollout's return about the running mean.
    variance: float = 0.0

    def after(self, value: float, rounds: float, config: CollectorConfig) -> "Progress":
        """With a return that has come so many rounds after the last."""
        if not self.age:
            return self.anew(value, rounds)
        age, gap = self.age + rounds, value - self.mean
        rate = max(1 - (1 - config.return_weight) ** rounds, rounds / age)
        mean = self.mean + rate * gap
        variance = self.variance + rate * (gap * gap - self.variance)
        noise = math.sqrt(variance * rate / 2)
        margin = max(config.least_progress * (self.best - self.first), noise)
        improved, best = (age, mean) if mean > self.best + margin else (self.improved, self.best)
        return Progress(age, improved, self.first, mean, best, variance)

    def anew(self, value: float, rounds: float) -> "Progress":
        """As `after`, where the env has changed and earlier returns are no yardstick."""
        return Progress(self.age + rounds, self.age + rounds, value, value, value, self.variance)

    def stalled(self, config: CollectorConfig) -> bool:
        """Whether the second half of the run has brought nothing."""
        return self.age - self.improved >= max(config.stall_rounds, self.improved)
