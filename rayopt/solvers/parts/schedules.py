"""Settings that change from step to step."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TypeVar

import numpy as np

from rayopt.core import Array, Record, checks

#: A number, or a function of the step, which counts from 0.
Schedule = float | Callable[[int], float]
T = TypeVar("T")


def at(name: str, schedule: Schedule, k: int, check: Callable[[str, float], T]) -> T:
    """The checked value of a setting at step k."""
    return check(f"{name}({k})", schedule(k)) if callable(schedule) else check(name, schedule)


class AutoStepState(Record, prefix="step."):
    """What `AutoStep` remembers."""

    origin: Array
    size: float
    #: The farthest distance from the origin, and the root of the sum of squared gradients.
    reach: float = 0.0
    total: float = 0.0


@dataclass(frozen=True)
class AutoStep:
    """A `step_size` that finds its own scale. It is not in the paper.

    The first step is `start`. From then on it is the farthest distance from x₀ so far, over the
    root of the sum of all squared gradients (DoG, Ivgi et al. 2023). So it grows from a small
    start, and falls where it overshoots, at kinks and under noise. It suits convex problems.
    """

    start: float = 1e-3

    def __post_init__(self) -> None:
        checks.positive("start", self.start)

    def init(self, x: Array) -> AutoStepState:
        return AutoStepState(x, float(self.start))

    def adjust(self, travel: AutoStepState, x: Array, stationarity: float) -> AutoStepState:
        """Size the step from x, now that its gradient is known."""
        reach = max(travel.reach, float(np.linalg.norm(x - travel.origin)))
        total = math.hypot(travel.total, stationarity)
        size = reach / total if reach and 0 < total < math.inf else self.start
        return AutoStepState(travel.origin, size, reach, total)


class GrowingBatchState(Record, prefix="batch."):
    """What `GrowingBatch` remembers."""

    size: int
    #: Running means of ‖E g‖² and of the variance of one sample.
    signal: float | None = None
    variance: float | None = None


@dataclass(frozen=True)
class GrowingBatch:
    """A `batch_size` that grows whenever noise outweighs the gradient. It is not in the paper.

    It is the norm test of Byrd et al. (2012), noise² ≤ θ²‖E g‖², with the noise taken from the
    spread of the blocks and both sides averaged over recent steps.

    Args:
        start: The first batch. It must fill at least two blocks.
        limit: The largest batch.
        theta: The noise that is tolerated, relative to the gradient.
    """

    start: int = 32
    limit: int = 2**16
    _: KW_ONLY
    theta: float = 1.0

    def __post_init__(self) -> None:
        checks.whole("limit", self.limit, least=checks.whole("start", self.start, least=2))
        checks.positive("theta", self.theta)

    def init(self) -> GrowingBatchState:
        return GrowingBatchState(int(self.start))

    def adjust(
        self, growth: GrowingBatchState, stationarity: float, noise: float
    ) -> GrowingBatchState:
        size, square = growth.size, stationarity * stationarity
        if not math.isfinite(square):
            return growth
        if math.isnan(noise):  # one block has no spread, so grow until there are two
            wanted = 2.0 * size
        else:
            signal = _fade(growth.signal, square - noise)
            variance = _fade(growth.variance, noise * size)
            growth = GrowingBatchState(size, signal, variance)
            wanted = variance / max(self.theta**2 * signal, 1e-300)
        return growth.replace(size=math.ceil(min(max(wanted, size), 1.5 * size, self.limit)))


def _fade(mean: float | None, value: float) -> float:
    return 0.7 * (value if mean is None else mean) + 0.3 * value
