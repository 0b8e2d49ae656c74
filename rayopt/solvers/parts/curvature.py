"""What secants say: how the gradient changes along a step, on the step's own samples."""

import math

import numpy as np

from rayopt.core import Array, Record
from rayopt.solvers.auto_config import AutoConfig
from rayopt.solvers.parts.scaled import variances


class Curvature(Record, prefix="secants."):
    """Running geometric means, each for a move of length 1 in the metric."""

    #: The norm of the change of gradient that samples share, and one sample's deviation from it.
    shared: float = 0.0
    deviation: float = 0.0
    count: int = 0

    @np.errstate(over="ignore", invalid="ignore")
    def including(
        self, move: Array, changes: Array, size: int, correction: Array, config: AutoConfig
    ) -> tuple["Curvature", Array]:
        """With factors for the metric. `changes` has a row for each group; all is in the metric."""
        length = float(np.linalg.norm(move))
        move, changes = move / length, changes / length
        change, noises = changes.mean(axis=0), np.nan_to_num(variances(changes))
        if not math.isfinite(whole := float(change @ change + noises.sum())):
            return self, np.ones_like(move)
        if not whole:  # f is linear here, or no sample has crossed a kink
            return self.replace(shared=self.shared / 2, deviation=self.deviation / 2), 1 + 0 * move
        # A few groups may agree by chance, so each coordinate also bears its share of all noise.
        pooled = change**2 * (noises.sum() / whole / max(len(changes) - 1, 1))
        factors = _factors(move, change, noises + pooled, size, config)
        # Where f flattens out, as a saturated logit does, secants would ask for ever longer steps.
        least, most = config.corrections
        factors = np.clip(factors, least / correction, most / correction)
        stretch = float(np.sum((move / factors) ** 2))
        square = float(np.sum((change * factors) ** 2)) / stretch
        noise = float(noises @ factors**2) / stretch
        # A secant that stands clear of its noise replaces the old ones.
        rate = max(1 / (self.count + 1), config.secant_rate, 1 - 4 * noise / (square or math.inf))
        new = math.sqrt(max(square - noise, square / 100)), math.sqrt(noise * size)
        shared, deviation = (
            old ** (1 - rate) * now**rate if old and now else now
            for old, now in zip((self.shared, self.deviation), new, strict=True)
        )
        return Curvature(shared, deviation, self.count + 1), factors

    def with_reversal(
        self, last: Array, now: Array, length: float, noise: float, config: AutoConfig
    ) -> "Curvature":
        """A gradient that turns right back has crossed a bend that the secants have missed."""
        share, noises = config.reversal
        if length and -(now @ last) > max(share * (last @ last), noises * noise):
            return self.replace(shared=max(self.shared, float(np.linalg.norm(now - last)) / length))
        return self


def _factors(move: Array, change: Array, noises: Array, size: int, config: AutoConfig) -> Array:
    """Toward a metric in which each coordinate's gradient changes as much as it has moved.

    Only where the samples agree on the change. Where each has its own curvature, the gradient's
    noise is in proportion to that, and the metric has it from there.
    """
    signal, slack = np.maximum(change**2 - noises, 0), config.secant_slack / np.count_nonzero(move)
    agreement = np.nan_to_num(signal / (signal + size * noises)) ** 2
    shares = np.nan_to_num(change**2 / (change @ change))
    return np.asarray(((move**2 + slack) / (shares + slack)) ** (agreement * config.secant_power))
