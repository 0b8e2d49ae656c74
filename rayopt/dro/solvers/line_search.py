"""A line search that suits kinks: the weak Wolfe conditions (Lewis and Overton 2013)."""

import math
from collections.abc import Callable
from typing import TypeVar

from rayopt.core import Array, Record

#: A relative change of the objective that is lost in rounding.
NEGLIGIBLE = 1e-11
T = TypeVar("T")


class Point(Record):
    x: Array
    #: The sample's robust loss, plus r(x).
    value: float
    gradient: Array


def slope_to(target: Array, here: Point, penalty: Callable[[Array], float]) -> float:
    """The change of the objective on the way to `target`, to first order."""
    return min(here.gradient @ (target - here.x) + penalty(target) - penalty(here.x), 0.0)


def search(
    at: Callable[[Array], tuple[Point, T]], here: Point, target: Array, slope: float, trials: int
) -> tuple[float, Point, T]:
    """The step's length, its point, and what came with the last evaluation.

    The length is 0 if no trial was better. The point is then the first with a finite value.
    """
    direction = target - here.x
    length, low, high, best = 1.0, 0.0, math.inf, None
    for _ in range(trials):
        trial, extra = at(target if length == 1 else here.x + length * direction)
        if best is None or math.isinf(best.value):
            best = trial
        change, hoped = trial.value - here.value, length * slope
        if change < 1e-4 * hoped:
            low, best = length, trial
            if (trial.gradient - here.gradient) @ direction >= -0.1 * slope:
                break
        elif -hoped <= NEGLIGIBLE * abs(here.value):
            break
        else:
            high = length
        if low:
            length = min(4 * low, (low + high) / 2)
        else:  # the minimum of a parabola, within bounds that also replace NaN
            length *= min(0.5, max(0.1, hoped / (2 * (hoped - change))))
    return low, here if best is None else best, extra
