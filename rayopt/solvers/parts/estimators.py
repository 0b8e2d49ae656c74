"""Gradient estimators: plain, recursive momentum, and multilevel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from rayopt.core import Array, Query, Record
from rayopt.sampling.aggregate import Estimate
from rayopt.sampling.batch import Batch
from rayopt.sampling.ledger import exact
from rayopt.sampling.sampler import Sampler


@dataclass(frozen=True)
class Sample:
    """The gradient estimate of one step."""

    gradient: Array
    eta: float | Fraction
    batch_size: int
    #: E‖gradient − its expectation‖², or NaN where it is unknown.
    noise: float
    #: The request behind it, for the oracle's statistics. None where the solver made it itself.
    estimate: Estimate | None
    #: h_b(η), where the solver knows or measures it.
    bias: float = math.nan
    #: Where the bias is measured: an estimate of what is left of it at the top of the grid.
    beyond: float = math.nan


class Plain:
    """The batch's gradient as it is. A rule may add queries of its own to the request."""

    def queries(self, x: Array, eta: float) -> list[Query]:
        return [Query(x, eta)]

    def sample(self, estimate: Estimate, eta: float, size: int) -> Sample:
        return Sample(estimate.gradient(), eta, size, estimate.noise(), estimate)

    def draw(self, batch: Batch, x: Array, eta: float, *, extendable: bool = False) -> Sample:
        estimate = batch.estimate(self.queries(x, eta), extendable=extendable)
        return self.sample(estimate, eta, batch.size)


plain = Plain().draw


class Momentum(Record, prefix="momentum."):
    """The last estimate, with its noise and the query that it answered."""

    x: Array
    eta: float
    g: Array
    noise: float

    @classmethod
    def start(cls, x: Array) -> "Momentum":
        return cls(x, 0, np.zeros_like(x), 0.0)

    @classmethod
    def of(cls, x: Array, sample: Sample) -> "Momentum":
        assert not isinstance(sample.eta, Fraction)
        return cls(x, sample.eta, sample.gradient, sample.noise)


@dataclass(frozen=True)
class Recursive(Plain):
    """g ← ∇f_B(x, η) + (1 − β)(g − ∇f_B(previous x, previous η)), both points in one request."""

    last: Momentum
    beta: float

    def queries(self, x: Array, eta: float) -> list[Query]:
        return [Query(x, eta), Query(self.last.x, self.last.eta)]

    def sample(self, estimate: Estimate, eta: float, size: int) -> Sample:
        keep = 1 - self.beta
        with np.errstate(over="ignore", invalid="ignore"):
            gradient = estimate.gradient([1, -keep]) + keep * self.last.g
        carried = keep**2 * float(np.nan_to_num(self.last.noise))
        return Sample(gradient, eta, size, estimate.noise([1, -keep]) + carried, estimate)


def multilevel(
    sampler: Sampler, x: Array, levels: Sequence[float], chances: Array, counts: Array, halves: bool
) -> Sample:
    """The mean of g(η₀) + (g(η_J) − g(η_{J−1})) / P(J), where `counts[J − 1]` samples drew J."""
    size, parts = int(counts.sum()), []
    for level in (np.flatnonzero(counts) + 1).tolist():
        count, boost = int(counts[level - 1]), 1 / chances[level - 1]
        mix = {level: boost, level - 1: -boost}
        mix[0] = mix.get(0, 0) + 1
        batch = sampler.batch(count, blocks=min(count, sampler.block_count(count)))
        estimate = batch.estimate([Query(x, levels[j]) for j in mix], antithetic=halves)
        weights = list(mix.values())
        gradient, noise = estimate.gradient(weights), estimate.noise(weights)
        parts.append(Sample(gradient, levels[level], count, noise, estimate))
    return replace(
        parts[0],
        gradient=np.sum([part.batch_size / size * part.gradient for part in parts], axis=0),
        eta=Fraction(sum(exact(part.eta) * part.batch_size for part in parts), size),
        batch_size=size,
        noise=float(np.nansum([(part.batch_size / size) ** 2 * part.noise for part in parts])),
    )
