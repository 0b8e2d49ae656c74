"""How much of a short discount's advantage to mix into the objective's."""

import math
from collections.abc import Callable

import numpy as np

from rayopt.core import Array, Record
from rayopt.rl.actor_critic.config import ActorCriticConfig


class DiscountMix(Record, prefix="mix."):
    """Where the far future is mostly luck, the short one serves the objective better than its own.

    Each gradient is judged by its cosine with the long one of the other half of the batch.
    """

    #: Of the short discount.
    weight: float = 0.0
    #: Fading means of the two cosines, in the natural metric.
    long: float = 0.0
    short: float = 0.0

    def rows(self, levels: int, discounts: int) -> Array:
        """The weights of the discounts: for each level of η, and last for short minus long."""
        if discounts == 1:
            return np.array([[1.0]] * levels + [[0.0]])
        return np.array([[1 - self.weight, self.weight]] * levels + [[-1, 1]])

    def after(
        self,
        mixed: Array,
        gap: Array,
        solve: Callable[[Array], Array],
        age: float,
        config: ActorCriticConfig,
    ) -> "DiscountMix":
        """The gradients of `rows` come by half of the batch. `age` is in effective updates."""
        both = np.array([mixed - self.weight * gap, mixed + (1 - self.weight) * gap])
        natural = np.array([[solve(half) for half in halves] for halves in both])
        squares = np.sum(both * natural, axis=(1, 2))
        if not (gap.any() and 0 < squares.prod() < math.inf):
            return self
        cosines = np.sum(both[0, ::-1] * natural, axis=(1, 2)) / np.sqrt(squares[0] * squares)
        means = cosines + config.mix_memory * ([self.long, self.short] - cosines)
        gains = np.maximum(means, 0) ** 2
        wanted = gains[1] / gains.sum() if gains[1] and age > config.mix_delay else 0.0
        wanted *= 1 - max(means[0], 0)  # without noise, the short one adds only bias
        weight = self.weight + config.mix_rate * (wanted - self.weight)
        return DiscountMix(float(weight), *means.tolist())
