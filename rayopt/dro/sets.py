"""Uncertainty sets: the worst-case weights of N losses, found exactly by sorting."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import Array, SettingsError, checks


class UncertaintySet(ABC):
    #: Whether the set has a curved edge.
    _curved = False

    def weights(self, losses: ArrayLike) -> Array:
        """The q on the simplex that attains the supremum. Equal losses get equal weights."""
        return self._weights(checks.vector("losses", losses))

    def value(self, losses: ArrayLike) -> float:
        """The robust loss."""
        return self.value_at(self.weights(losses), np.asarray(losses, dtype=float))

    def value_at(self, q: Array, losses: Array) -> float:
        """The function under the supremum, at the weights q."""
        return float(q @ losses)

    @abstractmethod
    def _weights(self, losses: Array) -> Array: ...

    @abstractmethod
    def project(self, q: Array, step: float) -> Array:
        """The proximal map of the set, after an ascent step of that size."""

    def tangent(self, q: Array, pushed: Array) -> tuple[Array, list[Array]]:
        """The Jacobian of `project` where it takes `pushed` to q, as c × (diag(free) − Σ uuᵀ).

        It returns c × free, and the unit vectors u along which q cannot move.
        """
        free = self._free(q)
        if (count := np.count_nonzero(free)) < 2:
            return np.zeros(len(q)), [np.zeros(len(q))]
        apart, spread = (q - q[free].mean()) * free, pushed[free].std()
        share = (
            min(math.sqrt(apart @ apart / count) / spread, 1.0) if spread > 1e-9 / len(q) else 1.0
        )
        held = [free / math.sqrt(count)]
        if self._curved and 0 < share < 1 - 1e-6:
            held.append(apart / np.linalg.norm(apart))
        return share * free, held

    def _free(self, q: Array) -> Array:
        return q > 0

    @abstractmethod
    def dual_start(self, losses: Array) -> Array:
        """For `DualSGD`: the first multipliers."""

    @abstractmethod
    def dual_step(self, losses: Array, dual: Array, step: float) -> tuple[Array, Array]:
        """For `DualSGD`: the density N q that the multipliers imply, and the next multipliers."""


def _onto_simplex(values: Array) -> Array:
    # Nothing more than 1 below the top gets weight, and clipping there keeps the sums finite.
    values = np.maximum(values - values.max(), -2)
    sums = np.cumsum(np.sort(values)[::-1])
    return np.asarray(np.maximum(values - ((sums - 1) / np.arange(1, len(sums) + 1)).max(), 0))


def _below_top(losses: Array) -> Array:
    """In place: half of each loss's distance below the largest. Half cannot overflow."""
    losses /= -2
    losses -= losses.min()
    return losses


def _sorted(depths: Array) -> Array:
    if len(depths) < 1000 or (deepest := depths.max()) < 1e-300:
        return np.sort(depths)
    # A radix sort on 16 bits leaves little to do. NumPy's default is far slower on some CPUs.
    ordered = depths[np.argsort((depths * (65535 / deepest)).astype(np.uint16), kind="stable")]
    ordered.sort(kind="stable")
    return ordered


def _support(ordered: Array, least: int, limit: float) -> tuple[int, float, float]:
    """How many of the sorted depths get weight, their mean, and the weight lost for each unit.

    On a given support the weights have a closed form. A row that comes out negative there has no
    weight in the solution either, so dropping those rows ends at the exact support in a few passes.
    """
    size = len(ordered)
    while True:
        centred = ordered[:size] - (mean := float(ordered[:size].sum()) / size)
        slope = math.sqrt(max(limit - 1 / size, 0) / (centred @ centred))
        kept = max(int(ordered.searchsorted(mean + 1 / (size * slope))), least) if slope else size
        if kept >= size:
            return size, mean, slope
        size = kept


@dataclass(frozen=True)
class CVaR(UncertaintySet):
    """The mean of the worst share `alpha` of the losses: q ≤ 1 / (alpha N).

    >>> round(CVaR(0.25).value([0, 1, 2, 3, 4]), 6)
    3.8
    """

    alpha: float

    def __post_init__(self) -> None:
        checks.fraction("alpha", self.alpha)

    def _weights(self, losses: Array) -> Array:
        share = self.alpha * len(losses)
        rank = len(losses) - math.ceil(share)
        edge = np.partition(losses, rank)[rank]
        weights, tied = (losses > edge) / max(share, 1), losses == edge
        weights[tied] = max(1 - weights.sum(), 0) / np.count_nonzero(tied)
        return np.asarray(weights)

    def project(self, q: Array, step: float) -> Array:
        cap = 1 / (self.alpha * len(q))
        if self.alpha == 1:
            return np.full(len(q), cap)
        # The edge of the tail lies within a cap of the shift, so only entries near it matter.
        rank = len(q) - math.ceil(self.alpha * len(q))
        q = q - np.partition(q, rank)[rank]
        near, left = np.sort(q[abs(q) < 2 * cap]), 1 - cap * np.count_nonzero(q >= 2 * cap)
        above = np.append(np.cumsum(near[::-1])[::-1], 0)

        def over(shifts: Array) -> Array:
            first = near.searchsorted(shifts)
            return above[first] - shifts * (len(near) - first)

        # The total is linear in the shift between these points.
        shifts = np.sort(np.concatenate([near, near - cap]).clip(-cap, 0), kind="stable")
        shift = np.interp(-left, over(shifts + cap) - over(shifts), shifts)
        return np.asarray(np.clip(q - shift, 0, cap))

    def _free(self, q: Array) -> Array:
        return (q > 0) & (q < 1 / (self.alpha * len(q)))

    def dual_start(self, losses: Array) -> Array:
        return np.array([np.quantile(losses, 1 - self.alpha)])

    def dual_step(self, losses: Array, dual: Array, step: float) -> tuple[Array, Array]:
        density = (losses > dual[0]) / self.alpha
        return density, dual - step * (1 - density.mean())


@dataclass(frozen=True)
class ChiSquare(UncertaintySet):
    """The χ² ball of the paper: Σ (N q − 1)² / (2 N) ≤ rho.

    >>> round(ChiSquare(1).value([1, 2, 3, 10]), 6)
    8.979112
    """

    rho: float
    _curved = True

    def __post_init__(self) -> None:
        checks.non_negative("rho", self.rho)

    def _weights(self, losses: Array) -> Array:
        # The set is ‖q‖² ≤ limit, and the solution is proportional to (loss − ν)₊.
        count, depths = len(losses), _below_top(losses)
        limit, ordered = (1 + 2 * self.rho) / count, _sorted(depths)
        least = min(math.ceil(1 / limit), count)
        unit = ordered[least - 1]
        if unit == 0:  # so many share the top that they can take all the weight
            return np.asarray((depths == 0) / np.count_nonzero(depths == 0))
        # Arrays are reused from here on, because fresh pages cost more than the arithmetic.
        with np.errstate(over="ignore"):
            ordered /= unit
            depths /= unit
        if ordered[-1] > 1e100:  # so far down nothing gets weight, and squares would overflow
            ordered, depths = np.minimum(ordered, 1e100), np.minimum(depths, 1e100)
        support, mean, slope = _support(ordered, least, limit)
        inside, weights = depths <= ordered[support - 1], np.subtract(mean, depths, out=depths)
        weights *= slope
        weights += 1 / support
        inside &= weights > 0
        np.abs(weights, out=weights)
        weights *= inside
        weights /= weights.sum()
        return weights

    def project(self, q: Array, step: float) -> Array:
        # On the ball's edge, the nearest point is the one that is most aligned with q. Where that
        # is flatter than q, the edge is sure to bind, which spares a sort.
        edge = self.weights(q)
        low, top = np.where(edge > 0, q, np.inf).argmin(), q.argmax()
        if 0 < edge[top] - edge[low] < q[top] - q[low]:
            return edge
        nearest = _onto_simplex(q)
        return nearest if nearest @ nearest <= (1 + 2 * self.rho) / len(q) else edge

    def dual_start(self, losses: Array) -> Array:
        scale = losses.std() + 0.1 * abs(losses.mean()) or 1.0
        return np.array([losses.mean(), scale / math.sqrt(2 * self.rho + 1e-6)])

    def dual_step(self, losses: Array, dual: Array, step: float) -> tuple[Array, Array]:
        density = np.maximum(1 + (losses - dual[0]) / dual[1], 0)
        moved = dual - step * np.array(
            [1 - density.mean(), self.rho - ((density - 1) ** 2).mean() / 2]
        )
        return density, np.array([moved[0], max(moved[1], dual[1] / 2)])


@dataclass(frozen=True)
class ChiSquarePenalty(UncertaintySet):
    """The penalised form: the supremum of q·losses − weight × Σ (N q − 1)² / (2 N)."""

    weight: float

    def __post_init__(self) -> None:
        checks.positive("weight", self.weight)

    def _weights(self, losses: Array) -> Array:
        with np.errstate(over="ignore"):
            return _onto_simplex(-_below_top(losses) / (self.weight * len(losses) / 2))

    def value_at(self, q: Array, losses: Array) -> float:
        penalty = self.weight * float(((len(q) * q - 1) ** 2).mean()) / 2
        return super().value_at(q, losses) - penalty

    def project(self, q: Array, step: float) -> Array:
        return _onto_simplex(q / (1 + step * self.weight * len(q)))

    def dual_start(self, losses: Array) -> Array:
        return np.array([losses.mean()])

    def dual_step(self, losses: Array, dual: Array, step: float) -> tuple[Array, Array]:
        density = np.maximum(1 + (losses - dual[0]) / self.weight, 0)
        return density, dual - step * (1 - density.mean())


def parse_set(text: str) -> UncertaintySet:
    """`chi2:RHO`, `cvar:ALPHA`, `chi2-penalty:WEIGHT`, or `none` for the mean loss."""
    kinds: dict[str, Callable[[float], UncertaintySet]]
    kinds = {"chi2": ChiSquare, "cvar": CVaR, "chi2-penalty": ChiSquarePenalty}
    name, _, number = text.strip().lower().partition(":")
    if name == "none":
        return CVaR(1.0)
    try:
        kind, size = kinds[name], float(number)
    except (KeyError, ValueError):
        raise SettingsError(
            f"--robust must be chi2:RHO, cvar:ALPHA, chi2-penalty:WEIGHT or none, got {text!r}"
        ) from None
    return kind(size)
