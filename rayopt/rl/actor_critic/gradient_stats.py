"""What a group of episodes says of the policy's gradient, and what several say together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rayopt.core import Array
from rayopt.rl.actor_critic.natural_gradient import Scores


class GradientStats(NamedTuple):
    steps: int
    #: Of the advantages, by level.
    mean: Array
    deviation: Array
    #: Σ ∇log π × advantage by level, standardised within the group; and last the plain Σ ∇log π.
    sums: Array
    barrier: Array
    #: `Scores.factors`.
    factors: list[Array]

    @classmethod
    def of(cls, scores: Scores, advantages: Array) -> "GradientStats":
        mean, deviation = advantages.mean(axis=0), advantages.std(axis=0)
        # Float32 then never meets a reward's units.
        standard = (advantages - mean) / np.where(deviation > 0, deviation, np.inf)
        sums = scores.gradients(np.column_stack([standard, np.ones(len(standard))]))
        barrier = scores.barrier_gradient().astype(np.float32)
        return cls(len(advantages), mean, deviation, sums, barrier, scores.factors())


def pooled(groups: Sequence[GradientStats]) -> tuple[Array, Array]:
    """The mean of all the advantages, and their deviation or else infinity."""
    steps = np.array([group.steps for group in groups])
    shares, means = steps / steps.sum(), np.array([group.mean for group in groups])
    deviations, mean = np.array([group.deviation for group in groups]), shares @ means
    spread = np.sqrt(shares @ (deviations**2 + (means - mean) ** 2))
    return mean, np.where(spread > 0, spread, np.inf)


def halves(groups: Sequence[GradientStats]) -> Array:
    """The mean gradient, with advantages standardised over all groups, as a sum of two halves.

    Its axes are the half, the level and the parameter.
    """
    mean, spread = pooled(groups)
    divisor = spread * sum(group.steps for group in groups)
    found = np.zeros((2, *groups[0].sums[:-1].shape))
    for number, group in enumerate(groups):
        found[number % 2] += (group.deviation / divisor)[:, None] * group.sums[:-1]
        found[number % 2] += np.outer((group.mean - mean) / divisor, group.sums[-1])
    return found


def mean_factors(groups: Sequence[GradientStats]) -> list[Array]:
    steps = sum(group.steps for group in groups)
    layers = zip(*(group.factors for group in groups), strict=True)
    return [np.array(parts).sum(axis=0, dtype=float) / steps for parts in layers]
