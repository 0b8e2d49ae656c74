"""Measuring q(η) over a whole grid, for Option II where the bias is given and q is not."""

import math
from collections.abc import Sequence

import numpy as np

from rayopt.core.oracle import Array, Query
from rayopt.sampling.sampler import Sampler

#: The fewest independent groups from which a variance is taken.
_GROUPS = 4


def measure_coupling(sampler: Sampler, x: Array, levels: Sequence[float], batch_size: int) -> Array:
    """The variance of one sample's step to the next level, for one unit of η."""
    queries, mixes = [Query(x, eta) for eta in levels], np.diff(np.eye(len(levels)), axis=0)
    size = math.ceil(batch_size / 4 * (1 if sampler.oracle.nested else levels[-1] / sum(levels)))
    blocks = max(_GROUPS, sampler.block_count(size))
    size = max(size, blocks)
    if sampler.oracle.independent_blocks:
        estimate = sampler.batch(size, blocks=blocks).estimate(queries, calibration=True)
        variances = size * np.array([estimate.noise(mix) for mix in mixes])
    else:
        found = [sampler.batch(size).estimate(queries, calibration=True) for _ in range(_GROUPS)]
        draws = np.array([[estimate.gradient(mix) for mix in mixes] for estimate in found])
        variances = draws.var(axis=0, ddof=1).sum(axis=1)
    return falling(np.append(variances / np.diff(levels) ** 2, 0))


def falling(values: Array) -> Array:
    """The least non-increasing sequence that is nowhere below `values`."""
    return np.maximum.accumulate(values[::-1])[::-1]
