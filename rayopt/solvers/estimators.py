"""Gradient estimators: plain, recursive momentum, and multilevel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from rayopt.oracle import Array, Query
from rayopt.records import Record
from rayopt.sampling.aggregate import Estimate
from rayopt.sampling.ledger import exact
from rayopt.sampling.sampler import Batch, Sampler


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


def plain(batch: Batch, x: Array, eta: float, *, extendable: bool = False) -> Sample:
    estimate = batch.estimate([Query(x, eta)], extendable=extendable)
    return Sample(estimate.gradient(), eta, batch.size, estimate.noise(), estimate)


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


def momentum(
    last: Momentum, batch: Batch, x: Array, eta: float, beta: float, *, noise: float = math.nan
) -> Sample:
    """g ← ∇f_B(x, η) + (1 − β)(g − ∇f_B(previous x, previous η)), with both points in one request.

    `noise` is that of a plain batch, for when the spread of the blocks cannot tell it.
    """
    keep = 1 - beta
    estimate = batch.estimate([Query(x, eta), Query(last.x, last.eta)])
    with np.errstate(over="ignore", invalid="ignore"):
        gradient = estimate.gradient([1, -keep]) + keep * last.g
    added = float(np.fmax(estimate.noise([1, -keep]), beta**2 * noise))
    carried = keep**2 * float(np.nan_to_num(last.noise))
    return Sample(gradient, eta, batch.size, added + carried, estimate)


def multilevel(
    sampler: Sampler, x: Array, levels: Sequence[float], chances: Array, counts: Array
) -> Sample:
    """The mean of g(η₀) + (g(η_J) − g(η_{J−1})) / P(J), where `counts[J − 1]` samples drew J."""
    size, parts = int(counts.sum()), []
    for level in (np.flatnonzero(counts) + 1).tolist():
        count, boost = int(counts[level - 1]), 1 / chances[level - 1]
        mix = {level: boost, level - 1: -boost}
        mix[0] = mix.get(0, 0) + 1
        batch = sampler.batch(count, blocks=min(count, sampler.block_count(count)))
        estimate = batch.estimate([Query(x, levels[j]) for j in mix])
        weights = list(mix.values())
        parts.append(
            Sample(
                estimate.gradient(weights), levels[level], count, estimate.noise(weights), estimate
            )
        )
    return replace(
        parts[0],
        gradient=np.sum([part.batch_size / size * part.gradient for part in parts], axis=0),
        eta=Fraction(sum(exact(part.eta) * part.batch_size for part in parts), size),
        batch_size=size,
        noise=float(np.nansum([(part.batch_size / size) ** 2 * part.noise for part in parts])),
    )
