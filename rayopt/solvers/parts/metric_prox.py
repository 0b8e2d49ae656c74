"""The proximal map of a regulariser within bounds, with a step size for each coordinate."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import Array, SettingsError
from rayopt.solvers.parts.bregman import ProximalStep
from rayopt.solvers.parts.regularizers import Box, GroupLasso, L2Ball, Regularizer, Simplex

Bounds = tuple[ArrayLike | None, ArrayLike | None] | Box
#: The most calls of a user's prox for one step, and the most rounds of a search for a root.
_INNER, _ROUNDS = 32, 400


def as_box(bounds: Any) -> Box:
    if isinstance(bounds, Box):
        return bounds
    form = "bounds must be (low, high), each None, a number, or a number for each coordinate"
    try:
        low, high = bounds
        low, high = _ends(low, -np.inf), _ends(high, np.inf)
        narrowest = float(np.min(high - low))
    except (TypeError, ValueError):
        raise SettingsError(f"{form}, got {bounds!r:.80}") from None
    # For two coordinates, SciPy's pairs have the same shape.
    if narrowest <= 0 and low.shape == high.shape == (2,) and low[0] < low[1] and high[0] < high[1]:
        raise SettingsError(f"{form}, but these look like pairs; if not, give Box(low, high)")
    if not narrowest >= 0:
        raise SettingsError(f"bounds need low <= high in every coordinate, got {bounds!r:.80}")
    return Box(low, high)


def _ends(given: Any, default: float) -> Array:
    ends = np.array(given, dtype=object)
    if ends.ndim > 1:
        raise ValueError
    return np.where(np.equal(ends, None), default, ends).astype(float)  # type: ignore[call-overload]


@dataclass(frozen=True)
class MetricProx:
    regularizer: Regularizer | None
    bounds: Box | None

    def __post_init__(self) -> None:
        ProximalStep(self.regularizer, None)
        if self.bounds and self._by_iteration:
            raise SettingsError(
                "bounds need a CustomProx that is separable; else keep them inside its function"
            )

    @property
    def active(self) -> bool:
        return bool(self.regularizer or self.bounds)

    @property
    def _by_iteration(self) -> bool:
        own = self.regularizer
        return own is not None and not (own.takes_diagonal or isinstance(own, GroupLasso | L2Ball))

    def __call__(self, x: Array, gradient: Array, steps: Array) -> Array:
        """argmin ⟨gradient, y⟩ + r(y) + Σ (y − x)² / (2 steps), within the bounds."""
        own, v = self.regularizer, x - steps * gradient
        if own is None:
            return self.within(v)
        if self._by_iteration:
            return _iterated(own, x, gradient, steps)
        if isinstance(own, GroupLasso):
            return _group_lasso(own, v, steps, *self._limits(v))
        if isinstance(own, L2Ball) or (isinstance(own, Simplex) and self.bounds):
            covered, y, (low, high) = own.covered(v.size), self.within(v), self._limits(v)
            parts = v[covered], steps[covered], low[covered], high[covered]
            y[covered] = _ball(own, *parts) if isinstance(own, L2Ball) else _simplex(own, *parts)
            return y
        return self.within(own.prox(v, steps))

    def within(self, x: Array) -> Array:
        """Rounding must not take a mean of feasible points over a bound."""
        for box in self.regularizer, self.bounds:
            x = box.prox(x, 1.0) if isinstance(box, Box) else x
        return x

    def feasible(self, x: Array) -> Array:
        """The nearest point that the constraints allow. It also checks them against x."""
        if self.bounds:
            count = x[self.bounds.covered(x.size)].size
            if sizes := {np.size(self.bounds.low), np.size(self.bounds.high)} - {1, count}:
                raise SettingsError(f"bounds have {max(sizes)} entries, but x has {count}")
        nearest = self(x, 0 * x, np.ones_like(x))
        if not isinstance(self.regularizer, Box | L2Ball | Simplex):
            return self.within(x)
        if self.bounds and math.isinf(self.penalty(nearest)):
            raise SettingsError(f"no point meets both bounds and {type(self.regularizer).__name__}")
        return nearest

    def penalty(self, x: Array) -> float:
        return sum((term(x) for term in (self.regularizer, self.bounds) if term), 0.0)

    def _limits(self, x: Array) -> tuple[Array, Array]:
        endless = np.full_like(x, np.inf)
        return self.within(-endless), self.within(endless)


def _group_lasso(own: GroupLasso, v: Array, steps: Array, low: Array, high: Array) -> Array:
    """A group of norm t is v t / (t + weight × steps), clipped. So one t for each is sought."""
    y = np.clip(v, low, high)
    at, labels, most = own._norms(y)
    if not (own.weight and most.any()):
        return y
    v, pulls, low, high = v[at], own.weight * steps[at], low[at], high[at]

    def shrunk(norms: Array) -> Array:
        return np.asarray(np.clip(v * (norms[labels] / (norms[labels] + pulls)), low, high))

    def excess(norms: Array) -> Array:
        found = np.sqrt(np.bincount(labels, shrunk(norms) ** 2))
        return np.asarray(np.divide(norms, found, out=np.ones_like(found), where=found > 0) - 1)

    least = most * 1e-30
    y[at] = shrunk(np.where(excess(least) < 0, _root(excess, least, most), 0))
    return y


def _ball(own: L2Ball, v: Array, steps: Array, low: Array, high: Array) -> Array:
    def shrunk(multiplier: Array) -> Array:
        return np.asarray(np.clip(v / (1 + multiplier * steps), low, high))

    def excess(multiplier: Array) -> Array:
        return np.asarray(own.radius / np.linalg.norm(shrunk(multiplier)) - 1)

    if np.linalg.norm(inside := np.clip(v, low, high)) <= own.radius:
        return np.asarray(inside)
    enough = np.asarray(np.linalg.norm(v / steps) / own.radius)
    # Bounds that hold some coordinates away from 0 leave less room for the rest.
    room = max(1 - float(np.sum(np.clip(0, low, high) ** 2)) / own.radius**2, 1e-30)
    return shrunk(_root(excess, 0 * enough, enough / math.sqrt(room)))


def _simplex(own: Simplex, v: Array, steps: Array, low: Array, high: Array) -> Array:
    low, high = np.maximum(low, 0), np.minimum(high, own.total)

    def shifted(multiplier: Array) -> Array:
        return np.asarray(np.clip(v + multiplier * steps, low, high))

    # The sum is linear between the multipliers at which a coordinate meets a bound.
    knots = np.sort(np.concatenate([(low - v) / steps, (high - v) / steps]))
    after = bisect.bisect(knots, own.total, 1, len(knots) - 1, key=lambda knot: shifted(knot).sum())
    below, above = shifted(knots[after - 1]), shifted(knots[after])
    share = (own.total - below.sum()) / ((above - below).sum() or 1)
    return np.asarray(np.clip(below + share * (above - below), low, high))


def _root(rising: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """For each entry, by the Illinois form of regula falsi. Without a root it gives an end."""
    old, new, at_old, at_new = low, high, rising(low), rising(high)
    for _ in range(_ROUNDS):
        unsolved = (at_old * at_new < 0) & (np.abs(at_new) > 1e-14)
        if not unsolved.any():
            break
        weight = np.where(unsolved, at_new, 0) / np.where(unsolved, at_new - at_old, 1)
        between = new + weight * (old - new)
        at_between = rising(between)
        crossed = at_between * at_new < 0
        old, at_old = np.where(crossed, new, old), np.where(crossed, at_new, at_old / 2)
        new, at_new = between, at_between
    return new


def _iterated(own: Regularizer, x: Array, gradient: Array, steps: Array) -> Array:
    """FISTA on a prox that takes one step size. It starts at x, so an optimum stays in place."""
    covered, y = own.covered(x.size), x - steps * gradient
    least, most = float(steps[covered].min()), float(steps[covered].max())
    spread, ahead, old = math.sqrt(most / least), x, x
    for k in range(min(math.ceil(8 * spread - 7), _INNER)):
        new = own.prox(ahead - least * (gradient + (ahead - x) / steps), least)
        ahead, old = new + min(k / (k + 3), (spread - 1) / (spread + 1)) * (new - old), new
    y[covered] = old[covered]
    return y
