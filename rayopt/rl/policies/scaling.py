"""Observation scaling: measured once before a run, or following the states that a run visits."""

import math

import numpy as np

from rayopt.core import Array, Record
from rayopt.rl.envs.pool import EnvPool
from rayopt.rl.policies.architecture import Architecture

_STEPS, _LANES, _LONGEST = 1600, 8, 200
#: An entry that has hardly moved so far may leap, so scaled observations are kept within this.
CLIP = 10.0
#: How far beyond all but a share of its batch an observation counts in the moments. An entry that
#: seldom moves has only the second pair of fences.
_FAR, _RARE = 10.0, (0.01, 0.001)
#: An entry that varies by less than this share of its size shows only float32's rounding.
_ROUNDING = 2 * float(np.finfo(np.float32).eps)
#: The observations that a trained policy's scaling counts for.
_INHERITED = 50_000
#: The mean distance of a normal variable from its mean, in deviations.
_NORMAL = math.sqrt(2 / math.pi)
#: The most rows of one batch that count.
_ROWS = 2048


class Moments(Record, prefix="observations."):
    """The mean and the variance of each entry, over all the observations so far."""

    mean: Array
    variance: Array
    count: int = 0
    #: The mean distance from the mean. None stands for that of a normal distribution.
    distance: Array | None = None

    @classmethod
    def start(cls, inputs: int) -> "Moments":
        """Before any observation."""
        return cls(np.zeros(inputs), np.zeros(inputs))

    @classmethod
    def behind(cls, design: Architecture) -> "Moments":
        """Those that give a trained policy's scaling, and that new rows move only slowly."""
        scale = design.scale.astype(float) / design.emphasis
        variance = 1 / np.where(scale > 0, scale, np.inf) ** 2
        return cls(design.shift.astype(float), variance, _INHERITED)

    def including(self, rows: Array) -> "Moments":
        """With these further rows."""
        count, stride = self.count + len(rows), math.ceil(len(rows) / _ROWS) | 1
        # An odd stride does not keep to one phase of the segments. Masks are left out.
        share, rows = len(rows) / count, rows[::stride, : len(self.mean)]
        far = (np.abs(rows - self.mean) > _FAR * np.sqrt(self.variance)).any(axis=0)
        if far.any():
            rows, some = rows.copy(), rows[:, far]
            for fences in [_fences(some, share) for share in _RARE]:
                some = np.clip(some, *fences)
            rows[:, far] = some
        offsets = rows.astype(float)
        gap = offsets.mean(axis=0) - self.mean
        offsets -= (mean := self.mean + share * gap)
        squares = np.einsum("ij,ij->j", offsets, offsets) / len(rows)
        variance = (1 - share) * (self.variance + (share * gap) ** 2) + share * squares
        distance = (1 - share) * self._distance + share * np.abs(offsets, offsets).mean(axis=0)
        return Moments(mean, variance, count, distance)

    @property
    def _distance(self) -> Array:
        return _NORMAL * np.sqrt(self.variance) if self.distance is None else self.distance

    def scaling(self, design: Architecture) -> tuple[Array, Array]:
        """The shift and the scale. An entry counts for nothing until it has been seen to vary.

        One that seldom moves is scaled by the size of its moves, since by its deviation each would
        be a leap. A one-hot code gets a mean square of 1, whichever of its values are common.
        """
        sizes, deviation = design.one_hot_sizes, np.sqrt(self.variance)
        deviation = np.maximum(deviation, _NORMAL * self.variance / (self._distance + 1e-300))
        varies = deviation > np.maximum(_ROUNDING * np.abs(self.mean), 1e-30)
        scale = 1 / np.where(varies, deviation, np.inf)
        return np.where(sizes, 0, self.mean), np.where(
            sizes, np.sqrt(sizes), scale
        ) * design.emphasis


def _fences(values: Array, share: float) -> Array:
    """By column, the median ± `_FAR` times the distance that this share, or three values, reach.

    Where all but so few are the same, nothing shows what is too large.
    """
    centre = np.median(values, axis=0)
    rank = max(len(values) - max(3, math.ceil(share * len(values))), 0)
    distance = np.partition(np.abs(values - centre), rank, axis=0)[rank].astype(float)
    distance = np.where(distance > 0, _FAR * distance, np.inf)
    return np.array([centre - distance, centre + distance])


def measure_scaling(pool: EnvPool, design: Architecture) -> tuple[Architecture, int]:
    """The design with the scaling of observations under random actions, and the steps taken."""
    rng, seen = np.random.default_rng(0), []
    lanes, steps = pool.groups(min(pool.source.lanes or _LANES, 64))[0], 0
    with pool.borrowed():
        while steps < _STEPS:
            batch = pool.start(lanes, rng, design.masked)
            with batch.global_seed:
                for _ in range(min(_LONGEST, pool.source.horizon)):
                    if not batch.alive:
                        break
                    seen.append(batch.observations[batch.alive, : len(design.shift)])
                    steps += len(batch.alive)
                    pool.source.spend_on_setup(len(batch.alive))
                    batch.step(design.random_actions(batch.observations, rng), np.zeros(lanes))
            pool.take_back(batch)
    rows = np.concatenate(seen).astype(np.float64)
    deviation = rows.std(axis=0)
    deviation[deviation <= _ROUNDING * np.abs(rows.mean(axis=0))] = 0
    usual = 0.3 * np.median(deviation[deviation > 0]) if deviation.any() else 1.0
    # A rare value of a one-hot code has no units to undo.
    floor = np.where(design.one_hot_sizes, usual, 1e-30)
    scale = 1 / np.where(deviation > 0, np.maximum(deviation, floor), max(usual, 1.0))
    # An entry that hardly moves under random actions may move a lot under a good policy.
    clip = CLIP if (scale * usual > 1.001).any() else None
    return design.rescaled(rows.mean(axis=0), scale, clip), steps
