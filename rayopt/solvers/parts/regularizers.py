"""Convex terms r(x) and their exact proximal maps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import Array, SettingsError, checks

_SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class Regularizer(ABC):
    """r(x). `free` holds the positions (or a mask, or a slice) of coordinates that r leaves out."""

    free: Sequence[int] | Array | slice | None = field(default=None, kw_only=True)
    #: Whether the step is exact with another size for each coordinate.
    takes_diagonal = True

    def __call__(self, x: ArrayLike) -> float:
        x = np.asarray(x, dtype=float)
        return float(self._value(x[self.covered(x.size)]))

    def prox(self, v: ArrayLike, step: float | Array) -> Array:
        """argmin r(y) + Σ (y − v)² / (2 step), for one step or a step for each coordinate."""
        result = np.array(v, dtype=float)
        covered = self.covered(result.size)
        if isinstance(step, np.ndarray) and step.ndim:
            self.require_diagonal()
            step = step[covered]
        result[covered] = self._prox(result[covered], step)
        return result

    def covered(self, size: int) -> Array | slice:
        """An index of the coordinates that are not free."""
        if self.free is None:
            return slice(None)
        mask = np.ones(size, dtype=bool)
        try:
            mask[list(self.free) if isinstance(self.free, tuple) else self.free] = False
        except IndexError as error:
            raise SettingsError(f"free does not fit {size} coordinates: {error}") from None
        return mask

    def require_diagonal(self) -> None:
        if not self.takes_diagonal:
            raise SettingsError(
                f"{type(self).__name__} has no exact step with Diagonal; leave geometry out"
            )

    @abstractmethod
    def _value(self, x: Array) -> float: ...

    @abstractmethod
    def _prox(self, v: Array, step: float | Array) -> Array: ...


def _shrink(v: Array, amount: float | Array) -> Array:
    return v - np.clip(v, -amount, amount)


def _indicator(inside: bool | np.bool_) -> float:
    return 0.0 if inside else np.inf


@dataclass(frozen=True, eq=False)
class _Weighted(Regularizer):
    weight: float

    def __post_init__(self) -> None:
        checks.non_negative("weight", self.weight)


class L1(_Weighted):
    """weight × ‖x‖₁.

    >>> L1(1.0, free=[-1]).prox([3.0, 0.5, 0.5], 1.0)
    array([2. , 0. , 0.5])
    """

    def _value(self, x: Array) -> float:
        return self.weight * np.abs(x).sum()

    def _prox(self, v: Array, step: float | Array) -> Array:
        return _shrink(v, step * self.weight)


class SquaredL2(_Weighted):
    """weight / 2 × ‖x‖²."""

    def _value(self, x: Array) -> float:
        return self.weight / 2 * (x @ x)

    def _prox(self, v: Array, step: float | Array) -> Array:
        return v / (1 + step * self.weight)


@dataclass(frozen=True, eq=False)
class ElasticNet(Regularizer):
    """l1 × ‖x‖₁ + l2 / 2 × ‖x‖²."""

    l1: float
    l2: float

    def __post_init__(self) -> None:
        checks.non_negative("l1", self.l1)
        checks.non_negative("l2", self.l2)

    def _value(self, x: Array) -> float:
        return self.l1 * np.abs(x).sum() + self.l2 / 2 * (x @ x)

    def _prox(self, v: Array, step: float | Array) -> Array:
        return _shrink(v, step * self.l1) / (1 + step * self.l2)


@dataclass(frozen=True, eq=False)
class GroupLasso(_Weighted):
    """weight × Σ ‖x[group]‖ over disjoint lists of positions. Coordinates in no group are free."""

    groups: Sequence[Sequence[int]]
    takes_diagonal = False

    def __post_init__(self) -> None:
        super().__post_init__()
        positions = self._members[0]
        if len(np.unique(positions)) != len(positions):
            raise SettingsError("groups overlap, and then the step has no exact form")

    @cached_property
    def _members(self) -> tuple[Array, Array]:
        """All grouped positions, and the group of each."""
        try:
            pairs = [(i, label) for label, group in enumerate(self.groups) for i in group]
        except TypeError:
            raise SettingsError("groups must be lists of positions, like [[0, 1], [2]]") from None
        positions = [checks.whole("a position in groups", i, least=0) for i, _ in pairs]
        return np.array(positions, dtype=int), np.array([label for _, label in pairs], dtype=int)

    def covered(self, size: int) -> Array | slice:
        # Free coordinates stay in place here, because the groups name positions.
        return slice(None)

    def _norms(self, x: Array) -> tuple[Array, Array, Array]:
        positions, labels = self._members
        if positions.max(initial=0) >= x.size:
            raise SettingsError(f"groups name position {positions.max()}, but x has only {x.size}")
        if self.free is not None:
            kept = np.asarray(super().covered(x.size))[positions]
            positions, labels = positions[kept], labels[kept]
        return positions, labels, np.sqrt(np.bincount(labels, x[positions] ** 2))

    def _value(self, x: Array) -> float:
        return self.weight * self._norms(x)[2].sum()

    def _prox(self, v: Array, step: float | Array) -> Array:
        positions, labels, norms = self._norms(v)
        v[positions] *= (_shrink(norms, step * self.weight) / np.where(norms, norms, 1))[labels]
        return v


@dataclass(frozen=True, eq=False)
class Box(Regularizer):
    """low ≤ x ≤ high. A bound is a number, or has an entry for each coordinate that is not free."""

    low: ArrayLike = -np.inf
    high: ArrayLike = np.inf

    def __post_init__(self) -> None:
        if not np.all(np.less_equal(self.low, self.high)):
            raise SettingsError("Box needs low <= high in every coordinate")

    def _value(self, x: Array) -> float:
        return _indicator(np.array_equal(self._prox(x, 1), x))

    def _prox(self, v: Array, step: float | Array) -> Array:
        if {np.size(self.low), np.size(self.high)} - {1, v.size}:
            raise SettingsError(f"the bounds of Box must be numbers or have {v.size} entries")
        return np.clip(v, self.low, self.high)


@dataclass(frozen=True, eq=False)
class L2Ball(Regularizer):
    """‖x‖ ≤ radius."""

    radius: float = 1.0
    takes_diagonal = False

    def __post_init__(self) -> None:
        checks.positive("radius", self.radius)

    def _value(self, x: Array) -> float:
        return _indicator(np.linalg.norm(x) <= self.radius * (1 + _SLACK))

    def _prox(self, v: Array, step: float | Array) -> Array:
        return v * (self.radius / max(float(np.linalg.norm(v)), self.radius))


@dataclass(frozen=True, eq=False)
class Simplex(Regularizer):
    """x ≥ 0 and Σx = total."""

    total: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("total", self.total)

    def _value(self, x: Array) -> float:
        return _indicator(x.min() >= 0 and abs(x.sum() - self.total) <= _SLACK * self.total)

    def _prox(self, v: Array, step: float | Array) -> Array:
        # y = step × max(v / step − λ, 0). Sorting finds the λ at which y sums to the total.
        steps = np.broadcast_to(step, v.shape)
        keys = v / steps
        keys = keys - keys.max()
        order = np.argsort(-keys)
        shifts = (np.cumsum((keys * steps)[order]) - self.total) / np.cumsum(steps[order])
        return steps * np.maximum(keys - shifts.max(), 0)


@dataclass(frozen=True, eq=False)
class CustomProx(Regularizer):
    """A user's own r, given by `function(v, step)` = argmin r(y) + ‖y − v‖² / (2 step).

    Args:
        value: r(x), for reported objectives. Without it they leave r out.
        separable: The function also takes a step for each coordinate, as `Diagonal` needs.
    """

    function: Callable[[Array, Any], ArrayLike]
    value: Callable[[Array], float] | None = field(default=None, kw_only=True)
    separable: bool = field(default=False, kw_only=True)

    @property
    def takes_diagonal(self) -> bool:  # type: ignore[override]
        return self.separable

    def _value(self, x: Array) -> float:
        return self.value(x.copy()) if self.value else 0.0

    def _prox(self, v: Array, step: float | Array) -> Array:
        result = np.asarray(self.function(v, step), dtype=float)
        if result.shape != v.shape:
            raise SettingsError(f"the prox returned shape {result.shape} for shape {v.shape}")
        return result
