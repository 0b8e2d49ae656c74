"""The search for η: the paper's test, on the bias that nested prefixes of the rollouts show."""

import math
from collections.abc import Callable

import numpy as np

from rayopt.core import Array, Record
from rayopt.rl.actor_critic.config import ActorCriticConfig

#: An update takes the gradient at η and at so many halvings of it.
PREFIXES = 2
#: The largest ratio of h² to ‖g‖² that the history shows.
_LARGEST = 10.0


class Search(Record, prefix="search."):
    #: The position in the grid of the next η, and the updates so far at that level.
    level: int
    updates: int = 0
    #: Fading sums of h² and of ‖g‖² without its noise: at η, and at η / 2.
    bias: float = 0.0
    signal: float = 0.0
    bias_below: float = 0.0
    signal_below: float = 0.0

    def including(self, squares: Array, config: ActorCriticConfig) -> "Search":
        """`squares` has an update's four figures, each over its own ‖g‖²."""
        sums = [self.bias, self.signal, self.bias_below, self.signal_below]
        found = (config.bias_memory * np.array(sums) + squares).tolist()
        return Search(self.level, self.updates + 1, *found)

    def columns(self) -> dict[str, float]:
        """The ratios that `moved` goes by. A signal that is lost in noise counts as the largest."""
        pairs = {"bias_share": (self.bias, self.signal)}
        pairs["bias_share_below"] = self.bias_below, self.signal_below
        return {
            name: max(bias, 0) / signal if bias < _LARGEST * signal > 0 else _LARGEST
            for name, (bias, signal) in pairs.items()
        }

    def moved(self, top: int, episode: float, config: ActorCriticConfig) -> "Search":
        """To the smallest level that will do, one level at a time. An `episode` is in updates.

        A short level's bias may show only late in an episode, so a descent waits for one to pass.
        """
        if self.bias > config.bias_share * self.signal:
            return self.raised(top) if self.updates >= config.bias_updates else self
        below = config.descent_margin * self.bias_below <= config.bias_share * self.signal_below
        return Search(self.level - 1) if below and self.level and self.updates >= episode else self

    def raised(self, top: int) -> "Search":
        return Search(self.level + 1) if self.level < top else self


def measure(halves: Array, solve: Callable[[Array], Array], size: float = 0.0) -> Array:
    """From gradients by half of the batch and by level: squares in the natural metric.

    They are h², ‖g‖², and the same for the level below; and last ‖g‖² with its noise. h is the gap
    to the next prefix. ‖g‖² is a product of two independent halves, which has no noise. h keeps
    its own, so that doubt counts against a level, unless that level's batch is large already:
    `size` is the batch over the largest that doubt may lead to.
    """
    natural = np.array([[solve(gradient) for gradient in half] for half in halves])
    whole = halves.sum(axis=0) @ natural.sum(axis=0).T
    clean = 2 * (halves[0] @ natural[1].T + halves[1] @ natural[0].T)

    def gap(level: int) -> float:
        products = (clean if size >= 2**level else whole)[level : level + 2, level : level + 2]
        return float(products.trace() - products[0, 1] - products[1, 0])

    found = np.array([gap(0), clean[0, 0], gap(1), clean[1, 1], whole[0, 0]])
    return found if math.isfinite(found.sum()) else np.zeros(5)
