"""Our rule for η, where h_b has to be measured.

A level will do while it passes the paper's test against the part of the gradient that persists
from step to step, or while its bias is below the noise that is left in the mean of those steps.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rayopt.bias.estimator import BiasConfig, BiasEstimator, BiasState, MeasuredBias
from rayopt.bias.models import BiasFunction
from rayopt.core import Array, Query, Record
from rayopt.sampling.aggregate import Estimate
from rayopt.sampling.batch import Batch
from rayopt.solvers.eta.probing import ProbeBudget, Prober
from rayopt.solvers.eta.rules import Condition, Known, Rule, Search, tabulate
from rayopt.solvers.parts.estimators import Plain, Sample

Bias = BiasFunction | MeasuredBias | None


class GradientMoments(Record, prefix="evidence.", stored_as={"mean_variance": "blur"}):
    """Running means over the steps."""

    #: The gradient mapping, the noise in that mean, and the last step's own mapping.
    mean: Array
    last: Array
    mean_variance: float = 0.0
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
    def including(
        self, mapping: Array, spread: float, size: int, whole: bool, config: BiasConfig
    ) -> "GradientMoments":
        square, jitter = float(mapping @ mapping), self.jitter
        if not math.isfinite(square):
            return self
        if not whole:
            change = size * float(np.sum((mapping - self.last) ** 2)) / 2
            jitter += max(1 / max(self.steps, 1), config.jitter_rate) * (change - jitter)
        seen = float(np.fmax(size * spread, jitter))
        weight = max(1 / (self.steps + 1), config.variance_rate)
        variance = self.variance + weight * (seen - self.variance)
        noise = variance / size
        # What stands clear of the noise needs no averaging.
        clear = 1 - config.clear_of_noise * noise / square if square else 0.0
        rate = max(2 / (self.steps + 2), config.mean_rate, clear)
        mean = self.mean + rate * (mapping - self.mean)
        mean_variance = (1 - rate) ** 2 * self.mean_variance + rate**2 * noise
        signal = min(max(float(mean @ mean) - mean_variance, 0), square + 2 * noise)
        counts = self.samples + size, self.steps + 1
        return GradientMoments(mean, mapping, mean_variance, variance, jitter, *counts, signal)


class MeasuredState(Record):
    #: The position in the grid of the next step's η.
    level: int
    bias: BiasState
    budget: ProbeBudget
    moments: GradientMoments
    #: Whether noise in the probes leaves it open if the level will do.
    unsure: bool = False


@dataclass(frozen=True, eq=False)
class Measured(Rule[MeasuredState]):
    levels: tuple[float, ...]
    config: BiasConfig
    limit: MeasuredBias | None = None
    coupling: Array | None = None

    @cached_property
    def _bias(self) -> BiasEstimator:
        return BiasEstimator(self.levels, self.config)

    @cached_property
    def _prober(self) -> Prober:
        return Prober(self._bias, self.limit)

    def init(self, x: Array) -> MeasuredState:
        # Too low a start can lead x onto a plateau, and too high a one is dear.
        level = self._bias.middle
        zeros = np.zeros_like(x)
        return MeasuredState(
            level, self._bias.init(x), self._prober.init(), GradientMoments(zeros, zeros)
        )

    def price(self, state: MeasuredState) -> float:
        """The work of one sample at the next step's level."""
        return self._prober.price(state.budget, state.level)

    def search(self, state: MeasuredState, step: Search) -> tuple[MeasuredState, Sample]:
        return self.follow(state, step, Plain(), again=True)

    def follow(
        self, state: MeasuredState, step: Search, estimator: Plain, again: bool = False
    ) -> tuple[MeasuredState, Sample]:
        """With `again`, and in the first step, a level that plainly fails is not taken."""
        x, k, _, size, condition, descend, *_ = step
        centre, batch, tried = state.bias.centre, step.batch(size, step.blocks), set[int]()
        while True:
            tried.add(level := state.level)
            eta, before = self.levels[level], state.moments
            state, estimate = self._ask(state, step, batch, estimator.queries(x, eta))
            sample = estimator.sample(estimate, eta, size)
            state = self._weigh(state, step, sample, centre)
            noise, h = state.moments.variance / size, state.bias.h[level]
            probed = state.budget.last == k or state.bias.exploding > 0
            wanted = self._wanted(state, condition, sample, probed and (descend or not k))
            plain = wanted > level and (h * h > 4 * noise or not sample.gradient.any())
            plain |= not k and wanted < level
            if not plain or wanted in tried or not (again or not k):
                break
            state = state.replace(level=wanted, moments=before)
        beyond = self._bias.beyond(state.bias)
        noise = sample.noise if state.moments.jitter == 0 else float(np.fmax(sample.noise, noise))
        sample = replace(sample, noise=noise, bias=float(h), beyond=beyond)
        return self._moved(state, condition, wanted if descend else max(wanted, level)), sample

    def _ask(
        self, state: MeasuredState, step: Search, batch: Batch, queries: list[Query]
    ) -> tuple[MeasuredState, Estimate]:
        prober, budget, bias = self._prober, state.budget, state.bias
        if bias.centre != state.level:
            bias = self._bias.moved(bias, state.level)
        probed: tuple[int, ...] = ()
        if self._bias.top:
            probed = prober.plan(budget, bias, step, state.unsure)
        budget, bias, estimate = prober.ask(budget, bias, batch, queries, step, probed)
        return state.replace(budget=budget, bias=bias), estimate

    def _weigh(
        self, state: MeasuredState, step: Search, sample: Sample, centre: int
    ) -> MeasuredState:
        """Take in a step's sample. `centre` is the level that the gaps were for before it."""
        assert sample.estimate is not None
        spread, size, sampler = sample.estimate.noise(), sample.batch_size, step.sampler
        whole = sampler.oracle.independent_blocks and not math.isnan(spread)
        with np.errstate(over="ignore", invalid="ignore"):
            mapping = step.condition.mapping(sample.gradient)
            square = float(mapping @ mapping)
        moments = state.moments.including(mapping, spread, size, whole, self.config)
        bias, variance = state.bias, state.bias.variance.copy()
        variance[state.level] = moments.variance
        # A run is about to end on this level's word, or a hidden bias may have been left behind.
        norms = (math.sqrt(square), mapping), (bias.h[state.level], bias.gaps[0])
        insist = bool(sampler.tolerance) and all(
            norm * step.condition.unit(like) <= sampler.tolerance for norm, like in norms
        )
        insist |= bool(bias.hidden) and state.bias.centre != centre
        bias = bias.replace(exploding=bias.exploding * (step.k < bias.exploding))
        bias, signal = bias.replace(variance=variance), moments.signal + moments.error
        budget, bias = self._prober.look_far(
            state.budget, bias, step, signal, insist=insist and square > 0
        )
        return state.replace(bias=bias, budget=budget, moments=moments)

    @np.errstate(over="ignore", invalid="ignore")
    def _passes(
        self, state: MeasuredState, condition: Condition, span: float, margin: float
    ) -> Array:
        """Which levels will do, if the gaps have this size."""
        if not self._bias.top:
            return np.ones(1, dtype=bool)
        bias, moments = state.bias, state.moments
        h = self._bias.bias(bias, span) * math.sqrt(margin)
        along = self._along(state)
        if condition.scale_free and along < 0:  # that part only shortens the gradient
            h = h * math.sqrt(max(1 - along * along, 0))
        # Only the part along the step can spoil descent, so that counts in full. The rest mostly
        # shortens the step or lies in stiff directions, and counts less.
        harm = h * max(along, self.config.orthogonal_weight)
        # A higher level is as costly as its work grows faster than its noise falls.
        cost_rate = self._prober.steepness(state.budget) - self._bias.variance_rate(bias)
        cost_rate = min(max(cost_rate, self.config.cost_rates[0]), self.config.cost_rates[1])
        allowed = self.config.bias_to_noise * moments.error * cost_rate / bias.rate
        allowed = max(allowed, condition.allowance)
        # Noise that explodes with η counts against a level, as its cost does.
        etas = np.array(self.levels) / self.levels[bias.centre]
        added = np.where(etas < 1, 1 - etas**bias.growth, 2**bias.growth - 1)
        added *= self.config.added_noise * moments.variance / condition.batch_size
        added *= (bias.exploding > 0) & (np.array(self.levels) >= bias.calm)
        passes = (condition.needs(harm, 0) <= moments.signal) | (h * h <= allowed + added)
        if condition.tau is not None:
            coupling = bias.q / etas**2 if self.coupling is None else self.coupling
            passes &= margin * coupling <= condition.tau * (moments.signal + moments.error)
        passes[-1] = True
        return passes

    def _along(self, state: MeasuredState) -> float:
        """The cosine between the bias and the persistent gradient, or 1 where it is unknown."""
        toward, mean = state.bias.gaps[0], state.moments.mean
        norms = math.sqrt(float(toward @ toward) * float(mean @ mean))
        if state.bias.hidden or not 0 < norms < math.inf:
            return 1.0
        return float(toward @ mean) / norms

    def _wanted(
        self, state: MeasuredState, condition: Condition, sample: Sample, descend: bool
    ) -> int:
        level, bias, config = state.level, state.bias, self.config
        if not sample.gradient.any():  # a level too low to meet anything shows no bias either
            return self._bias.above(level)
        passes = self._passes(state, condition, bias.span, 1)
        if not passes[level]:
            # Not far at once: a vanishing biased gradient says nothing of how high to go.
            return min(level + int(passes[level:].argmax()), self._bias.above(level))
        # Far below an explosion its noise hides the bias, and f may be flat there.
        descend &= not bias.exploding or self.levels[self._bias.below(level)] >= bias.calm
        if descend and level and bias.probes:
            # Under noise a low level can do more harm than its bias shows, by flattening f. And
            # with no direction to go by, all of the bias counts.
            moments = state.moments
            noise = moments.variance / sample.batch_size
            signal = moments.signal if moments.signal > config.descent_signal * noise else 0.0
            samples = max(moments.samples, config.descent_samples) / config.descent_noise
            careful = moments.replace(signal=signal, samples=samples, mean=0 * moments.mean)
            state, condition = state.replace(moments=careful), replace(condition, allowance=0.0)
            if not config.descent_weighs_noise:
                state = state.replace(bias=bias.replace(lowest=0.0))
            passes = self._passes(state, condition, bias.ceiling, config.descent_margin)
            # Only a level that was probed, since the model knows nothing of jumps.
            if passes[self._bias.below(level)]:
                return self._bias.below(level)
        return level

    def _moved(self, state: MeasuredState, condition: Condition, level: int) -> MeasuredState:
        bias, moments = state.bias, state.moments
        unsure = not self._passes(state, condition, bias.ceiling, self.config.sure_margin)[level]
        if level > state.level:
            doublings = math.log2(self.levels[level] / self.levels[state.level])
            moments = moments.replace(samples=moments.samples * self.config.samples_kept**doublings)
        unsure = unsure and bias.span < self.config.settled_share * bias.ceiling
        if bias.exploding:
            factor = (self.levels[level] / self.levels[state.level]) ** bias.growth
            unsure, moments = True, moments.replace(variance=min(factor, 1) * moments.variance)
        return state.replace(level=level, moments=moments, unsure=unsure)


def make_rule(
    levels: tuple[float, ...], bias: Bias, q: BiasFunction | None, config: BiasConfig
) -> Known | Measured:
    coupling = None if q is None else tabulate("q", q, levels)
    if not isinstance(bias, MeasuredBias | None):
        return Known(levels, tabulate("bias", bias, levels), coupling)
    if len(levels) == 1:  # there is nothing to choose, so nothing to measure
        return Known(levels, np.zeros(1), np.zeros(1))
    return Measured(levels, config, bias, coupling)
