"""The check of `Auto`'s answer: fresh samples at that very point, none of them clipped."""

import math
from enum import Enum, auto

import numpy as np

from rayopt.core import Array, Record
from rayopt.solvers.auto_config import AutoConfig
from rayopt.solvers.parts.scaled import variances


class Verdict(Enum):
    HOLDS = auto()
    #: The point is near, but not within the tolerance.
    NOT_YET = auto()
    #: The gradient is not zero here, and a fresh start may mend that.
    WRONG = auto()
    #: One has not, and the gradient is far larger than at the start.
    STUCK = auto()


class Check(Record, prefix="check."):
    #: Where the whole run began, and the norm of its first gradient in the problem's units.
    start: Array
    #: The sum of the samples, and by coordinate the variance of that sum.
    total: Array
    variance: Array
    first: float = 0.0
    samples: float = 0.0
    #: The next batch, which is 0 while no check is under way, and the samples that it needs.
    size: float = 0.0
    needed: float = 0.0
    #: The position of its η in the grid, and the tolerance that it is of, or 0.
    level: int = 0
    tolerance: float = 0.0
    #: What the steps expect of the answer: its error in the metric, and what they last reported.
    expected: float = 0.0
    error: float = 0.0
    bias: float = 0.0
    beyond: float = 0.0
    #: The gradient's norm at the last check that failed.
    failed: float = math.inf
    #: The run's samples before which no further check begins.
    due: float = 0.0

    def begun(self, **claims: float) -> "Check":
        zeros = np.zeros_like(self.start)
        return self.replace(total=zeros, variance=zeros, samples=0.0, **claims)

    def including(self, mean: Array, groups: Array, size: int, config: AutoConfig) -> "Check":
        samples = self.samples + size
        grown = min(2 * size, config.check_batch, max(self.needed - samples, size))
        return self.replace(
            total=self.total + size * mean,
            variance=self.variance + size**2 * np.nan_to_num(variances(groups)),
            samples=samples,
            size=float(max(size, grown)),
        )

    @property
    def gradient(self) -> Array:
        return self.total / self.samples

    def noise(self, root: Array | float = 1.0) -> float:
        """The standard error of `gradient`."""
        return math.sqrt(float(np.sum(self.variance * root**2))) / self.samples

    def verdict(self, mapping: Array, root: Array, config: AutoConfig) -> Verdict:
        """`mapping` is that of `gradient`."""
        norm, tolerance = float(np.linalg.norm(mapping)), self.tolerance
        if norm <= (tolerance + self.noise() if tolerance else config.check_fall * self.first):
            return Verdict.HOLDS
        allowed = config.check_deviations * math.hypot(self.noise(root), self.expected)
        # The metric may all but hide a coordinate, so each is also set against its own noise.
        noisy = self.variance > 0
        scores = mapping[noisy] * self.samples / np.sqrt(self.variance[noisy])
        hidden = noisy.any() and np.mean(scores**2) * self.noise(root) ** 2 > allowed**2
        if hidden or np.linalg.norm(mapping * root) > allowed:
            if norm < self.failed / 2:
                return Verdict.WRONG
            # Else a fresh start has not lessened the gradient, which is as it should be at a kink.
            if norm > config.wall * self.first:
                return Verdict.STUCK
        return Verdict.NOT_YET if tolerance else Verdict.HOLDS
