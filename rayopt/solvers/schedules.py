"""Settings that change from step to step."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeVar

import numpy as np

from rayopt import checks

#: A solver's state: arrays and numbers by name.
State = dict[str, Any]
#: A number, or a function of the step, which counts from 0.
Schedule = float | Callable[[int], float]
T = TypeVar("T")


def at(name: str, schedule: Any, k: int, check: Callable[[str, Any], T]) -> T:
    """The checked value of a setting at step k."""
    return check(f"{name}({k})", schedule(k)) if callable(schedule) else check(name, schedule)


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

    def size(self, state: State) -> float:
        return float(state.get("step.size", self.start))

    def adjust(self, state: State, stationarity: float) -> float:
        """The size of this step, now that its gradient is known."""
        origin = state.setdefault("step.origin", state["x"])
        reach = max(state.get("step.reach", 0.0), float(np.linalg.norm(state["x"] - origin)))
        total = math.hypot(state.get("step.total", 0.0), stationarity)
        size = reach / total if reach and 0 < total < math.inf else self.start
        state.update({"step.reach": reach, "step.total": total, "step.size": size})
        return size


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

    def size(self, state: State) -> int:
        return int(state.get("batch.size", self.start))

    def adjust(self, state: State) -> None:
        size, noise = self.size(state), state["noise"]
        square = state["stationarity"] * state["stationarity"]
        if not math.isfinite(square):
            return
        if math.isnan(noise):  # one block has no spread, so grow until there are two
            wanted = 2.0 * size
        else:
            for name, value in [("batch.signal", square - noise), ("batch.variance", noise * size)]:
                state[name] = 0.7 * state.get(name, value) + 0.3 * value
            wanted = state["batch.variance"] / max(self.theta**2 * state["batch.signal"], 1e-300)
        state["batch.size"] = math.ceil(min(max(wanted, size), 1.5 * size, self.limit))
