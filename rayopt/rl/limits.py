"""Limits on costs. Each cost has a price, and a learner earns the rewards less the priced costs.

A price is a Lagrange multiplier. Its logarithm follows the cost's excess as a PI controller would
(Stooke et al. 2020), so neither the units of the rewards nor those of the cost play a part.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rayopt.core import Array, Record

#: The entry of `Sampler.context` with what training is to keep each cost to, if not its limit.
AIMS = "aims"


@dataclass(frozen=True)
class LimitsConfig:
    """A run folder keeps it. Time is in the collector's rounds, at most two an update."""

    #: The weight of a round in a cost's running mean, which noise lowers, and in slower means.
    quick: float = 0.4
    slow: float = 0.05
    #: What a usual excess adds to the log of a price in a round: at first, and at least once the
    #: excess has changed its sign often. And what it adds for as long as it lasts.
    first_rate: float = 0.2
    least_rate: float = 0.03
    gain: float = 0.5
    #: The most that an excess counts as, in usual ones.
    largest: float = 2.0
    #: A price starts as the rewards' deviation over the cost's, and stays within this factor of it.
    reach: float = 1000.0


class Prices(Record, prefix="prices."):
    """Arrays have an entry for each limit."""

    #: What training charges, and the log of the price without the passing excess. Both wait until
    #: the limit has been broken.
    charged: Array
    logs: Array
    #: The running mean of an episode's cost, the last rollout's, and the variance of a round's.
    means: Array
    last: Array
    noise: Array
    #: The excess in usual ones, its usual size, and how often its sign has changed.
    excess: Array
    usual: Array
    turns: Array
    #: The largest cost of a step, and what those of about that size add to an episode of late.
    peaks: Array
    from_peaks: Array
    #: The variance of a step's reward, and then of each cost, over the whole run.
    variances: Array
    #: The running mean of an episode's length, and the rounds so far.
    length: float = 0.0
    age: float = 0.0

    @classmethod
    def start(cls, count: int) -> "Prices":
        """Before any step."""
        zeros = np.zeros(count)
        return cls(zeros, zeros - np.inf, *[zeros] * 8, np.zeros(count + 1))  # type: ignore[arg-type, call-arg]

    @property
    def worth(self) -> Array:
        """The return that one more unit of each cost would buy."""
        return np.exp(self.logs) * (self.charged > 0)

    @property
    def phase(self) -> int:
        """It changes when a limit is first broken, first kept, and broken again."""
        return int(np.minimum(self.turns, 3).sum())

    def after(
        self,
        steps: Array,
        length: float,
        rounds: float,
        limits: Array,
        aims: Array,
        config: LimitsConfig,
    ) -> "Prices":
        """With a rollout whose `steps` each have a reward and then the costs."""
        rounds, costs = min(rounds, 2), steps[:, 1:]
        age = self.age + rounds

        def share(weight: Array | float) -> Array:
            return np.maximum(1 - (1 - weight) ** rounds, rounds / age)

        length = self.length + float(share(config.quick)) * (length - self.length)
        now, slow = costs.mean(axis=0) * length, share(config.slow)
        noise = self.noise + slow * (
            (now - self.last) ** 2 / 2 * rounds * (self.age > 0) - self.noise
        )
        # Rare costs count in full only if the mean takes in several of them.
        steady = np.maximum(limits**2, self.means**2) / np.maximum(noise, 1e-300)
        means = self.means + share(steady.clip(config.slow, config.quick)) * (now - self.means)
        usual = self.usual + slow * (np.abs(means - aims) - self.usual)
        usual = np.where(limits, np.minimum(usual, np.abs(limits)), usual)
        excess = np.clip(
            (means - aims) / np.maximum(usual, 1e-300), -config.largest, config.largest
        )
        turns = self.turns + ((excess > 0) != (self.excess > 0))
        variances = self.variances + rounds / age * (steps.var(axis=0) - self.variances)
        natural, first = (_ratios(own, steps) for own in (variances, steps.var(axis=0)))
        rate = np.maximum(config.first_rate / np.maximum(turns, 1) ** 0.5, config.least_rate)
        logs = np.where(self.turns, self.logs + rate * rounds * excess, first)
        lowest, highest = natural - math.log(config.reach), natural + math.log(config.reach)
        logs = np.where(turns, logs.clip(lowest, highest), -np.inf)
        charged = np.exp(logs + config.gain * excess) * (logs > lowest)
        peaks = np.maximum(self.peaks, costs.max(axis=0))
        high = (costs * (2 * costs > peaks)).mean(axis=0) * length
        spikes = peaks, self.from_peaks + slow * (high - self.from_peaks)
        found = charged, logs, means, now, noise, excess, usual, turns, *spikes, variances
        return Prices(*found, length, age)

    def missed(self, highest: Array, episodes: int, chances: float) -> Array:
        """What rare costs may add to a mean, though so many episodes each had at most `highest`.

        They count as often as training meets them, but not as if those episodes should have met
        them more than `chances` times.
        """
        most = np.minimum(self.from_peaks, chances * self.peaks / episodes)
        return most * (2 * highest < self.peaks)

    def columns(self, limits: Mapping[str, float]) -> dict[str, float]:
        """For the history."""
        named = {"cost": self.means, "limit": np.array([*limits.values()]), "price": self.worth}
        return {
            f"{kind}/{name}": float(values[i])
            for i, name in enumerate(limits)
            for kind, values in named.items()
        }


def _ratios(variances: Array, steps: Array) -> Array:
    """The logs of the rewards' size over each cost's. What never varies goes by its mean."""
    sizes = np.where(variances, variances**0.5, np.abs(steps).mean(axis=0))
    return np.log((sizes[0] or 1) / np.where(sizes[1:], sizes[1:], 1))
