"""`Auto`: the solver that `minimize` takes when it is given none. It is ours."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self, cast

import numpy as np

from rayopt.bias.estimator import BiasConfig
from rayopt.bias.grid import as_levels
from rayopt.core import Array, HasGrid, Json, NonFiniteError, Oracle, Query, SettingsError
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.auto_config import AutoConfig
from rayopt.solvers.auto_report import report
from rayopt.solvers.auto_sizes import next_batch, step_sizes
from rayopt.solvers.auto_state import Answer, AutoState, Progress
from rayopt.solvers.base import Report, Solver
from rayopt.solvers.eta.measured import Measured
from rayopt.solvers.eta.rules import Condition, Search
from rayopt.solvers.parts.curvature import Curvature
from rayopt.solvers.parts.estimators import Plain, Sample
from rayopt.solvers.parts.metric import Metric
from rayopt.solvers.parts.metric_prox import Bounds, MetricProx, as_box
from rayopt.solvers.parts.regularizers import Regularizer
from rayopt.solvers.parts.scaled import ScaledEstimate, ScaledSampler
from rayopt.solvers.parts.tails import Tails

#: The blocks from which on their number is a power of 2, and the most of a batch.
_MANY, _BLOCKS = 16, 256


@dataclass(frozen=True, kw_only=True)
class Auto(Solver[AutoState]):
    """Proximal SGD that chooses its metric, step, batch and η. It answers with a mean of points.

    Args:
        eta: A `Grid`, or a rising list of levels. The default is the oracle's own.
        regularizer: r, such as `L1(weight)`.
        bounds: (low, high), each None, a number, or a number for each coordinate.

    >>> import rayopt
    >>> oracle = rayopt.FunctionOracle(lambda x, eta, *_: 50 * x + 1 / eta, [4.0], eta=[1, 10, 100])
    >>> rayopt.minimize(oracle).x.round(6)
    array([-0.0002])
    """

    eta: Iterable[float] | None = None
    regularizer: Regularizer | None = None
    bounds: Bounds | None = None
    _config: ClassVar[AutoConfig] = AutoConfig()
    _bias_config: ClassVar[BiasConfig] = BiasConfig(
        probe_spacing=2.5, unsure_share=0.15, descent_noise=2.7, descent_weighs_noise=False
    )

    def __post_init__(self) -> None:
        if self.eta is not None:
            object.__setattr__(self, "eta", as_levels("eta", self.eta))
        object.__setattr__(self, "bounds", self._prox.bounds)

    @cached_property
    def _prox(self) -> MetricProx:
        return MetricProx(self.regularizer, None if self.bounds is None else as_box(self.bounds))

    @cached_property
    def _rule(self) -> Measured:
        return Measured(tuple(self.eta or ()), self._bias_config)

    def _tuning(self) -> Json:
        return {"auto": self._config, "bias": self._bias_config}

    @property
    def levels(self) -> tuple[float, ...]:
        return self._rule.levels

    @property
    def settles(self) -> bool:
        return True

    def fitted_to(self, oracle: Oracle) -> Self:
        if self.eta is not None:
            return self
        if (levels := oracle.grid() if isinstance(oracle, HasGrid) else None) is None:
            raise SettingsError(
                "the levels of eta are not known; give the oracle eta=rayopt.Grid(low, high), or "
                "pass the solver rayopt.Auto(eta=...)"
            )
        return replace(self, eta=as_levels("eta", levels))

    def penalty(self, x: Array) -> float:
        return self._prox.penalty(x)

    def init(self, x: Array, sampler: Sampler) -> AutoState:
        for eta in self._rule.levels:
            sampler.oracle.check_eta(eta)
        x, zeros = self._prox.feasible(x), np.zeros_like(x)
        parts = self._rule.init(x), Metric.start(x.size), Tails(zeros), Curvature()
        answer = Answer(x, zeros, zeros)
        return AutoState(
            x, x, x, x, x, zeros, *parts, answer, Progress(), float(self._config.first_batch)
        )

    def step(self, state: AutoState, sampler: Sampler) -> tuple[AutoState, Report]:
        if state.k and not state.metric.root.any():
            state = self._in_new_units(state)
        sampler._starting = state.size < _MANY
        for retreat in range(self._config.backtracks + 1):
            scaled = ScaledSampler(sampler, state.metric, state.tails, self._config)
            try:
                rule, sample = self._rule.follow(
                    state.rule, self._search(state, sampler, scaled), Plain()
                )
                break
            except NonFiniteError:
                if retreat == self._config.backtracks or not state.k:
                    raise
            state = self._retreated(state)
        if retreat:
            sampler.findings.add(
                "retreated",
                f"the oracle gave NaN or infinity at step {state.k}, so the step was shortened",
                "if x has a domain, give it as bounds=(low, high)",
            )
        if scaled.tails.heavy and not sampler.aggregate:
            sampler.findings.add(
                "heavy_tails",
                f"the gradient's noise has heavy tails, so from step {state.k} on a batch counts "
                "as the median of its groups, plus a bounded pull of each",
                "if the wild samples are faults, mend the oracle or set aggregate=MedianOfMeans()",
            )
        state = state.replace(rule=rule, metric=scaled.metric, tails=scaled.tails)
        estimate = sample.estimate
        assert isinstance(estimate, ScaledEstimate)
        gradient = estimate.unscaled()
        with np.errstate(over="ignore", invalid="ignore"):
            if state.k >= state.due and gradient.any():
                state = self._with_secant(state, scaled, sample, estimate)
            state = self._moved(state, gradient, sample.batch_size)
            return state, report(state, sample, self.levels, sampler.tolerance, self._config)

    def _in_new_units(self, state: AutoState) -> AutoState:
        """A run of an earlier release measured without a metric. Its point, η and answer stay."""
        rule = self._rule.init(state.x).replace(level=state.rule.level)
        answer = state.answer.replace(drift=0 * state.x, mean_variance=0.0)
        return state.replace(rule=rule, answer=answer, progress=Progress(), radius=0.0, due=0)

    def _search(self, state: AutoState, sampler: Sampler, scaled: ScaledSampler) -> Search:
        def mapping(gradient: Array) -> Array:
            if not (self._prox.active and state.alpha):
                return gradient
            steps = scaled.metric.steps(state.alpha)
            moved = self._prox(state.point, scaled.metric.divided(gradient), steps)
            return np.asarray((state.point - moved) / np.sqrt(steps * state.alpha))

        # A bias costs about h² / L in f, and the last steps have gained about time × drift².
        gain = state.answer.time * state.answer.square
        allowance = self._config.bias_share * state.curvature.shared * gain
        condition = Condition(1 / 2, mapping, unit=scaled.unit, allowance=allowance)
        size, blocks = self._cut(state, sampler)
        return Search(
            state.point, state.k, sampler, size, condition, True, blocks=blocks, draw=scaled.batch
        )

    def _cut(self, state: AutoState, sampler: Sampler) -> tuple[int, int]:
        """The batch and its blocks. They are equal and, if many, a power of 2 to suit shards."""
        size, oracle = int(state.size), sampler.oracle
        if sampler.blocks or sampler.aggregate:
            blocks = sampler.block_count(size)
        else:
            most = oracle._most_blocks(size, size * self._rule.price(state.rule))
            if state.tails.heavy or state.tails.wild > 1 / 2:  # a median needs several groups
                most = max(most, _MANY // 2)
            most = max(min(most, size // oracle.least_block, _BLOCKS), 2)
            blocks = most if most < _MANY else 2 ** int(math.log2(most))
        return blocks * max(size // blocks, oracle.least_block), blocks

    def _retreated(self, state: AutoState) -> AutoState:
        move = (state.point - state.previous) * self._config.backtrack_share
        point, radius = state.previous + move, state.metric.length(move) or state.radius
        answer = state.answer.replace(samples=0.0)
        return state.replace(point=point, ahead=None, radius=radius, due=state.k, answer=answer)

    def _with_secant(
        self, state: AutoState, scaled: ScaledSampler, sample: Sample, estimate: ScaledEstimate
    ) -> AutoState:
        """Try a move as long as the last one, on the same samples."""
        config, metric, k = self._config, state.metric, state.k
        norm = float(np.linalg.norm(sample.gradient))
        if state.radius:
            length = max(state.length, config.first_secant**2 * metric.length(state.point))
        else:
            unit = float(np.linalg.norm(state.origin)) or 1
            unit *= norm / float(np.linalg.norm(metric.root * sample.gradient))
            length = config.first_secant * unit
            state = state.replace(radius=config.first_move * unit)
        there = self._prox(state.point, estimate.unscaled(), metric.steps(length / norm))
        move = metric.divided(there - state.point)
        if not move.any():
            return state
        assert scaled.first is not None
        try:
            other = scaled.first.elsewhere(Query(there, cast(float, sample.eta)))
        except NonFiniteError:
            return state.replace(radius=config.backtrack_share * length)
        if other.groups.shape[1] != estimate.groups.shape[1]:  # the median has outvoted others
            return state
        changes = (other.groups[0] - estimate.groups[0]) * metric.root
        curvature, factors = state.curvature.including(
            move, changes, sample.batch_size, metric.correction, config
        )
        large = np.abs(np.log(factors)).max() > config.large_correction
        due = k + (1 if large else min(config.secant_growth * (k + 2), config.secant_spacing))
        return state.replace(curvature=curvature, metric=metric.corrected(factors), due=due)

    def _moved(self, state: AutoState, gradient: Array, size: int) -> AutoState:
        """Nesterov's method in Tseng's form, whose points are all feasible."""
        config, metric, moments = self._config, state.metric, state.rule.moments
        norm, k = float(np.linalg.norm(moments.last)), state.k + 1
        step, damping = step_sizes(state, size, norm, config)
        if not step:  # f has been flat so far, and only r can move x
            steps = metric.steps(config.first_secant * (float(np.linalg.norm(state.origin)) or 1))
            x, answer = self._prox(state.point, gradient, steps), state.answer
            return state.replace(x=x, point=x, k=k, answer=answer.replace(samples=float(size)))
        ahead = self._prox(state.lead, gradient, metric.steps(step))
        move = damping * (ahead - state.lead)
        reached, length = state.point + move, metric.length(move)
        answer = state.answer.including(state.point, gradient, step, damping, moments, size, config)
        spike = state.k and (norm > 2 * state.progress.usual or length > 0.99 * state.radius)
        kept = state.radius / config.radius_decay if state.length else 0
        return state.replace(
            x=self._prox(answer.mean, answer.gradient, metric.steps(answer.mean_alpha)),
            point=self._prox.within(reached + damping * (ahead - reached)),
            ahead=ahead,
            way=state.way + metric.divided(ahead - state.lead),
            previous=state.point,
            anchor=state.anchor + min(3 / k, 1) * (state.point - state.anchor),
            answer=answer,
            progress=state.progress.after(norm, answer.travelling, state.k, config),
            size=next_batch(state, answer, size, self._rule.price(state.rule), config),
            k=k,
            alpha=damping * step,
            length=length,
            radius=max(config.radius_growth * length, kept) or state.radius,
            due=min(state.due, k) if spike else state.due,
        )
