"""The recipe's η: how many steps ahead an action gets credit, which is 1 / (1 − γ)."""

import math
from dataclasses import dataclass

import numpy as np

from rayopt.core import Array, Record

#: By level: η, the λ of the advantages, and the λ of the critic's targets.
_HORIZONS = np.array([10, 100 / 3, 100, 1000 / 3, 2000])
_GAE_LAMBDAS = np.array([0.8, 0.88, 0.92, 0.95, 0.99])
_CRITIC_LAMBDAS = np.array([0.8, 0.9, 0.95, 0.98, 0.99])
#: The level that serves for want of evidence, and the lowest that a run starts from.
_USUAL = 2
#: The ages between which the pull shifts from the starting level to that one, unless the levels
#: above it have gained more, by so many standard errors.
_EARLY_UPDATES, _DOUBT = (30, 60), (0.5, 1.5)
#: The effective updates that this comparison remembers.
_MEMORY = 100
#: How far below its start the level may go in those early updates.
_LEEWAY = 0.3
#: Steps for which the level holds still, while the critic has yet to tell the levels apart.
_WARM_UP = 10
#: A step's move in levels: for evidence of its usual size, and for each level away from home.
_PUSH, _PULL = 0.12, 0.08


class DiscountState(Record, prefix="horizon."):
    #: Between two levels, the advantages are a mix of theirs.
    level: float = 0.0
    #: Where the level began.
    start: float = 0.0
    #: Running means: of the evidence's square, and of the gain of the level below.
    square: float = 0.0
    below: float = 0.0
    #: Fading sums of the long levels' lead over the usual one, and of its square.
    lead: float = 0.0
    lead_square: float = 0.0


@dataclass(frozen=True, eq=False)
class DiscountGrid:
    horizons: Array
    gae_lambda: Array
    critic_lambda: Array

    @classmethod
    def of(cls, limit: int, discount: float | None, gae: float | None) -> "DiscountGrid":
        """The levels for episodes of at most `limit` steps. A given discount leaves only one."""
        horizons = np.append(_HORIZONS[:-1], max(_HORIZONS[-1], 2 * limit))
        columns = [horizons, _GAE_LAMBDAS, _CRITIC_LAMBDAS]
        if discount is not None:
            horizon = 1 / (1 - discount) if discount < 1 else math.inf
            logs = [math.log(horizon)], np.log(columns[0])
            columns = [np.array([horizon]), *(np.interp(*logs, c) for c in columns[1:])]
        if gae is not None:
            columns[1] = np.full(len(columns[1]), gae)
        return cls(*columns)

    @property
    def discounts(self) -> Array:
        return 1 - 1 / self.horizons

    @property
    def top(self) -> int:
        return len(self.horizons) - 1

    def eta(self, discount_state: DiscountState, limit: int) -> int:
        """Without a discount, credit reaches to the episode's limit."""
        if math.isinf(self.horizons[0]):
            return limit
        return round(math.exp(self.shares(discount_state) @ np.log(self.horizons)))

    def shares(self, discount_state: DiscountState) -> Array:
        """How much each level counts."""
        return np.maximum(1 - np.abs(np.arange(self.top + 1) - discount_state.level), 0)

    def start(self, lifetime: float) -> DiscountState:
        """At the steps that the first policy takes to end an episode.

        Where it cannot, nothing shows how far rewards reach, and a short horizon may teach a habit
        that no later gradient undoes. Where it ends them soon, a long one teaches only survival.
        """
        found = np.interp(math.log(lifetime), np.log(self.horizons), range(self.top + 1))
        level = float(min(max(found, _USUAL), self.top))
        return DiscountState(level, level)

    def moved(
        self, discount_state: DiscountState, gains: Array, age: float, batch_scale: float
    ) -> DiscountState:
        """Toward the levels with larger `gains`, and a little toward home."""
        if not self.top:
            return discount_state
        middle = min(max(discount_state.level, 1), self.top - 1)
        below, above = np.interp([middle - 1, middle + 1], range(self.top + 1), gains).tolist()
        evidence = float(above - below)
        rate = max(1 - 0.9**batch_scale, batch_scale / (age + batch_scale))
        square = discount_state.square + rate * (evidence**2 - discount_state.square)
        below = discount_state.below + rate * (below - discount_state.below)
        # Only a gain above is reason to climb. A short horizon may lose return for a while as it
        # moves to a better gait, so its loss alone is no evidence.
        evidence += min(below, 0.0)
        level, fading = discount_state.level, math.exp(-batch_scale / _MEMORY)
        ahead = float(gains[_USUAL + 1 :].mean() - gains[_USUAL])
        lead = fading * discount_state.lead + ahead
        lead_square = fading**2 * discount_state.lead_square + ahead**2
        if age >= _WARM_UP and square:
            proof = lead / math.sqrt(lead_square) if lead_square else 0.0
            share = max(np.interp(age, _EARLY_UPDATES, [1, 0]), np.interp(proof, _DOUBT, [0, 1]))
            home = _USUAL + float(share) * (discount_state.start - _USUAL)
            level += _PUSH * math.sqrt(batch_scale) * evidence / math.sqrt(square)
            level -= (1 - (1 - _PULL) ** batch_scale) * (discount_state.level - home)
        # A habit that a short horizon teaches may be for good, so it stays near its start at first.
        least = float(np.interp(age, _EARLY_UPDATES, [discount_state.start - _LEEWAY, 0]))
        level = float(min(max(level, least), self.top))
        return DiscountState(level, discount_state.start, square, float(below), lead, lead_square)

    def raised(self, discount_state: DiscountState) -> DiscountState:
        return discount_state.replace(level=min(discount_state.level + 1, float(self.top)))


def gains(halves: Array, natural: Array) -> Array:
    """What a step at each level gains for its KL divergence, as the top level counts gain.

    The step comes from one half of the batch and is judged on the other, so that noise which the
    levels share does not pass for agreement. The arguments are the gradients and their natural
    directions, by half and level.
    """
    crossed = natural[0] @ halves[1, -1] + natural[1] @ halves[0, -1]
    sizes = np.sqrt(np.abs(np.einsum("ld,ld->l", halves.sum(axis=0), natural.sum(axis=0))))
    return crossed / np.maximum(sizes * sizes[-1], 1e-300)
