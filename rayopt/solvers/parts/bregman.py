"""The proximal step argmin ⟨g, y − x⟩ + r(y) + D(y, x) / α, for each Bregman distance D."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import Array, Oracle, SettingsError, checks
from rayopt.solvers.parts.estimators import Sample
from rayopt.solvers.parts.regularizers import Regularizer, Simplex
from rayopt.solvers.parts.state import MethodState
from rayopt.solvers.parts.updates import Move, Update


@dataclass(frozen=True, eq=False)
class Diagonal:
    """D(y, x) = Σ weights × (y − x)² / 2. The paper's theory needs weights of at least 1."""

    weights: ArrayLike

    def __post_init__(self) -> None:
        object.__setattr__(self, "weights", checks.vector("weights", self.weights))
        if np.min(self.weights) <= 0:
            raise SettingsError("the weights of Diagonal must be above 0")


@dataclass(frozen=True)
class Entropy:
    """D(y, x) = KL(y, x), for `Simplex`. Free coordinates take a Euclidean step."""


Geometry = Diagonal | Entropy | None


@dataclass(frozen=True)
class ProximalStep(Update):
    regularizer: Regularizer | None
    geometry: Geometry

    def __post_init__(self) -> None:
        regularizer, geometry = self.regularizer, self.geometry
        if not isinstance(regularizer, Regularizer | None):
            raise SettingsError(
                f"regularizer must be L1(weight) or the like, got {regularizer!r}; "
                "wrap your own in CustomProx"
            )
        if not isinstance(geometry, Geometry):
            raise SettingsError(f"geometry must be None, Diagonal or Entropy(), got {geometry!r}")
        if isinstance(geometry, Entropy) and not isinstance(regularizer, Simplex):
            raise SettingsError("the Entropy geometry has an exact step only with Simplex()")
        if isinstance(geometry, Diagonal) and regularizer:
            regularizer.require_diagonal()

    def check(self, x: Array, oracle: Oracle) -> None:
        if isinstance(self.geometry, Diagonal):
            checks.vector("the weights of Diagonal", self.geometry.weights, size=x.size)
        entropic = self.regularizer if isinstance(self.geometry, Entropy) else None
        if entropic and x[entropic.covered(x.size)].min() <= 0:
            raise SettingsError("Entropy steps cannot leave 0, so x0 must be above 0 throughout")
        self.move(x, np.zeros_like(x), 1.0)

    def move(self, x: Array, gradient: Array, alpha: float) -> Array:
        weights = np.asarray(self.geometry.weights) if isinstance(self.geometry, Diagonal) else None
        step = alpha if weights is None else alpha / weights
        moved: Array = x - step * gradient
        if self.regularizer is None:
            return moved
        if isinstance(self.geometry, Entropy):
            assert isinstance(self.regularizer, Simplex)
            covered = self.regularizer.covered(x.size)
            logits = np.log(x[covered]) - alpha * gradient[covered]
            # A weight that underflowed to 0 could never grow again.
            weights = np.maximum(np.exp(logits - logits.max()), 1e-300)
            moved[covered] = self.regularizer.total * weights / weights.sum()
            return moved
        return self.regularizer.prox(moved, step)

    def apply(self, state: MethodState, sample: Sample, alpha: float, oracle: Oracle) -> Move:
        return self.move(state.x, sample.gradient, alpha), None

    def mapping(self, x: Array, gradient: Array, alpha: float, moved: Array | None = None) -> Array:
        return (x - (self.move(x, gradient, alpha) if moved is None else moved)) / alpha

    def penalty(self, x: Array) -> float:
        return self.regularizer(x) if self.regularizer else 0.0
