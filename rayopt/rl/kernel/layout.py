"""How a tile of rollouts lies in memory, as the kernel and the dynamics agree on it.

A tile is a float64 array with a column for each lane and these rows: whether the lane is alive,
the last reward, the observation, the action, and the state.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

from rayopt.core import Array

LANES = 32
ALIVE, REWARD, OBSERVATION = 0, 1, 2


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, since a vector load across two takes twice as long."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, dtype=np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
