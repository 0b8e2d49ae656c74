"""Our rule for η, where h_b has to be measured.

A level will do while it passes the paper's test against the part of the gradient that persists
from step to step, or while its bias is below the noise that is left in the mean of those steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rayopt.bias.estimator import Gauge, MeasuredBias, Reading
from rayopt.core.oracle import Array
from rayopt.core.records import Record
from rayopt.sampling.aggregate import Estimate
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.eta.probing import Account, Prober
from rayopt.solvers.eta.rules import Condition, Known, Rule, tabulate
from rayopt.solvers.parts.estimators import Plain, Sample
from rayopt.solvers.parts.state import State

Bias = Callable[[Any], float] | MeasuredBias | None
#: h_b² is weighed against so many times the noise of the mean, for a bias that falls as 1/η.
_BALANCE = 0.5
#: The least power of η that a higher level is taken to cost.
_CHEAPEST = 0.1
#: The share that counts of a bias that does not lie along the step.
_ASIDE = 0.75
#: The share of the samples that still count after η doubles.
_KEPT = 0.5
#: The room in h_b² that a lower level must leave, and that ends the doubt about this one.
_ROOM, _DOUBT = 4.0, 1.5
#: In descending: how far s² must stand above the noise to count, and the fewest samples foreseen.
_CLEAR, _FORESEEN = 100, 200
#: The least weight of a new step in the persistent gradient.
_MEMORY = 0.1


class Evidence(Record, prefix="evidence."):
    """Running means over the steps."""

    #: The gradient mapping, the noise in that mean, and the last step's own mapping.
    mean: Array
    last: Array
    blur: float = 0.0
    #: One sample's variance: as the blocks show it, and as the change from step to step does.
    variance: float = 0.0
    jitter: float = 0.0
    #: The samples that count toward the mean at this level, and the steps so far.
    samples: float = 0.0
    steps: int = 0
    #: s² of what persists, with the noise taken out.
    signal: float = 0.0

    @property
    def error(self) -> float:
        """The noise that is left in the mean of all the samples that count."""
        return self.variance / self.samples if self.samples else math.inf

    @np.errstate(over="ignore", invalid="ignore")
    def including(self, mapping: Array, spread: float, size: int, whole: bool) -> "Evidence":
        square, jitter = float(mapping @ mapping), self.jitter
        if not math.isfinite(square):
            return self
        if not whole:
            change = size * float(np.sum((mapping - self.last) ** 2)) / 2
            jitter += max(1 / max(self.steps, 1), 0.3) * (change - jitter)
        seen = float(np.fmax(size * spread, jitter))
        variance = self.variance + max(1 / (self.steps + 1), 0.2) * (seen - self.variance)
        noise = variance / size
        # What stands clear of the noise needs no averaging.
        clear = 1 - 6 * noise / square if square else 0.0
        rate = max(2 / (self.steps + 2), _MEMORY, clear)
        mean = self.mean + rate * (mapping - self.mean)
        blur = (1 - rate) ** 2 * self.blur + rate**2 * noise
        signal = min(max(float(mean @ mean) - blur, 0), square + 2 * noise)
        return Evidence(
            mean, mapping, blur, variance, jitter, self.samples + size, self.steps + 1, signal
        )


class Tracked(Record):
    #: The position in the grid of the next step's η.
    level: int
    reading: Reading
    account: Account
    evidence: Evidence
    #: Whether noise in the probes leaves it open if the level will do.
    unsure: bool = False


def make_rule(levels: tuple[float, ...], bias: Bias, q: Any = None) -> Rule:
    coupling = None if q is None else tabulate("q", q, levels)
    if not isinstance(bias, MeasuredBias | None):
        return Known(levels, tabulate("bias", bias, levels), coupling)
    if len(levels) == 1:  # there is nothing to choose, so nothing to measure
        return Known(levels, np.zeros(1), np.zeros(1))
    return Measured(levels, bias, coupling)


@dataclass(frozen=True, eq=False)
class Measured(Rule):
    levels: tuple[float, ...]
    limit: MeasuredBias | None = None
    coupling: Array | None = None

    @cached_property
    def gauge(self) -> Gauge:
        return Gauge(self.levels)

    @cached_property
    def _prober(self) -> Prober:
        return Prober(self.gauge, self.limit)

    def init(self, x: Array) -> Tracked:
        # Too low a start can lead x onto a plateau, and too high a one is dear.
        level = self.gauge.middle
        zeros = np.zeros_like(x)
        return Tracked(level, self.gauge.init(x), self._prober.init(), Evidence(zeros, zeros))

    def search(
        self, state: State, sampler: Sampler, size: int, condition: Condition, *, descend: bool
    ) -> tuple[Tracked, Sample]:
        return self.follow(state, sampler, size, condition, Plain(), descend=descend, again=True)

    def follow(
        self,
        state: State,
        sampler: Sampler,
        size: int,
        condition: Condition,
        estimator: Plain,
        *,
        descend: bool,
        again: bool = False,
        blocks: int | None = None,
    ) -> tuple[Tracked, Sample]:
        """With `again`, and in the first step, a level that plainly fails is not taken."""
        tracked, batch, tried = state.rule, sampler.batch(size, blocks=blocks), set[int]()
        while True:
            tried.add(level := tracked.level)
            eta, before = self.levels[level], tracked.evidence
            tracked, estimate = self._ask(
                tracked, state, sampler, batch, estimator.queries(state.x, eta)
            )
            sample = estimator.sample(estimate, eta, size)
            tracked = self._weigh(tracked, state, sampler, sample, condition)
            noise, bias = tracked.evidence.variance / size, tracked.reading.h[level]
            probed = tracked.account.last == state.k
            wanted = self._wanted(tracked, condition, sample, probed and (descend or not state.k))
            plain = wanted > level and (bias * bias > 4 * noise or not sample.gradient.any())
            plain |= not state.k and wanted < level
            if not plain or wanted in tried or not (again or not state.k):
                break
            tracked = tracked.but(level=wanted, evidence=before)
        beyond = self.gauge.beyond(tracked.reading)
        noise = (
            sample.noise if tracked.evidence.jitter == 0 else float(np.fmax(sample.noise, noise))
        )
        sample = replace(sample, noise=noise, bias=float(bias), beyond=beyond)
        return self._moved(tracked, condition, wanted if descend else max(wanted, level)), sample

    def _ask(
        self, tracked: Tracked, state: State, sampler: Sampler, batch: Any, queries: Any
    ) -> tuple[Tracked, Estimate]:
        prober, account = self._prober, tracked.account
        reading = tracked.reading
        if reading.centre != tracked.level:
            reading = self.gauge.moved(reading, tracked.level)
        probed = (
            prober.plan(account, reading, sampler, batch.size, state.k, tracked.unsure)
            if self.gauge.top
            else ()
        )
        account, reading, estimate = prober.ask(
            account, reading, sampler, batch, queries, state.k, probed
        )
        return tracked.but(account=account, reading=reading), estimate

    def _weigh(
        self, tracked: Tracked, state: State, sampler: Sampler, sample: Sample, condition: Condition
    ) -> Tracked:
        assert sample.estimate is not None
        spread, size = sample.estimate.noise(), sample.batch_size
        whole = sampler.oracle.independent_blocks and not math.isnan(spread)
        with np.errstate(over="ignore", invalid="ignore"):
            mapping = condition.mapping(sample.gradient)
            square = float(mapping @ mapping)
        evidence = tracked.evidence.including(mapping, spread, size, whole)
        reading, variance = tracked.reading, tracked.reading.variance.copy()
        variance[tracked.level] = evidence.variance
        # A run is about to end on this level's word, or a hidden bias may have been left behind.
        insist = square <= sampler.tolerance**2 and reading.h[tracked.level] <= sampler.tolerance
        insist |= bool(reading.hidden) and tracked.reading.centre != state.rule.reading.centre
        account, reading = self._prober.look_far(
            tracked.account,
            reading.but(variance=variance),
            sampler,
            state.x,
            size,
            evidence.signal + evidence.error,
            insist=insist and square > 0,
        )
        return tracked.but(reading=reading, account=account, evidence=evidence)

    @np.errstate(over="ignore", invalid="ignore")
    def _passes(self, tracked: Tracked, condition: Condition, span: float, room: float) -> Array:
        """Which levels will do, if the gaps have this size."""
        if not self.gauge.top:
            return np.ones(1, dtype=bool)
        reading, evidence = tracked.reading, tracked.evidence
        bias = self.gauge.bias(reading, span) * math.sqrt(room)
        along = self._along(tracked)
        if condition.scale_free and along < 0:  # that part only shortens the gradient
            bias = bias * math.sqrt(max(1 - along * along, 0))
        # Only the part along the step can spoil descent, so that counts in full. The rest mostly
        # shortens the step or lies in stiff directions, and counts less.
        harm = bias * max(along, _ASIDE)
        # A higher level is as dear as its work grows faster than its noise falls.
        dear = self._prober.steepness(tracked.account) - self.gauge.calming(reading)
        allowed = _BALANCE * evidence.error * min(max(dear, _CHEAPEST), 3) / reading.rate
        passes = (condition.needs(harm, 0) <= evidence.signal) | (bias * bias <= allowed)
        if condition.tau is not None:
            etas = np.array(self.levels) / self.levels[reading.centre]
            coupling = reading.q / etas**2 if self.coupling is None else self.coupling
            passes &= room * coupling <= condition.tau * (evidence.signal + evidence.error)
        passes[-1] = True
        return passes

    def _along(self, tracked: Tracked) -> float:
        """The cosine between the bias and the persistent gradient, or 1 where it is unknown."""
        toward, mean = tracked.reading.gaps[0], tracked.evidence.mean
        norms = math.sqrt(float(toward @ toward) * float(mean @ mean))
        if tracked.reading.hidden or not 0 < norms < math.inf:
            return 1.0
        return float(toward @ mean) / norms

    def _wanted(self, tracked: Tracked, condition: Condition, sample: Sample, descend: bool) -> int:
        level, reading, gauge = tracked.level, tracked.reading, self.gauge
        if not sample.gradient.any():  # a level too low to meet anything shows no bias either
            return gauge.above(level)
        passes = self._passes(tracked, condition, reading.span, 1)
        if not passes[level]:
            # Not far at once: a vanishing biased gradient says nothing of how high to go.
            return min(level + int(passes[level:].argmax()), gauge.above(level))
        if descend and level and reading.probes:
            # Under noise a low level can do more harm than its bias shows, by flattening f. And
            # with no direction to go by, all of the bias counts.
            evidence = tracked.evidence
            noise = evidence.variance / sample.batch_size
            signal = evidence.signal if evidence.signal > _CLEAR * noise else 0.0
            careful = evidence.but(
                signal=signal, samples=max(evidence.samples, _FORESEEN), mean=0 * evidence.mean
            )
            passes = self._passes(tracked.but(evidence=careful), condition, reading.ceiling, _ROOM)
            # Only a level that was probed, since the model knows nothing of jumps.
            if passes[gauge.below(level)]:
                return gauge.below(level)
        return level

    def _moved(self, tracked: Tracked, condition: Condition, level: int) -> Tracked:
        reading, evidence = tracked.reading, tracked.evidence
        unsure = not self._passes(tracked, condition, reading.ceiling, _DOUBT)[level]
        if level > tracked.level:
            doublings = math.log2(self.levels[level] / self.levels[tracked.level])
            tracked = tracked.but(
                evidence=evidence.but(samples=evidence.samples * _KEPT**doublings)
            )
        return tracked.but(level=level, unsure=unsure and reading.span < 0.9 * reading.ceiling)
