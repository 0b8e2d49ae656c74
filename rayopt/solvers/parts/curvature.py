"""A step size from secants: how the gradient changes along a step, on the same samples."""

import math

import numpy as np

from rayopt.core import Array, Record


class Curvature(Record, prefix="curvature."):
    """Running means, each for a step s of length 1 and its change of gradient y."""

    #: ⟨s, y⟩, the square of y's mean, and the variance of one sample's y.
    along: float = 0.0
    square: float = 0.0
    variance: float = 0.0
    count: int = 0

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def including(
        self, move: Array, change: Array, noise: float, size: int, rate: float, cosine: float
    ) -> "Curvature":
        """It has a weight of at least `rate`, and counts with at least that `cosine`."""
        length = float(np.linalg.norm(move))
        unit, change = move / length, change / length
        square, noise = float(change @ change), float(np.nan_to_num(noise)) / length / length
        if not math.isfinite(square + noise):
            return self
        # Where f curves down, or hardly at all along the step, the whole change sets the scale.
        along = max(abs(float(unit @ change)), cosine * math.sqrt(max(square - noise, 0)))
        # A secant that stands clear of its noise replaces the old ones.
        rate = max(1 / (self.count + 1), rate, 1 - 4 * noise / square if square else 1)
        old = np.array([self.along, self.square, self.variance])
        new = np.array([along, max(square - noise, along * along / 2), noise * size])
        return Curvature(*(old + rate * (new - old)).tolist(), self.count + 1)  # type: ignore[call-arg]

    def step_size(self, size: float) -> float:
        """Half of the step size at which batches of this size stop being stable."""
        spread = self.square + self.variance / size
        return self.along / spread if spread > 0 and self.along > 0 else math.inf
