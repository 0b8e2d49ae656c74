"""Measuring bias, variance and coupling over a grid at one point, with error bars."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from rayopt.bias.grid import Grid, as_levels
from rayopt.bias.models import Exponential, NoBias, PowerLaw
from rayopt.core import Array, Oracle, Query, SettingsError, checks
from rayopt.sampling.blocks import Cut
from rayopt.sampling.ledger import Cost
from rayopt.sampling.machine import one_thread
from rayopt.sampling.placement import PlacementArguments
from rayopt.sampling.sampler import Sampler

#: The chance of reporting a bias where there is none.
_FALSE_ALARM = 1e-3
#: η̄ is large enough when its bias is at most this share of the gradient.
_SMALL = 0.05


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` found. Each array has an entry for each of `etas`; errors are one sigma."""

    etas: Array
    #: ‖E g(η) − ∇f‖: the distance to the top level, plus the model's bias of the top level.
    bias: Array
    bias_error: Array
    #: Whether the level differs from the top level by more than noise explains.
    detected: Array
    #: The variance of one sample.
    variance: Array
    variance_error: Array
    #: q(η): the variance of one sample's step to the next level, over the squared gap in η.
    coupling: Array
    coupling_error: Array
    #: h_b as a function, which can be passed as a solver's `bias`.
    model: PowerLaw | Exponential | NoBias
    #: ‖E g‖ at the top level, with the noise taken out.
    gradient_norm: float
    #: The recommended grid.
    grid: Grid
    warnings: tuple[str, ...]
    cost: Cost

    def q(self, eta: float) -> float:
        """The measured coupling as a non-increasing function, for Option II of AB-VSG."""
        below = max(int(np.searchsorted(self.etas, eta, side="right")) - 1, 0)
        return float(falling(self.coupling)[below])


def calibrate(
    oracle: Oracle,
    x: ArrayLike | None = None,
    *,
    etas: Iterable[float],
    batch_size: int = 1024,
    seed: int = 0,
    shards: int | str = 0,
    **placement: Unpack[PlacementArguments],
) -> Calibration:
    """Measure the oracle at x (by default `oracle.x0`), with all levels on the same samples.

    Args:
        etas: At least two levels, such as a `Grid`.
        batch_size: The samples at each level.
        seed, shards, placement: As for `Sampler`.

    Returns:
        The bias, the variance and the coupling by level, a model of the bias, and a grid.

    >>> from rayopt import FunctionOracle
    >>> oracle = FunctionOracle(lambda x, eta, size, rng: x + 2 / eta, [9.0])
    >>> print(calibrate(oracle, etas=[1, 2, 4, 8, 16], batch_size=32).model)
    power law, 2 * eta^-1
    """
    levels = as_levels("etas", etas)
    if len(levels) < 2:
        raise SettingsError("etas needs at least two levels, since bias shows between levels")
    batch_size = checks.whole("batch_size", batch_size, least=8)
    with Sampler(oracle, shards=shards, seed=seed, **placement) as sampler, one_thread():
        x = checks.vector("x", oracle.x0 if x is None else x, size=oracle.x0.size)
        # Where blocks share their η samples, only a new draw brings new ones.
        most = min(
            32 if oracle.independent_blocks else 256, max(8, 2**25 // (len(levels) * x.size))
        )
        groups, draws = Cut(batch_size, min(batch_size, most)), []
        for group in groups:
            sampler.progress = group.number / len(groups)
            estimate = sampler.batch(group.size).estimate(
                [Query(x, eta) for eta in levels], calibration=True
            )
            draws.append([estimate.gradient(j) for j in range(len(levels))])
        samples = batch_size / len(groups) if oracle.independent_blocks else 1
        found = _analyse(levels, np.array(draws).swapaxes(0, 1), samples, sampler.cost)
    for text in found.warnings:
        warnings.warn(text, stacklevel=2)
    return found


def _analyse(levels: tuple[float, ...], draws: Array, samples: float, cost: Cost) -> Calibration:
    """`draws` has shape (levels, groups, d), and each group is a mean of `samples` samples."""
    etas = np.array(levels, dtype=float)
    distance, error, chance = np.array([_norm_of_mean(level - draws[-1]) for level in draws]).T
    rounding = 1e-12 * np.linalg.norm(draws[-1].mean(axis=0))
    detected = (chance < _FALSE_ALARM / len(levels)) & (distance > rounding)
    variance, variance_error = samples * np.array([_variance(level) for level in draws]).T
    steps = samples * np.array([_variance(step) for step in np.diff(draws, axis=0)]).T
    coupling, coupling_error = np.pad(steps / np.diff(etas) ** 2, [(0, 0), (0, 1)], mode="edge")
    gradient_norm, gradient_error, _ = _norm_of_mean(draws[-1])
    model: PowerLaw | Exponential | NoBias = NoBias()
    bias, notes, low, top = np.zeros(len(levels)), [], levels[0], levels[-1]
    if detected.any():
        model, tail_error = _fit(etas, distance, error)
        bias, error = distance + model(top), np.hypot(error, tail_error)
        scale = max(gradient_norm, gradient_error, 1e-3 * bias[0])
        needed = min(model.inverse(_SMALL * scale), 1e6 * top)
        if detected.sum() < 3:
            notes.append(
                "fewer than three levels show a bias, so the model is a guess; "
                "add low levels or raise batch_size"
            )
        if needed > top:
            notes.append(
                f"the top level is too small: at eta={top} the bias is about {model(top):.3g} "
                f"and the gradient {gradient_norm:.3g}; go up to about {needed:.3g}"
            )
        top = max(needed, low)
        low = min(max(model.inverse(2 * scale), low), top)
    else:
        top = low
    whole = all(isinstance(level, int) for level in levels)
    grid = Grid(math.ceil(low), math.ceil(top)) if whole else Grid(float(low), float(top))
    return Calibration(
        np.array(levels), bias, error, detected, variance, variance_error, coupling,
        coupling_error, model, gradient_norm, grid, tuple(notes), cost,
    )  # fmt: skip


def _norm_of_mean(groups: Array) -> tuple[float, float, float]:
    """‖E group‖ with the noise taken out, its error, and the chance of so much from noise alone."""
    from scipy.special import fdtrc

    count, mean = len(groups), groups.mean(axis=0)
    centred = groups - mean
    gram = centred @ centred.T / (count * (count - 1))
    noise, square = float(np.trace(gram)), float(mean @ mean)
    if noise == 0:
        return math.sqrt(square), 0.0, 0.0 if square else 1.0
    # The effective dimension (tr C)² / tr C², with Bai and Saranadasa's correction for few groups.
    excess = float(((gram / noise) ** 2).sum()) - 1 / (count - 1)
    freedom = 1 / min(max(excess * (count - 1) / (count - 2), 1 / mean.size, count**-2.0), 1)
    norm = math.sqrt(max(square - noise, 0))
    along = float((centred @ mean).var(ddof=1)) / count * (norm**2 / square if square else 0)
    spread = math.sqrt(4 * along + 2 * noise**2 / freedom)
    chance = float(fdtrc(freedom, freedom * (count - 1), square / noise))
    return norm, math.sqrt(norm**2 + spread) - norm, chance


def _variance(groups: Array) -> tuple[float, float]:
    count = len(groups)
    squares = ((groups - groups.mean(axis=0)) ** 2).sum(axis=1) * count / (count - 1)
    return float(squares.mean()), float(squares.std(ddof=1)) / math.sqrt(count)


def _fit(etas: Array, distance: Array, error: Array) -> tuple[PowerLaw | Exponential, float]:
    """The better model of h_b(η) − h_b(η̄), and the error of its h_b(η̄)."""
    from scipy.optimize import minimize_scalar

    # No real bias is exactly of either family, so no level is trusted beyond 2%.
    weights = 1 / np.sqrt(error**2 + (0.02 * distance) ** 2 + (1e-10 * distance.max()) ** 2)[:-1]

    def attempt(
        family: type[PowerLaw | Exponential], log_rate: float
    ) -> tuple[float, PowerLaw | Exponential]:
        curve = family(1.0, math.exp(log_rate))(etas / etas[0])
        shape, target = (curve[:-1] - curve[-1]) * weights, distance[:-1] * weights
        scale, rate = float(shape @ target / (shape @ shape)), math.exp(log_rate)
        misfit = float(((scale * shape - target) ** 2).sum())
        if family is PowerLaw:
            return misfit, PowerLaw(scale * float(etas[0]) ** rate, rate)
        return misfit, Exponential(scale, rate / float(etas[0]))

    fits = []
    slowest = 0.1 * etas[0] / etas[-1]
    for family, least, most in ((PowerLaw, 0.1, 6.0), (Exponential, slowest, 20)):
        trials = np.linspace(math.log(least), math.log(most), 200)
        coarse = [attempt(family, trial) for trial in trials]
        best = int(np.argmin([misfit for misfit, _ in coarse]))
        bounds = trials[max(best - 1, 0)], trials[min(best + 1, len(trials) - 1)]
        refined = minimize_scalar(lambda r, f=family: attempt(f, r)[0], bounds=bounds)
        fits += [*coarse, attempt(family, refined.x)]
    misfit, model = min(fits, key=lambda fit: fit[0])
    tails = [other(etas[-1]) for other_misfit, other in fits if other_misfit <= misfit + 1]
    return model, float(np.ptp(tails)) / 2


#: The fewest independent groups from which a variance is taken.
_GROUPS = 4


def measure_coupling(sampler: Sampler, x: Array, levels: Sequence[float], batch_size: int) -> Array:
    """The variance of one sample's step to the next level, for one unit of η."""
    queries, mixes = [Query(x, eta) for eta in levels], np.diff(np.eye(len(levels)), axis=0)
    size = math.ceil(batch_size / 4 * (1 if sampler.oracle.nested else levels[-1] / sum(levels)))
    blocks = max(_GROUPS, sampler.block_count(size))
    size = max(size, blocks)
    if sampler.oracle.independent_blocks:
        estimate = sampler.batch(size, blocks=blocks).estimate(queries, calibration=True)
        variances = size * np.array([estimate.noise(mix) for mix in mixes])
    else:
        found = [sampler.batch(size).estimate(queries, calibration=True) for _ in range(_GROUPS)]
        draws = np.array([[estimate.gradient(mix) for mix in mixes] for estimate in found])
        variances = draws.var(axis=0, ddof=1).sum(axis=1)
    return falling(np.append(variances / np.diff(levels) ** 2, 0))


def falling(values: Array) -> Array:
    """The least non-increasing sequence that is nowhere below `values`."""
    return np.maximum.accumulate(values[::-1])[::-1]
