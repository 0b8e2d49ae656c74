"""The kernel's arguments, and how a tile of rollouts lies in memory.

A tile is a float64 array with a column for each lane and these rows: whether the lane is alive,
the last reward, the observation, the action, and the state.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rayopt.core.oracle import Array

LANES = 32
ALIVE, REWARD, OBSERVATION = 0, 1, 2


class Net(NamedTuple):
    sizes: Array
    weights: Array
    shift: Array
    scale: Array
    clip: float
    #: Whether the tape holds observations as the env gave them, and not scaled.
    raw: bool
    #: For each Box action: deviation, centre, half-width, low, high.
    head: Array
    units: int
    outputs: int
    learned: int
    relu: bool
    discrete: bool
    squash: bool


class Baseline(NamedTuple):
    linear: Array
    quadratic: Array
    low: float
    high: float
    shrinkage: float
    discount: float
    decay: float


class KernelJob(NamedTuple):
    reset: int
    step: int
    size: int
    #: By tile: random keys for the policy and the dynamics, steps simulated, and lane lengths.
    keys: Array
    recorded: Array
    lengths: Array
    #: By tile if rollouts are kept, else one for all: the lanes, and by time the scaled
    #: observation, the sample and the reward.
    lanes: Array
    tape: Array
    #: By level. A table has, by time, the weight of the score, the span and the time terms.
    horizons: Array
    tables: Array
    gradients: Array
    #: Scratch space, and outputs.
    units: Array
    deltas: Array
    returns: Array
    rows: Array


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, since a vector load across two takes twice as long."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, dtype=np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
