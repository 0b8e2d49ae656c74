"""Telling rewards and observations that are wild from those that are only large."""

import math

import numpy as np

from rayopt.core import Array

#: Values count as real if they are so common, and if there are at least so many.
_RATE, _FEWEST = 1e-3, 3
#: How far beyond those a reward may lie: as a rule, and where it ends an episode, as a prize or a
#: fine does. So many times as far again, it is worth a finding.
_REACH, _WILD = (2.0, 1000.0), 15.0
#: So many times as far, it is no prize but a fault, and the gradient does without it too.
_ABSURD = 1e4
#: The tail is a power law's if two tenfold falls in frequency each multiply the size by this much.
_STEEP = 4.0
#: Such a tail has no rare reward to spare, so it is cut at this rate, with this reach.
_POWER_RATE, _POWER_REACH = 0.03, (1.0, 10.0)


def fences(values: Array, reach: float, rate: float = _RATE) -> Array:
    """The median ± `reach` times the distance of the rarest real values, along the first axis.

    Where all but a few values are the same, nothing shows what is too large.
    """
    centre = np.median(values, axis=0)
    rank = max(len(values) - max(_FEWEST, math.ceil(rate * len(values))), 0)
    distance = np.partition(np.abs(values - centre), rank, axis=0)[rank].astype(float)
    distance = np.where(distance > 0, reach * distance, np.inf)
    return np.array([centre - distance, centre + distance])


def power_law(rewards: Array, final: Array) -> bool:
    """Of the usual kind of step alone, since a prize at the end is no tail of the others."""
    rewards = rewards[final == (final.mean() > 0.5)]
    near, middle, far = np.quantile(np.abs(rewards - np.median(rewards)), [0.9, 0.99, 0.999])
    return bool(len(rewards) * _RATE >= _FEWEST and 0 < _STEEP**2 * near < _STEEP * middle < far)


def reward_bounds(rewards: Array, power: bool) -> Array:
    """The lowest and the highest reward to believe: as a rule, and at an episode's end."""
    rate, reaches = (_POWER_RATE, _POWER_REACH) if power else (_RATE, _REACH)
    return np.array([fences(rewards, reach, rate) for reach in reaches])


def at_most_doubled(bounds: Array, before: Array) -> Array:
    """Now and then a few outliers come together, and would pass for the rarest real values."""
    low, high = before.T[:, :, None]
    return np.clip(bounds, low - (high - low) / 2, high + (high - low) / 2)


def clipped(rewards: Array, final: Array, bounds: Array) -> Array:
    low, high = bounds[final.astype(int)].T
    return np.minimum(np.maximum(rewards, low), high)


def without_absurd(rewards: Array, final: Array, bounds: Array) -> Array:
    """Clipped only where they are far beyond any prize."""
    (low, high), tame = bounds[final.astype(int)].T, clipped(rewards, final, bounds)
    return np.where(np.abs(rewards - tame) > _ABSURD * (high - low) / 2, tame, rewards)


def wild(rewards: Array, final: Array, bounds: Array) -> float | None:
    """The most distant reward, if it is far beyond belief."""
    low, high = bounds[final.astype(int)].T
    excess = np.abs(rewards - clipped(rewards, final, bounds)) / ((high - low) / 2)
    return float(rewards[excess.argmax()]) if excess.max(initial=0) > _WILD else None
