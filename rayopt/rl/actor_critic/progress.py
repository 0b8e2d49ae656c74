"""Telling from the returns of the training episodes whether a run has stopped improving."""

import math

from rayopt.core import Record

#: The weight of an effective update's mean return in the running mean.
_RATE = 0.1
#: The share of the way from the first return to the best that counts as progress. The way to a
#: goal would be no yardstick: a hard env's returns creep for long, and then take off.
_MARGIN = 0.02
#: The fewest effective updates without progress that make a stall.
_PATIENCE = 60


class Progress(Record, prefix="progress."):
    #: The effective updates of this attempt, and how many there were at the last progress.
    age: float = 0.0
    improved: float = 0.0
    #: The first return, the running mean, and that mean at the last progress.
    first: float = 0.0
    mean: float = 0.0
    best: float = 0.0
    #: The variance of a step's return about the running mean.
    variance: float = 0.0

    def after(self, value: float, updates: float) -> "Progress":
        """`updates` have passed since the last return."""
        if not self.age:
            return Progress(updates, updates, value, value, value)
        age, gap = self.age + updates, value - self.mean
        rate = max(1 - (1 - _RATE) ** updates, updates / age)
        mean = self.mean + rate * gap
        variance = self.variance + rate * (gap * gap - self.variance)
        margin = max(_MARGIN * (self.best - self.first), math.sqrt(variance * rate / 2))
        improved, best = (age, mean) if mean > self.best + margin else (self.improved, self.best)
        return Progress(age, improved, self.first, mean, best, variance)

    def anew(self, value: float, updates: float) -> "Progress":
        """The env has changed, so earlier returns are no yardstick."""
        return Progress(self.age + updates, self.age + updates, value, value, value, self.variance)

    @property
    def stalled(self) -> bool:
        """Whether the second half of the attempt has brought nothing."""
        return self.age - self.improved >= max(_PATIENCE, self.improved)

    def far_from(self, goal: float | None) -> bool:
        return goal is not None and self.best < (self.first + goal) / 2
