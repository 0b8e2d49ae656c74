"""What a few episodes prove of a policy's mean return, where returns may be skewed."""

import math
from typing import NamedTuple

import numpy as np

from rayopt.core import Array, Record

#: How many of an update's lowest returns are kept.
_KEPT = 32


def standard_error(returns: Array) -> float:
    """Of their mean, and 0 for a single one."""
    return float(returns.std(ddof=1)) / math.sqrt(len(returns)) if len(returns) > 1 else 0.0


def mean_interval(values: Array) -> tuple[float, float]:
    """A 95% interval for their mean: Student's, widened on the side of their skew (Hall 1992)."""
    from scipy.special import stdtrit

    if (count := len(values)) < 2:
        return -math.inf, math.inf
    errors = float(stdtrit(count - 1, 0.975))
    return -_above(-values, errors, count), _above(values, errors, count)


def upper_bound(values: Array, errors: float, episodes: int) -> float:
    """So many standard errors above their mean, for so many `episodes` that are like them."""
    return _above(values, errors * (1 + 2 / max(episodes - 1, 1)), episodes)


def _above(values: Array, errors: float, count: int) -> float:
    mean, reach = float(values.mean()), errors / math.sqrt(count)
    if not np.ptp(values):
        return float(values[0])
    deviation = float(values.std(ddof=1))
    if (skew := float(np.mean(((values - mean) / deviation) ** 3))) > 1e-6:
        reach = max(reach, 3 / skew * (1 - np.cbrt(1 - skew * (reach + skew / (6 * count)))))
    return mean + deviation * float(reach)


class RecentReturns(Record, prefix="recent."):
    """The low end of the returns that a run has met of late, in training and in its checks."""

    #: A row for each lot of episodes: the work by then, their count, and the lowest returns.
    rows: Array

    @classmethod
    def none(cls) -> "RecentReturns":
        """Before any episode."""
        return cls(np.zeros((0, 2 + _KEPT)))

    def including(self, returns: Array, work: float, since: float) -> "RecentReturns":
        """With these further ones, and without those from before the work `since`."""
        row = np.full(2 + _KEPT, np.inf)
        row[: 2 + len(returns)] = work, len(returns), *np.sort(returns)[:_KEPT]
        rows = np.vstack([self.rows, row]) if len(returns) else self.rows
        return RecentReturns(rows[rows[:, 0] > since])

    def missed(self, lowest: float, episodes: int, chances: float) -> float:
        """What returns below `lowest` may take off a mean, though so many episodes met none.

        They count as often as they have been seen. But those episodes rule out any that should
        have come more than `chances` times in them.
        """
        if not (count := self.rows[:, 1].sum()):
            return 0.0
        worst = np.sort(self.rows[:, 2:], axis=None)[: int(chances * count / episodes)]
        return float(np.maximum(lowest - worst, 0).sum() / count)


class Confidence(NamedTuple):
    """How a lower bound on a mean return is set."""

    recent: RecentReturns
    #: The standard errors that are taken off, and the `chances` of `RecentReturns.missed`.
    errors: float
    chances: float

    def lower_bound(self, returns: Array, episodes: int | None = None) -> float:
        """From these returns, or from so many `episodes` that are like them."""
        episodes = episodes or len(returns)
        margin = self.errors * (1 + 2 / max(episodes - 1, 1))  # Student's t has wider tails
        error = standard_error(returns) * math.sqrt(len(returns) / episodes)
        missed = self.recent.missed(returns.min(), episodes, self.chances)
        return float(returns.mean()) - margin * error - missed
