"""How a gradient estimate moves x, in the smooth case."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rayopt.core import Array, Record, SettingsError, checks, conjugate_gradients
from rayopt.core.oracle import Oracle
from rayopt.solvers.parts.estimators import Sample
from rayopt.solvers.parts.state import MethodState

#: The next iterate, and what the update remembers.
Move = tuple[Array, Record | None]


class Update(ABC):
    #: Whether a longer gradient in the same direction gives the same move.
    scale_free: ClassVar[bool] = False

    def init(self, x: Array) -> Record | None:
        """The first `MethodState.update`."""
        return None

    @abstractmethod
    def apply(self, state: MethodState, sample: Sample, alpha: float, oracle: Oracle) -> Move:
        """The step from `state.x`."""

    def mapping(self, x: Array, gradient: Array, alpha: float, moved: Array | None = None) -> Array:
        """The vector whose norm measures stationarity. `moved` is the next iterate, if known."""
        return gradient

    def penalty(self, x: Array) -> float:
        return 0.0

    def check(self, x: Array, oracle: Oracle) -> None:
        """Refuse a problem that this update cannot take."""
        return


class GradientStep(Update):
    def apply(self, state: MethodState, sample: Sample, alpha: float, oracle: Oracle) -> Move:
        return state.x - alpha * sample.gradient, None


def smooth_update(update: Update | None) -> Update:
    if update is not None and not isinstance(update, Update):
        raise SettingsError(f"update must be None, Adam() or NaturalGradient(), got {update!r}")
    return update or GradientStep()


class Moments(Record, prefix="adam."):
    """Running means of the gradient and of its square."""

    m: Array
    v: Array


@dataclass(frozen=True, kw_only=True)
class Adam(Update):
    """Adam (Kingma and Ba 2015) in place of the paper's gradient step."""

    scale_free = True

    beta1: float = 0.9
    beta2: float = 0.999
    epsilon: float = 1e-8

    def __post_init__(self) -> None:
        for name in ("beta1", "beta2"):
            if getattr(self, name) != 0:
                checks.fraction(name, getattr(self, name), one=False)
        checks.positive("epsilon", self.epsilon)

    def init(self, x: Array) -> Moments:
        return Moments(np.zeros_like(x), np.zeros_like(x))

    def apply(self, state: MethodState, sample: Sample, alpha: float, oracle: Oracle) -> Move:
        assert isinstance(state.update, Moments)
        g, count = sample.gradient, state.k + 1
        m = self.beta1 * state.update.m + (1 - self.beta1) * g
        v = self.beta2 * state.update.v + (1 - self.beta2) * g * g
        mean, size = m / (1 - self.beta1**count), np.sqrt(v / (1 - self.beta2**count))
        return state.x - alpha * mean / (size + self.epsilon), Moments(m, v)


@dataclass(frozen=True, kw_only=True)
class NaturalGradient(Update):
    """A step along (F + damping·I)⁻¹g that changes the policy by a KL divergence of `step_size`.

    F is the Fisher matrix on a sample of the step's observations (Kakade 2001). The system is
    solved by `iterations` steps of conjugate gradients, on the driver. It is not in the paper.
    """

    scale_free = True

    damping: float = 0.01
    iterations: int = 10

    def __post_init__(self) -> None:
        checks.positive("damping", self.damping)
        checks.whole("iterations", self.iterations)

    def check(self, x: Array, oracle: Oracle) -> None:
        if type(oracle).curvature is Oracle.curvature:
            oracle.curvature(x, {})

    def apply(self, state: MethodState, sample: Sample, alpha: float, oracle: Oracle) -> Move:
        x, g = state.x, sample.gradient
        if not g.any():
            return x, None
        g = g / np.abs(g).max()  # the step does not depend on the scale, but float32 does
        assert sample.estimate is not None
        fisher = oracle.curvature(x, sample.estimate.rows)
        direction = conjugate_gradients(lambda v: fisher(v) + self.damping * v, g, self.iterations)
        return x - math.sqrt(2 * alpha / abs(direction @ g)) * direction, None
