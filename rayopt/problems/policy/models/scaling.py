"""Observation scaling. It is measured once, before any run, so the objective never moves."""

import numpy as np

from rayopt.oracle import Array
from rayopt.problems.policy.envs.lockstep import EnvPool
from rayopt.problems.policy.models.heads import Head

_STEPS, _LANES, _LONGEST = 1600, 8, 200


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
