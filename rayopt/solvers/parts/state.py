"""The state of a gradient method: the iterate, the last step, and a record for each part."""

import math

from rayopt.core import Array, Record
from rayopt.solvers.parts.schedules import AutoStepState, GrowingBatchState


class MethodState(Record):
    """A part that remembers nothing has None. Each record is defined beside its part."""

    x: Array
    #: The number of steps taken.
    k: int = 0
    #: Of the last step: its size, its gradient mapping, and that mapping's norm and noise.
    alpha: float | None = None
    mapping: Array | None = None
    stationarity: float = math.nan
    noise: float = math.nan
    rule: Record | None = None
    estimator: Record | None = None
    update: Record | None = None
    step_size: AutoStepState | None = None
    batch_size: GrowingBatchState | None = None
