"""Observation scaling: measured once before a run, or following the states that a run visits."""

from typing import Any

import numpy as np

from rayopt.oracle import Array
from rayopt.problems.policy.envs import spaces
from rayopt.problems.policy.envs.lockstep import EnvPool
from rayopt.problems.policy.models.heads import Head
from rayopt.records import Record

_STEPS, _LANES, _LONGEST = 1600, 8, 200
#: An entry that has hardly moved so far may leap, so scaled observations are kept within this.
CLIP = 10.0


class Moments(Record, prefix="observations."):
    """The mean and the variance of each entry, over all the observations so far."""

    mean: Array
    variance: Array
    count: int = 0

    @classmethod
    def start(cls, inputs: int) -> "Moments":
        return cls(np.zeros(inputs), np.zeros(inputs))

    def including(self, rows: Array) -> "Moments":
        count, mean = self.count + len(rows), rows.mean(axis=0, dtype=np.float64)
        share, gap = len(rows) / count, mean - self.mean
        within = (1 - share) * self.variance + share * rows.var(axis=0, dtype=np.float64)
        return Moments(self.mean + share * gap, within + share * (1 - share) * gap**2, count)

    def scaling(self, space: Any) -> tuple[Array, Array]:
        """The shift and the scale. An entry counts for nothing until it has been seen to vary.

        A one-hot code gets a mean square of 1, whichever of its values are common.
        """
        sizes, deviation = spaces.one_hot_sizes(space), np.sqrt(self.variance)
        scale = 1 / np.where(deviation > 1e-30, deviation, np.inf)
        return np.where(sizes, 0, self.mean), np.where(sizes, np.sqrt(sizes), scale)


def measure_scaling(pool: EnvPool, head: Head) -> tuple[Array, Array, int]:
    """The shift and scale of observations under random actions, and the steps that it took."""
    rng, seen = np.random.default_rng(0), []
    lanes, steps = min(pool.source.lanes or _LANES, 64), 0
    out, own = np.zeros((lanes, head.outputs), dtype=np.float32), head.initial.astype(np.float32)
    while steps < _STEPS:
        lockstep = pool.start(lanes, rng)
        for _ in range(_LONGEST):
            if not lockstep.alive:
                break
            seen.append(lockstep.observations[lockstep.alive])
            steps += len(lockstep.alive)
            lockstep.step(
                head.action(head.sample(out, head.noise(rng, own, (lanes,)))), np.zeros(lanes)
            )
        pool.take_back(lockstep)
    rows = np.concatenate(seen).astype(np.float64)
    deviation = rows.std(axis=0)
    # An entry that hardly moves under random actions may move a lot under a good policy.
    floor = 0.3 * np.median(deviation[deviation > 0]) if deviation.any() else 1.0
    scale = 1 / np.where(deviation > 0, np.maximum(deviation, floor), max(floor, 1.0))
    return rows.mean(axis=0).astype(np.float32), scale.astype(np.float32), steps
