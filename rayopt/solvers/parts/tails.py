"""Noticing heavy tails in the groups of a batch, and bounding each group's pull on their median."""

import math

import numpy as np

from rayopt.core import Array, Record
from rayopt.sampling.median import median_weights
from rayopt.solvers.auto_config import AutoConfig


class Tails(Record, prefix="tails."):
    """A group's offset is its distance from the centre, in the metric and as for one sample."""

    #: The sum of the directions of the groups that were clipped, and their number.
    lean: Array
    clipped: float = 0.0
    #: A running mean of the offsets' squares, after clipping.
    square: float = 0.0
    #: A fading count of the wild groups.
    wild: float = 0.0
    #: The largest offset that counts in full, in root mean squares. It is 0 under light tails.
    reach: float = 0.0
    #: The batches still to come that only teach what is usual.
    unclipped: int = 0

    @property
    def heavy(self) -> bool:
        return self.reach > 0

    @property
    def suspect(self) -> bool:
        """Whether they are heavy, or a group has been wild of late."""
        return self.heavy or self.wild > 1 / 2

    @np.errstate(over="ignore", invalid="ignore")
    def including(
        self, groups: Array, scale: Array, config: AutoConfig, robust: bool
    ) -> tuple["Tails", Array | None, Array | None]:
        """With the matrix that clips the groups, and the median's weights; None if nothing does.

        Args:
            scale: What takes a group into the metric.
            robust: The user has asked for the median, so no group counts as more than usual.
        """
        points, wild = groups * scale, config.wild_memory * self.wild
        squares = _squares(points - points.mean(axis=0))
        reach = self.reach or config.wild_offset
        pair = len(points) == 2
        if len(points) < 3 if robust else self.unclipped or self._calm(groups, squares, reach):
            square = _faded(self.square, float(squares.mean()), config)
            square = max(square, float(squares.mean())) if self.unclipped else square
            left = max(self.unclipped - 1, 0)
            return self.replace(square=square, wild=wild, unclipped=left), None, None
        centre = (
            np.eye(2)[_squares(groups).argmin()] if pair else median_weights(np.nan_to_num(points))
        )
        apart = points - centre @ points
        offsets = np.sqrt(_squares(apart))
        usual = max(math.sqrt(self.square), 0 if pair else float(np.median(offsets)))
        # Where nearly all samples agree, a rare one is all that there is to learn from.
        limit = (config.first_reach if robust else reach) * usual or math.inf
        far = offsets > limit
        kept = np.divide(limit, offsets, out=np.ones(len(points)), where=far)
        weights = kept / len(kept) + np.mean(1 - kept) * centre
        # Each group keeps its part in the noise, or the centre's noise would pass for signal.
        clip = weights + len(kept) * weights[:, None] * (np.eye(len(kept)) - weights)
        square = _faded(self.square, float(np.mean(np.minimum(offsets, limit) ** 2)), config)
        if self.heavy:
            found = self._leaning(np.nan_to_num(apart[far] / offsets[far, None]), config)
        else:
            wild += float(np.log(offsets[far] / usual).sum()) / math.log(config.wild_offset)
            found = self.replace(reach=config.first_reach if wild > config.wild_groups else 0.0)
        return found.replace(square=square, wild=wild), clip, centre

    def _calm(self, groups: Array, squares: Array, reach: float) -> bool:
        if len(groups) == 2:  # only the past can say that one of two is wild, and it is the longer
            short, long = np.sort(_squares(groups))
            return not (0 < reach**2 * self.square < 4 * squares[0] and long > reach * short)
        if _near(squares, self.square, reach):
            return True
        # A rare class that has its first turn stands out in the metric alone, and is no outlier.
        return not self.heavy and _near(_squares(groups - groups.mean(axis=0)), 0, reach)

    def _leaning(self, directions: Array, config: AutoConfig) -> "Tails":
        """What is clipped off a skewed gradient lies to one side, and then the reach must grow."""
        lean, clipped = self.lean + directions.sum(axis=0), self.clipped + len(directions)
        # By chance the square is the count, give or take the root of 2 / d of it.
        chance = clipped * (1 + config.skew_deviations * math.sqrt(2 / len(lean)))
        if clipped > config.skew_deviations and lean @ lean > chance:
            return self.replace(lean=0 * lean, clipped=0.0, reach=2 * self.reach)
        return self.replace(lean=lean, clipped=clipped)


def _near(squares: Array, usual: float, reach: float) -> bool:
    usual = max(usual, float(np.sort(squares)[len(squares) // 2]))
    # A wild group drags the mean with it, and so sets all others off by its share.
    return bool(squares.max() <= min(reach**2, len(squares) ** 2 / 4) * usual)


def _squares(rows: Array) -> Array:
    return np.asarray(np.einsum("gd,gd->g", rows, rows))


def _faded(old: float, new: float, config: AutoConfig) -> float:
    if not math.isfinite(new):
        return old
    return new + config.offset_memory * (old - new) if old else new
