"""Random problems whose answer is known: the mean of the draws, within any bounds."""

from dataclasses import dataclass

import numpy as np

import rayopt

NOISES = ("normal", "skewed", "rare", "only rare")


@dataclass
class Means:
    """min E Σ curvature × (x − draw)² / 2, where a draw is `centre` plus noise, times `unit`."""

    noise: str
    centre: np.ndarray
    unit: np.ndarray
    curvature: np.ndarray
    x0: np.ndarray
    low: np.ndarray | None
    chance: float
    #: What a rare sample adds to the mean, by coordinate.
    shift: np.ndarray

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng(seed)
        size, noise = rng.choice([1, 3, 10]), NOISES[seed % len(NOISES)]
        unit = 10 ** rng.uniform(-4, 4) * 10 ** (rng.uniform(-2, 2, size) * rng.integers(2))
        curvature = 10 ** rng.uniform(-6, 6) * rng.uniform(0.5, 2, size) / unit**2
        centre = 3 * rng.normal(size=size)
        shift = rng.choice([-5, 5], size) * (np.arange(size) < rng.integers(1, size + 1))
        shift = shift * ("rare" in noise)
        x0 = (centre + rng.choice([3, 1e4]) * rng.normal(size=size)) * unit
        low = (centre + shift + rng.choice([-8, 2], size)) * unit if rng.random() < 0.3 else None
        return cls(noise, centre, unit, curvature, x0, low, 10 ** rng.uniform(-3, -1.7), shift)

    def gradient(self, x, eta, size, rng):
        if self.noise == "skewed":
            noise = (rng.lognormal(0, 1.5, (size, x.size)) - np.exp(1.5**2 / 2)).mean(axis=0)
        else:
            noise = rng.normal(size=x.size) / size**0.5 * (self.noise != "only rare")
        noise = noise + rng.binomial(size, self.chance) / size * self.shift / self.chance
        return self.curvature * (x - (self.centre + noise) * self.unit)

    def solve(self, **options):
        oracle = rayopt.FunctionOracle(self.gradient, self.x0, eta=[1])
        return rayopt.minimize(oracle, rayopt.Auto(bounds=(self.low, None)), shards=0, **options)

    def error(self, x, samples):
        """In standard errors of the mean of so many draws."""
        best = (self.centre + self.shift) * self.unit
        best = best if self.low is None else np.maximum(best, self.low)
        variance = 81 if self.noise == "skewed" else 1
        deviation = np.sqrt((variance + self.shift**2 / self.chance) / samples)
        return float(np.sqrt(np.mean(((x - best) / self.unit / deviation) ** 2)))
