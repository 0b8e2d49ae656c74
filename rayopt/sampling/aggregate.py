"""From blocks to an estimate: the weighted mean, or the geometric median-of-means."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import Array, Arrays, NonFiniteError, Piece, Request, Sums, checks, sizes
from rayopt.sampling import tree
from rayopt.sampling.median import geometric_median

#: ψ(7/18, 0.1) of the paper's median-of-means corollary.
PSI = 11 / 18 * math.log(11 / 18 / 0.9) + 7 / 18 * math.log(7 / 18 / 0.1)
_CHEAP_GROUPS = 32


class Estimate(ABC):
    """The answer to a request.

    Its methods take a query's position, or weights for the first queries. Weights combine those
    within each block *before* aggregation, so a median keeps the coupling between them.
    """

    queries: int
    sums: Sums
    rows: Arrays

    @abstractmethod
    def gradient(self, weights: int | ArrayLike = 0) -> Array:
        """The aggregated gradient."""

    @abstractmethod
    def noise(self, weights: int | ArrayLike = 0) -> float:
        """E‖gradient − its expectation‖², from the spread of the blocks. NaN for one block."""

    def _dimensions(self, weights: ArrayLike) -> float:
        """Over how many directions the noise is spread, at least."""
        return 1.0

    def _groups(self) -> Array:
        """The means by query and group."""
        return np.array([[self.gradient(query)] for query in range(self.queries)])

    def _weights(self, weights: int | ArrayLike) -> Array:
        if isinstance(weights, int | np.integer):
            return np.eye(self.queries)[weights]
        mix = np.asarray(weights, dtype=np.float64)
        return mix if len(mix) == self.queries else np.append(mix, [0] * (self.queries - len(mix)))


class MeanEstimate(Estimate):
    def __init__(self, root: tree.Node, batch_size: int) -> None:
        self._means, self._root, self._batch_size = root.total / batch_size, root, batch_size
        self.queries, self.sums, self.rows = len(root.total), root.sums, tree.stack_rows(root.rows)

    def gradient(self, weights: int | ArrayLike = 0) -> Array:
        if isinstance(weights, int):
            return np.asarray(self._means[weights])
        return np.asarray(self._weights(weights) @ self._means)

    def noise(self, weights: int | ArrayLike = 0) -> float:
        if self._root.stop == 1:
            return math.nan
        mean, products = self.gradient(weights), self._root.products
        with np.errstate(over="ignore", invalid="ignore"):
            if isinstance(weights, int):
                square = products[weights, weights]
            else:
                square = (mix := self._weights(weights)) @ products @ mix
            spread = square / self._batch_size - mean @ mean
        return max(float(spread), 0.0) / (self._root.stop - 1)


class MedianEstimate(Estimate):
    """From the finite means of the groups, and the number of blocks that were not finite."""

    def __init__(self, groups: Sequence[Piece], outvoted: int) -> None:
        self.outvoted, self.queries = outvoted, len(groups[0].value)
        self._values = np.stack([group.value for group in groups], axis=1)
        self.sums = reduce(tree.add_sums, [group.sums for group in groups])
        self.rows = tree.stack_rows([group.rows for group in groups if group.rows])
        self._medians: dict[bytes, tuple[Array, Array]] = {}

    @classmethod
    def of_blocks(cls, request: Request, pieces: Sequence[Piece]) -> "MedianEstimate":
        finite = np.isfinite([piece.value for piece in pieces]).all(axis=(1, 2))
        bad = np.flatnonzero(~finite).tolist()
        _require_majority(request, len(bad), len(pieces), f"blocks {bad}")
        return cls([piece for n, piece in enumerate(pieces) if n not in bad], len(bad))

    @classmethod
    def of_sums(cls, request: Request, roots: Sequence[tree.Node]) -> "MedianEstimate":
        bad = sum(root.outvoted for root in roots)
        _require_majority(request, bad, roots[-1].stop, f"{bad} blocks")
        sums = [root for root in roots if root.size]
        found = cls([Piece(r.total, 0, 0, r.sums, tree.stack_rows(r.rows)) for r in sums], bad)
        # In place, since one more copy of large gradients costs the driver as much as their median.
        found._values /= np.array([[root.size] for root in sums], dtype=float)
        return found

    def _groups(self) -> Array:
        return self._values

    def _median(self, weights: int | ArrayLike) -> tuple[Array, Array]:
        mix = self._weights(weights)
        if mix.tobytes() not in self._medians:
            with np.errstate(over="ignore", invalid="ignore"):
                if isinstance(weights, int):
                    points = self._values[weights]
                else:
                    points = np.tensordot(mix, self._values, axes=1)
                points = points if np.isfinite(np.vdot(points, points)) else np.nan_to_num(points)
            self._medians[mix.tobytes()] = points, geometric_median(points)
        return self._medians[mix.tobytes()]

    def gradient(self, weights: int | ArrayLike = 0) -> Array:
        return self._median(weights)[1]

    def noise(self, weights: int | ArrayLike = 0) -> float:
        points, median = self._median(weights)
        if len(points) == 1:
            return math.nan
        with np.errstate(over="ignore"):
            return float(np.median(((points - median) ** 2).sum(axis=1))) / (len(points) - 1)

    def _weighted_groups(self, pull: float) -> tuple[Array, Array]:
        """The groups' means by query, and weights that sum to 1, chosen by the first query.

        They give the median plus the mean of the groups' offsets from it, where no group adds more
        than `pull` times the median's length, or its noise. So a rare sample that is real counts,
        and one that is wild counts no more than that.
        """
        points, median = self._median(0)
        offsets, count = np.linalg.norm(points - median, axis=1), len(points)
        reach = pull * count * max(np.linalg.norm(median), np.median(offsets) / math.sqrt(count))
        reach = reach if median.any() else math.inf  # most groups have met nothing
        kept = np.divide(reach, offsets, out=np.ones(count), where=offsets > reach)
        # The median is the mean of the points, each weighted by the inverse of its distance.
        near = 1 / offsets if offsets.all() else (offsets == 0).astype(float)
        return self._values, kept / count + (1 - kept.mean()) * near / near.sum()


def _require_majority(request: Request, bad: int, blocks: int, which: str) -> None:
    if 2 * bad >= blocks:
        raise NonFiniteError(
            f"{which} of {blocks}, eta={request.queries[0].eta}: the oracle returned NaN or "
            "infinity, and the median can outvote only a minority; fix the oracle or lower the "
            "step size"
        )


@dataclass(frozen=True)
class MedianOfMeans:
    """Aggregate by the geometric median of the means of groups (Minsker 2015).

    A group is one block, unless the run's own `blocks=` gives more blocks than there are groups.

    Args:
        delta: The failure probability. It gives the paper's ⌊ln(1/δ)/ψ⌋ + 1 groups.
        blocks: The number of groups, in place of `delta`.

    >>> MedianOfMeans(delta=0.01).block_count()
    16
    """

    _: KW_ONLY
    delta: float = 0.05
    blocks: int | None = None

    def __post_init__(self) -> None:
        checks.fraction("delta", self.delta, one=False)
        if self.blocks is not None:
            sizes.within("blocks", checks.whole("blocks", self.blocks), sizes.BLOCKS)

    def block_count(self) -> int:
        return int(self.blocks or math.log(1 / self.delta) // PSI + 1)

    def group_count(self, blocks: int) -> int:
        """More groups than `delta` needs do no harm, until the driver has to take them all in."""
        return min(blocks, self.blocks or max(self.block_count(), _CHEAP_GROUPS))
