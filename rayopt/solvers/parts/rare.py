"""Samples too rare for a batch to meet: how often they come, and whether they move the mean."""

import math

import numpy as np

from rayopt.core import Array, Record
from rayopt.solvers.auto_config import AutoConfig
from rayopt.solvers.parts.scaled import variances


class RareSamples(Record, prefix="rare."):
    """A batch has met one if it varies far more than the last batches did."""

    #: One sample's variance in each of those batches, in the metric and after clipping.
    recent: Array
    #: By coordinate, the sum of what the rare samples had beyond a usual one, and of its squares.
    total: Array
    squares: Array
    #: All the samples that they were among.
    samples: float = 0.0

    @classmethod
    def start(cls, size: int) -> "RareSamples":
        return cls(np.zeros(0), np.zeros(size), np.zeros(size))

    @property
    def usual(self) -> float:
        return float(np.sort(self.recent)[len(self.recent) // 2]) if len(self.recent) else math.inf

    def including(
        self, raw: Array, clipped: Array, size: int, root: Array, config: AutoConfig
    ) -> "RareSamples":
        """`raw` and `clipped` have a row for each group of a batch of `size`."""
        variance = size * float(variances(clipped * root).sum())
        if not math.isfinite(variance):
            return self
        recent = np.append(self.recent[1 - config.recent_batches :], variance)
        found = self.replace(recent=recent, samples=self.samples + size)
        if raw is not clipped:
            variance = size * float(variances(raw * root).sum())
        if not config.rare_variance * self.usual < variance < math.inf:
            return found
        shortest = raw[np.linalg.norm(raw * root, axis=1).argmin()]
        excess = (raw - (np.median(raw, axis=0) if len(raw) > 2 else shortest)) * size / len(raw)
        total, squares = excess.sum(axis=0), np.einsum("gd,gd->d", excess, excess)
        return found.replace(total=self.total + total, squares=self.squares + squares)

    def beside(self, signal: float, root: Array, config: AutoConfig) -> "RareSamples":
        """While the gradient dwarfs them they do not matter, and may be others further on."""
        if config.rare_variance * sum(self._sums(root)) < signal * self.samples**2:
            return self.replace(total=0 * self.total, squares=0 * self.total, samples=0.0)
        return self

    def dominate(self, root: Array, config: AutoConfig) -> bool:
        """Whether they make up nearly all of the variance."""
        return self._sums(root)[1] > config.rare_dominance * self.usual * self.samples

    def batch(self, root: Array, config: AutoConfig) -> float:
        """The batch that usually meets a few, or 0 unless they plainly lie to one side."""
        square, squares = self._sums(root)
        if not (square > config.rare_evidence * squares and self.dominate(root, config)):
            return 0.0
        # For n like samples, the square of the sum is n times the sum of the squares.
        return min(config.rare_in_batch * self.samples * squares / square, config.largest_batch)

    def _sums(self, root: Array) -> tuple[float, float]:
        weights = root * root
        return float(weights @ self.total**2), float(weights @ self.squares)
