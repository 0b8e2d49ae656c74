"""The search for η: the paper's test, on the bias that nested prefixes of the rollouts show."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rayopt.core import Array, Record
from rayopt.rl.learners.actor_critic.config import ActorCriticConfig

#: The largest ratio of h² to ‖g‖² that the history shows.
_LARGEST = 10.0


class Squares(NamedTuple):
    """In the natural metric: h², and ‖g‖² without its noise, at η and at η / 2."""

    bias: float
    signal: float
    bias_below: float
    signal_below: float
    #: ‖g‖² with its noise.
    whole: float


def measure(
    halves: Array, solve: Callable[[Array], Array], size: float = 0, slack: float = 0
) -> Squares:
    """From the gradients at η, η / 2 and η / 4, by half of the batch.

    h is the gap to the next prefix. ‖g‖² is a product of two independent halves, which has no
    noise. h keeps its own, so that doubt counts against a level, while that level's batch is
    below the usual one: `size` is this batch over that. Otherwise it has the `slack` taken off.
    """
    natural = np.array([[solve(gradient) for gradient in half] for half in halves])
    whole = halves.sum(axis=0) @ natural.sum(axis=0).T
    clean = 2 * (halves[0] @ natural[1].T + halves[1] @ natural[0].T)

    def gap(level: int) -> float:
        products = (clean if size >= 2**level else whole)[level : level + 2, level : level + 2]
        return float(products.trace() - products[0, 1] - products[1, 0]) - slack * whole[0, 0] * (
            size >= 2**level
        )

    found = np.array([gap(0), clean[0, 0], gap(1), clean[1, 1], whole[0, 0]])
    return Squares(*(found if math.isfinite(found.sum()) else np.zeros(5)).tolist())


class Search(Record, prefix="search."):
    """The level of η, and the evidence on it."""

    #: The position in the grid of the next η, and the updates so far at that level.
    level: int
    updates: int = 0
    #: Fading sums of `Squares`, each over its own ‖g‖².
    bias: float = 0.0
    signal: float = 0.0
    bias_below: float = 0.0
    signal_below: float = 0.0

    def including(self, squares: Squares, config: ActorCriticConfig) -> "Search":
        """With a further update at this level."""
        sums = np.array([self.bias, self.signal, self.bias_below, self.signal_below])
        found = config.memory * sums + np.array(squares[:4]) / squares.whole
        return Search(self.level, self.updates + 1, *found.tolist())

    def moved(self, levels: range, episode: float, config: ActorCriticConfig) -> "Search":
        """One level toward the smallest of these that will do. An `episode` is in updates.

        A short level's bias may show only late in an episode, so a descent waits for one to pass.
        """
        fails = self.bias > config.bias_share * self.signal
        if self.level < levels.start or (fails and self.updates >= config.patience):
            return self.raised(levels)
        below = not fails and self.bias_below <= config.bias_share**2 * self.signal_below
        descends = below and self.level - 1 in levels and self.updates >= episode
        return Search(self.level - 1) if descends else self

    def raised(self, levels: range) -> "Search":
        """One level up, if there is one."""
        return Search(self.level + 1) if self.level < levels[-1] else self

    def columns(self) -> dict[str, float]:
        """The ratios that `moved` goes by. A signal that is lost in noise counts as the largest."""
        pairs = {"bias_share": (self.bias, self.signal)}
        pairs["bias_share_below"] = self.bias_below, self.signal_below
        return {
            name: max(bias, 0) / signal if bias < _LARGEST * signal > 0 else _LARGEST
            for name, (bias, signal) in pairs.items()
        }


class NoiseScale(Record, prefix="noise."):
    """The batch at which the gradient's noise equals its signal (McCandlish et al. 2018)."""

    #: Fading sums of the signal's share of ‖g‖², and of the noise's share times the batch.
    signal: float = 0.0
    noise: float = 0.0

    def including(self, squares: Squares, steps: int, config: ActorCriticConfig) -> "NoiseScale":
        """With a further update on so many steps."""
        share, kept = squares.signal / squares.whole, config.memory
        return NoiseScale(kept * self.signal + share, kept * self.noise + (1 - share) * steps)

    @property
    def steps(self) -> float:
        """In env steps, or NaN where no signal shows."""
        return max(self.noise, 0) / self.signal if self.signal > 0 else math.nan

    def signal_share(self, steps: int) -> float:
        """The share of signal to expect in ‖g‖² on so many steps."""
        signal, noise = max(self.signal, 0), max(self.noise, 0) / steps
        return signal / (signal + noise) if noise else 1.0
