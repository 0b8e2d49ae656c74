"""The levels of η that a solver may choose from."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from itertools import pairwise
from numbers import Real

from rayopt.core import Levels, SettingsError, checks

_MOST_LEVELS = 10_000


@dataclass(frozen=True)
class Grid:
    """The paper's geometric grid: `start * growth**j`, ending at the cap η̄ = `stop`.

    Integer ends give levels rounded up to integers; a float at either end gives floats.

    >>> list(Grid(8, 200))
    [8, 12, 18, 27, 41, 61, 92, 137, 200]
    """

    start: float
    stop: float
    _: KW_ONLY
    growth: float = 1.5

    def __post_init__(self) -> None:
        if checks.positive("Grid start", self.start) > checks.positive("Grid stop", self.stop):
            raise SettingsError(f"the grid is empty: start {self.start} is above stop {self.stop}")
        if checks.positive("Grid growth", self.growth) <= 1:
            raise SettingsError(f"Grid growth must be above 1, got {self.growth}")
        if math.log(self.stop / self.start, self.growth) > _MOST_LEVELS:
            raise SettingsError(f"Grid growth {self.growth} gives over {_MOST_LEVELS} levels")

    @cached_property
    def levels(self) -> tuple[float, ...]:
        start, stop = checks.positive("start", self.start), checks.positive("stop", self.stop)
        whole = isinstance(start, int) and isinstance(stop, int)
        levels: dict[float, None] = {}
        for power in range(_MOST_LEVELS + 1):
            level = start * float(self.growth) ** power
            # 10 * 1.1 is 11.000000000000002, which must not round up to 12.
            level = math.ceil(level * (1 - 1e-13)) if whole else level
            if level >= stop * (1 - 1e-13):
                break
            levels[level] = None
        return (*levels, stop if whole else float(stop))

    def __iter__(self) -> Iterator[float]:
        return iter(self.levels)

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, position: int) -> float:
        return self.levels[position]


def as_levels(name: str, eta: Levels, *, rising: bool = True) -> tuple[float, ...]:
    """Checked levels from a `Grid`, a sequence or one number."""
    given: Levels = eta if isinstance(eta, Iterable) or not isinstance(eta, Real) else [eta]
    if not isinstance(given, Iterable):
        raise SettingsError(f"{name} must be a Grid or a list of levels, got {eta!r}")
    levels = tuple(checks.positive(name, level) for level in given)
    if not levels:
        raise SettingsError(f"{name} is an empty grid; give at least one level")
    if rising and any(low >= high for low, high in pairwise(levels)):
        raise SettingsError(f"the levels of {name} must rise, got {list(levels)}")
    return levels
