"""A diagonal preconditioner that does not depend on the units of the parameters.

A step moves coordinate i by root[i]² × gradient[i]. As in normalised online learning (Ross, Mineiro
and Langford 2013), root² is one over the largest gradient seen, times one over their root mean
square. The second factor is Adam's, and the first gives it a length in the coordinate's own unit.
"""

import numpy as np

from rayopt.core import Array, Record
from rayopt.solvers.auto_config import AutoConfig


class Metric(Record, prefix="metric."):
    """By coordinate. Gradients count as those of one sample would."""

    #: The largest gradient, the squares of all over its square, and how many there were.
    peak: Array
    squares: Array
    count: Array
    #: How many were not zero.
    seen: Array
    #: The factor on `root` that secants have asked for.
    correction: Array
    #: It is 0 until a gradient has been seen.
    root: Array
    #: Whether the peaks stay as they are. Rare samples say nothing of a coordinate's unit.
    held: bool = False

    @classmethod
    def start(cls, size: int) -> "Metric":
        zeros = np.zeros(size)
        return cls(zeros, zeros, zeros, zeros, np.ones(size), zeros)

    def including(self, groups: Array, samples: float, config: AutoConfig) -> "Metric":
        """Each row of `groups` is the mean of so many samples."""
        sizes = np.abs(groups)
        if self.held:
            np.minimum(sizes, self._cap(sizes, samples, config), out=sizes)
        top = sizes.max(axis=0) * samples**0.5
        if not top.any():
            return self
        # A rare feature must not be forgotten between its turns.
        keep = np.where(top > 0, config.metric_memory, 1)
        peak = np.maximum(self.peak * np.sqrt(keep), top)
        unit = np.where(peak > 0, peak, 1)
        seen = self.seen + np.count_nonzero(sizes, axis=0)
        sizes *= samples**0.5 / unit
        squares = keep * self.squares * (self.peak / unit) ** 2 + np.einsum(
            "gd,gd->d", sizes, sizes
        )
        count = keep * self.count + len(groups)
        # A few small gradients may be luck, and would earn a long step. So a coordinate counts as
        # one of the large, until it has been small many times.
        floor = _large(peak, config) * config.doubt ** np.maximum(seen - 1, 0)
        scale = np.maximum(peak, floor) * np.sqrt(np.sqrt(squares / count))
        # Early gradients show where x started as much as they show its units.
        near = (1 + config.early_gradients / count) * scale
        scale = np.maximum(scale, np.minimum(_large(scale, config), near))
        root = np.divide(self.correction, scale, out=np.zeros_like(peak), where=scale > 0)
        return Metric(peak, squares, count, seen, self.correction, root, self.held)

    def _cap(self, sizes: Array, samples: float, config: AutoConfig) -> Array:
        """What a group counts as at most, so that a rare sample does not freeze its coordinate."""
        parts = np.array_split(sizes, min(len(sizes), 4))
        shared = config.wild_offset * np.min([part.max(axis=0) for part in parts], axis=0)
        known = self.peak / samples**0.5
        return np.where(known > 0, known, np.where(shared > 0, shared, np.inf))

    def corrected(self, factors: Array) -> "Metric":
        return self.replace(correction=self.correction * factors, root=self.root * factors)

    def divided(self, vector: Array) -> Array:
        """A move in the metric's units, or a gradient back in the problem's."""
        return np.divide(vector, self.root, out=np.zeros_like(vector), where=self.root > 0)

    def length(self, move: Array) -> float:
        return float(np.linalg.norm(self.divided(move)))

    @np.errstate(over="ignore", invalid="ignore")
    def unit(self, gradient: Array) -> float:
        """The norm in the problem's units of such a scaled gradient of norm 1."""
        gradient = gradient if gradient @ gradient > 0 else (self.root > 0).astype(float)
        return self.length(gradient) / (float(np.linalg.norm(gradient)) or 1)

    def steps(self, size: float) -> Array:
        """A step size for each coordinate. One with no gradient yet gets the smallest."""
        known = self.root[self.root > 0]
        return size * np.maximum(self.root, known.min() if len(known) else 1) ** 2


def _large(sizes: Array, config: AutoConfig) -> float:
    known = sizes[sizes > 0]
    rank = int(config.large_quantile * (len(known) - 1))
    return float(np.partition(known, rank)[rank])
