"""Settings that change from step to step."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeVar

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
