"""The types of the kernel's arguments."""

from typing import NamedTuple, Protocol, Self

from rayopt.core import Array


class Vector(Protocol):
    """A vector, as compiled code sees it."""

    def __add__(self, other: Self | float) -> Self: ...
    def __sub__(self, other: Self | float) -> Self: ...
    def __mul__(self, other: Self | float) -> Self: ...
    def __truediv__(self, other: Self | float) -> Self: ...
    def __gt__(self, other: Self | float) -> Self: ...
    def __radd__(self, other: float) -> Self: ...
    def __rsub__(self, other: float) -> Self: ...
    def __rmul__(self, other: float) -> Self: ...


class Pointer(Protocol):
    def __getitem__(self, position: int) -> float: ...
    def __setitem__(self, position: int, value: float) -> None: ...


class Net(NamedTuple):
    sizes: Array
    weights: Array
    shift: Array
    scale: Array
    clip: float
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
