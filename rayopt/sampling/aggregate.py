"""From blocks to an estimate: the weighted mean, or the geometric median-of-means."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rayopt import checks
from rayopt.errors import NonFiniteError
from rayopt.oracle import Array, Arrays, Block, Piece, Request
from rayopt.sampling import tree
from rayopt.sampling.median import geometric_median
from rayopt.spelling import Spelt

#: ψ(7/18, 0.1) of the paper's median-of-means corollary.
PSI = 11 / 18 * math.log(11 / 18 / 0.9) + 7 / 18 * math.log(7 / 18 / 0.1)


class Estimate(ABC):
    """The answer to a request.

    Its methods take a query's position, or weights for the first queries. Weights combine those
    within each block *before* aggregation, so a median keeps the coupling between them.
    """

    queries: int
    sums: Mapping[str, Any]
    rows: Arrays

    @abstractmethod
    def gradient(self, weights: int | ArrayLike = 0) -> Array:
        """The aggregated gradient."""

    @abstractmethod
    def noise(self, weights: int | ArrayLike = 0) -> float:
        """E‖gradient − its expectation‖², from the spread of the blocks. NaN for one block."""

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
        mix, mean = self._weights(weights), self.gradient(weights)
        with np.errstate(over="ignore", invalid="ignore"):
            spread = mix @ self._root.products @ mix / self._batch_size - mean @ mean
        return max(float(spread), 0.0) / (self._root.stop - 1)


class MedianEstimate(Estimate):
    def __init__(self, request: Request, blocks: Sequence[Block], pieces: Sequence[Piece]) -> None:
        finite = [bool(np.isfinite(piece.value).all()) for piece in pieces]
        bad = [block.number for block, good in zip(blocks, finite, strict=True) if not good]
        if 2 * len(bad) >= len(blocks):
            raise NonFiniteError(
                f"blocks {bad} of {len(blocks)}, eta={request.queries[0].eta}: the oracle returned "
                "NaN or infinity, and the median can outvote only a minority; fix the oracle or "
                "lower the step size"
            )
        kept = [piece for piece, good in zip(pieces, finite, strict=True) if good]
        self.outvoted, self.queries = len(bad), len(request.queries)
        self._values = np.stack([piece.value for piece in kept], axis=1)
        self.sums = reduce(tree.add_sums, [piece.sums for piece in kept])
        self.rows = tree.stack_rows([piece.rows for piece in kept if piece.rows])
        self._medians: dict[bytes, tuple[Array, Array]] = {}

    def _median(self, weights: int | ArrayLike) -> tuple[Array, Array]:
        mix = self._weights(weights)
        if mix.tobytes() not in self._medians:
            with np.errstate(over="ignore", invalid="ignore"):
                points = np.nan_to_num(np.tensordot(mix, self._values, axes=1))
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


@dataclass(frozen=True)
class MedianOfMeans(Spelt):
    """Aggregate by the geometric median of the blocks' means (Minsker 2015).

    Args:
        delta: The failure probability. It gives the paper's ⌊ln(1/δ)/ψ⌋ + 1 blocks.
        blocks: The number of blocks, in place of `delta`.

    >>> MedianOfMeans(delta=0.01).block_count()
    16
    """

    _: KW_ONLY
    delta: float = 0.05
    blocks: int | None = None

    def __post_init__(self) -> None:
        checks.fraction("delta", self.delta, one=False)
        if self.blocks is not None:
            checks.whole("blocks", self.blocks)

    def block_count(self) -> int:
        return int(self.blocks or math.log(1 / self.delta) // PSI + 1)
