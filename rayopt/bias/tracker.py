"""Measuring the bias during a run, as x moves.

A probe evaluates several levels on the same samples. The step from each level to the next is a
vector, tracked by a Kalman filter; the bias of a level is the sum of the steps up to η̄.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from rayopt import checks
from rayopt.oracle import Array, Query
from rayopt.records import Record
from rayopt.sampling.sampler import Sampler

#: The fewest independent groups from which a probe judges its own noise.
_GROUPS = 4
#: Beyond so many samples a probe grows four times more slowly with the batch.
_ENOUGH = 64
#: The share of an estimate's variance that counts as bias, so that noise cannot hide it.
_CAUTION = 0.25


@dataclass(frozen=True)
class MeasuredBias:
    """Settings for measuring h_b during a run. `bias=None` stands for `MeasuredBias()`.

    Args:
        share: The share of the work, after the pilot, that probes may take. With 0, the bias
            is measured once at the start.
        probe: A probe's work at most, as a fraction of a step's at the top of the grid.
    """

    _: KW_ONLY
    share: float = 0.05
    probe: float = 0.25

    def __post_init__(self) -> None:
        if self.share != 0:
            checks.fraction("share", self.share, one=False)
        checks.positive("probe", self.probe)


class Probe(NamedTuple):
    """Means by level, the noise of each mean, and the noise of each step between levels."""

    gradients: Array
    noise: Array
    step_noise: Array
    #: The part of one batch's noise that its blocks share, which their spread does not show.
    shared_noise: Array
    #: What turns a noise into a variance of one sample.
    samples: int


def probe(sampler: Sampler, x: Array, levels: Sequence[float], size: int) -> Probe:
    queries, count = [Query(x, eta) for eta in levels], len(levels)
    mixes = np.vstack([np.eye(count), -np.diff(np.eye(count), axis=0)])
    if sampler.oracle.independent_blocks:
        blocks = max(_GROUPS, sampler.block_count(size))
        size = max(size, blocks)
        estimate = sampler.batch(size, blocks=blocks).estimate(queries, calibration=True)
        steps = [estimate.gradient(mix) for mix in mixes[count:]]
        # Under the median, steps aggregated by themselves are less noisy than a difference.
        gradients = np.cumsum([estimate.gradient(count - 1), *steps[::-1]], axis=0)[::-1]
        noise = np.array([estimate.noise(mix) for mix in mixes])
        return Probe(gradients, noise[:count], noise[count:], np.zeros(count), size)
    size = max(size, sampler.block_count(size))
    estimates = [sampler.batch(size).estimate(queries, calibration=True) for _ in range(_GROUPS)]
    draws = np.array([[estimate.gradient(mix) for mix in mixes] for estimate in estimates])
    noise = draws.var(axis=0, ddof=1).sum(axis=1) / _GROUPS
    seen = np.nan_to_num([[e.noise(j) for j in range(count)] for e in estimates]).mean(axis=0)
    shared = np.maximum(_GROUPS * noise[:count] - seen, 0)
    return Probe(draws.mean(axis=0)[:count], noise[:count], noise[count:], shared, _GROUPS)


class Tracked(Record, prefix="bias."):
    """What the probes have shown so far."""

    #: h_b by level.
    h: Array
    #: By gap between levels: the step of the gradient, the variance of that estimate, and the
    #: variance of one sample's step.
    steps: Array
    doubt: Array
    step_variance: Array
    #: By level: the variance of one sample, and the noise that the blocks of a batch share.
    variance: Array
    shared: Array
    #: The work of the probes that reach η̄, and of those that do not.
    spent: Array
    #: The work of a probe, for one unit of its effort.
    price: float = 0.0


@dataclass(frozen=True)
class Tracker:
    levels: tuple[float, ...]
    settings: MeasuredBias

    def init(self, x: Array) -> Tracked:
        count = len(self.levels)
        return Tracked(
            h=np.zeros(count),
            steps=np.zeros((count - 1, x.size)),
            doubt=np.full(count - 1, np.inf),
            step_variance=np.zeros(count - 1),
            variance=np.zeros(count),
            shared=np.zeros(count),
            spent=np.zeros(2),
        )

    def pilot(self, sampler: Sampler, x: Array, batch_size: int) -> tuple[Tracked, Probe]:
        everything, size = slice(0, len(self.levels)), self._size(sampler, batch_size)
        return self._measure(self.init(x), sampler, x, everything, size)

    def refresh(
        self, tracked: Tracked, sampler: Sampler, x: Array, level: int, batch_size: int
    ) -> Tracked:
        """Probe if the share allows it.

        Half of the share goes to cheap, frequent probes around the current level, and half to
        probes that reach η̄, which find a bias that shows only at high levels.
        """
        share, ledger, before = self.settings.share, sampler.ledger, sampler.ledger.work
        allowance = share / (1 - share) * (before - ledger.calibration) / 2
        if not share:
            return tracked
        low, size = max(level - 1, 0), self._size(sampler, batch_size)
        for account, span in enumerate([slice(low, len(self.levels)), slice(low, level + 3)]):
            price = tracked.price * self._effort(sampler, span, size)
            if tracked.spent[account] + price <= allowance:
                tracked = self._measure(tracked, sampler, x, span, size)[0]
                work = ledger.work - before
                return tracked.but(spent=tracked.spent + work * np.eye(2)[account])
        return tracked

    def along(self, tracked: Tracked, directions: Array) -> Array:
        """Each level's bias along one direction, or along a direction of its own."""
        steps = tracked.steps
        with np.errstate(over="ignore", invalid="ignore"):
            units = directions / np.linalg.norm(directions, axis=-1, keepdims=True)
            if units.ndim == 1:
                parts = np.cumsum((steps @ units)[::-1])[::-1]
            else:
                parts = (np.cumsum(steps[::-1], axis=0)[::-1] * units[:-1]).sum(axis=1)
        return np.append(np.where(np.isfinite(parts), parts, 0), 0)

    def coupling(self, tracked: Tracked) -> Array:
        """q at each level: the variance of the step to the next level, for one unit of η."""
        return falling(np.append(tracked.step_variance / np.diff(self.levels) ** 2, 0))

    def noise(self, tracked: Tracked, level: int, spread: float, batch_size: int) -> float:
        """The noise of a batch, given what the spread of its blocks showed (NaN for one block)."""
        shared = tracked.shared[level]
        if math.isnan(spread):
            spread = max(tracked.variance[level] - shared, 0) / batch_size
        return float(shared + spread)

    def _size(self, sampler: Sampler, batch_size: int) -> int:
        most = self.settings.probe * batch_size
        size = min(most, max(most / 4, _ENOUGH))
        return math.ceil(
            size if sampler.oracle.nested else size * self.levels[-1] / sum(self.levels)
        )

    def _effort(self, sampler: Sampler, span: slice, size: int) -> float:
        """A figure that the work of a probe of `size` samples is about proportional to."""
        size = max(size, _GROUPS, sampler.block_count(size))
        return size * (max if sampler.oracle.nested else sum)(self.levels[span])

    def _measure(
        self, tracked: Tracked, sampler: Sampler, x: Array, span: slice, size: int
    ) -> tuple[Tracked, Probe]:
        before = sampler.ledger.work
        found = probe(sampler, x, self.levels[span], size)
        price = (sampler.ledger.work - before) / self._effort(sampler, span, size)

        def put(array: Array, values: Array) -> Array:
            array = array.copy()
            array[span.start : span.start + len(values)] = values
            return array

        gaps = slice(span.start, span.start + len(found.step_noise))
        old, new = tracked.steps[gaps], -np.diff(found.gradients, axis=0)
        doubt, noise = tracked.doubt[gaps], found.step_noise
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            # Old probes fade, and at once where the new one differs by more than noise explains.
            drift = np.maximum(((new - old) ** 2).sum(axis=1) - 3 * (doubt + noise), 0)
            gain = np.nan_to_num(1 / (1 + noise / (1.25 * doubt + drift)), nan=1.0)
            tracked = tracked.but(
                steps=put(tracked.steps, old + gain[:, None] * (new - old)),
                doubt=put(tracked.doubt, gain * noise),
                step_variance=put(tracked.step_variance, noise * found.samples),
                variance=put(tracked.variance, found.noise * found.samples),
                shared=put(tracked.shared, found.shared_noise),
            )
            squares = (np.cumsum(tracked.steps[::-1], axis=0)[::-1] ** 2).sum(axis=1)
            doubts = np.cumsum(tracked.doubt[::-1])[::-1]
            squares = np.maximum(squares - doubts, _CAUTION * doubts)
        return tracked.but(h=falling(np.sqrt(np.append(squares, 0))), price=price), found


def falling(values: Array) -> Array:
    """The least non-increasing sequence that is nowhere below `values`."""
    return np.maximum.accumulate(values[::-1])[::-1]
