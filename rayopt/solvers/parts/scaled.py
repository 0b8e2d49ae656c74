"""The samples of one step of `Auto`, as its metric sees them."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import Array, Query
from rayopt.sampling.aggregate import Estimate, MedianOfMeans
from rayopt.sampling.batch import Batch
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.auto_config import AutoConfig
from rayopt.solvers.parts.metric import Metric
from rayopt.solvers.parts.tails import Tails


class ScaledEstimate(Estimate):
    """`groups` has the means by query and group, in the problem's units and after any clipping."""

    def __init__(self, whole: Estimate, groups: Array, median: Array | None, root: Array) -> None:
        self.queries, self.sums, self.rows = whole.queries, whole.sums, whole.rows
        self.groups, self._root = groups, root
        #: The first query's groups before clipping.
        self.raw = whole._groups()[0]
        self._means = groups.mean(axis=1) if median is None else median @ whole._groups()

    def gradient(self, weights: int | ArrayLike = 0) -> Array:
        return np.asarray(self.unscaled(weights) * self._root)

    def unscaled(self, weights: int | ArrayLike = 0) -> Array:
        return np.asarray(self._weights(weights) @ self._means)

    def _in_metric(self, weights: int | ArrayLike = 0) -> Array:
        """The groups of one query, or of a mix of queries."""
        if isinstance(weights, int):
            return np.asarray(self.groups[weights] * self._root)
        return np.asarray(np.einsum("q,qgd->gd", self._weights(weights), self.groups) * self._root)

    @np.errstate(over="ignore", invalid="ignore")
    def noise(self, weights: int | ArrayLike = 0) -> float:
        return float(variances(self._in_metric(weights)).sum())

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def _dimensions(self, weights: ArrayLike) -> float:
        """(tr Σ)² / tr Σ², from the products of different groups."""
        mixed = self._in_metric(weights)
        products, count = mixed @ mixed.T, len(mixed)
        own = np.diag(products)
        across = (np.sum(products**2) - own @ own) / (count * (count - 1))
        return float(np.clip(np.nan_to_num(own.mean() ** 2 / across), 1, count**3))


def variances(groups: Array) -> Array:
    """Of the groups' mean, by coordinate. NaN for one group."""
    offsets, count = groups - groups[0], len(groups)  # so that equal groups give exactly 0
    offsets -= offsets.mean(axis=0)
    return np.asarray(np.einsum("gd,gd->d", offsets, offsets) / (count * (count - 1) or math.nan))


def grouped(sampler: Sampler, size: int, blocks: int | None) -> Batch:
    """A batch whose answers keep their groups apart, even where the user has asked for the mean."""
    batch = sampler.batch(size, blocks=blocks)
    batch._aggregate = sampler.aggregate or MedianOfMeans()
    batch._outvotes = sampler.aggregate is not None
    return batch


class ScaledSampler:
    """The step's first answer updates the metric and the tails, which then hold for the rest."""

    def __init__(self, sampler: Sampler, metric: Metric, tails: Tails, config: AutoConfig) -> None:
        self.metric, self.tails = metric, tails
        self._sampler, self._config = sampler, config
        #: The step's own batch, which is drawn first.
        self.first: ScaledBatch | None = None
        self._updated = False

    def batch(self, size: int, *, blocks: int | None = None) -> Batch:
        batch = ScaledBatch(self, self._sampler, grouped(self._sampler, size, blocks))
        self.first = self.first or batch
        return batch

    def unit(self, gradient: Array) -> float:
        return self.metric.unit(gradient)

    def scaled(self, whole: Estimate, batch: "ScaledBatch", again: bool) -> ScaledEstimate:
        """`again` clips the groups as the batch's last answer did, so that the two stay coupled."""
        groups, robust = whole._groups(), self._sampler.aggregate is not None
        samples, tails = batch.size / groups.shape[1], self.tails
        if not again or (batch.clip is not None and len(batch.clip) != groups.shape[1]):
            scale = samples**0.5 * self._judge(groups[0])
            tails, batch.clip, median = tails.including(groups[0], scale, self._config, robust)
            batch.median = median if robust else None
        groups = groups if batch.clip is None else batch.clip @ groups
        if not (self._updated and self.metric.root.any()):
            # The first offsets were in another metric.
            self.tails = tails if self.metric.root.any() else tails.replace(square=0.0)
            self.metric = self.metric.including(groups[0], samples, self._config)
            self._updated = True
        return ScaledEstimate(whole, groups, batch.median, self.metric.root)

    def _judge(self, groups: Array) -> Array:
        """The scale in which a group may be wild. It must not have seen this batch."""
        metric = self.metric
        if metric.root.any():  # one or two gradients do not say what is usual
            # One wild gradient keeps the squares low, so for a dense coordinate its count will do.
            met = np.where(metric.seen >= metric.count, metric.count, metric.squares)
            return np.where(met > self._config.usual_gradients, metric.root, 0)
        usual = np.median(np.abs(groups), axis=0)
        return np.divide(1, usual, out=np.zeros_like(usual), where=usual > 0)


class ScaledBatch(Batch):
    def __init__(self, owner: ScaledSampler, sampler: Sampler, drawn: Batch) -> None:
        super().__init__(sampler, drawn.blocks, sampler.seed, drawn._draw)
        self._owner, self._aggregate, self._outvotes = owner, drawn._aggregate, drawn._outvotes
        #: From `Tails.including`.
        self.clip: Array | None = None
        self.median: Array | None = None

    def estimate(self, queries: Iterable[Query], **options: Any) -> ScaledEstimate:
        return self._owner.scaled(super().estimate(queries, **options), self, again=False)

    def elsewhere(self, query: Query) -> ScaledEstimate:
        """The same samples at another x."""
        return self._owner.scaled(super().estimate([query]), self, again=True)
