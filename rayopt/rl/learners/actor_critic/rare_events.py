"""Keeping the step linear in the gradient, where rare events make up much of that.

A step that is normalised in each batch counts a fine of 10,000 as it does a gain of 1. So it acts
as a median, and loses whatever most batches do not meet.
"""

import numpy as np

from rayopt.core import Array, Record
from rayopt.rl.learners.actor_critic.config import ActorCriticConfig


def has_rare_event(surprises: Array, config: ActorCriticConfig) -> bool:
    """Whether the largest of these outweighs the rest, leaving out a few more of its kind."""
    squares = np.sort(surprises**2)
    others = squares[: -min(2 * config.groups, len(squares) // 2)]
    return bool(len(others) and squares[-1] > config.rare_ratio * others.sum())


class RareEvents(Record, prefix="rare."):
    """A slowly fading mean of ‖g‖² in the rewards' own units, over batches with a rare event."""

    total: float = 0.0
    weight: float = 0.0

    def after(
        self, size: float, rare: bool, steps: int, config: ActorCriticConfig
    ) -> tuple["RareEvents", float]:
        """With a gradient of this squared `size` on so many steps, and the factor on its KL bound.

        It is 1 where no rare event is remembered. Then the step follows any change of scale.
        """
        kept, size = config.rare_memory ** (steps / config.batch), size * steps
        new = RareEvents(kept * self.total + rare * size * steps, kept * self.weight + steps)
        usual = max(new.total / new.weight, 0 if rare else size)
        return new, min(size / usual, config.groups) if size else 1.0
