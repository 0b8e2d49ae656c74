"""`Auto`: the solver that `minimize` takes when it is given none. It is ours."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self, cast

import numpy as np

from rayopt.bias.estimator import BiasConfig
from rayopt.bias.grid import as_levels
from rayopt.core import Array, HasGrid, Json, NonFiniteError, Oracle, SettingsError
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.auto_check import Check, Verdict
from rayopt.solvers.auto_config import AutoConfig
from rayopt.solvers.auto_moves import Moves
from rayopt.solvers.auto_report import checked, errors, fallen, report
from rayopt.solvers.auto_state import Answer, AutoState, Progress
from rayopt.solvers.base import Report, Solver
from rayopt.solvers.eta.measured import Measured
from rayopt.solvers.eta.rules import Condition, Search
from rayopt.solvers.parts.curvature import Curvature
from rayopt.solvers.parts.estimators import Plain, Sample
from rayopt.solvers.parts.metric import Metric
from rayopt.solvers.parts.metric_prox import Bounds, MetricProx, as_box
from rayopt.solvers.parts.rare import RareSamples
from rayopt.solvers.parts.regularizers import Regularizer
from rayopt.solvers.parts.scaled import ScaledEstimate, ScaledSampler, grouped, variances
from rayopt.solvers.parts.tails import Tails

#: The blocks from which on their number is a power of 2, and the most of a batch.
_MANY, _BLOCKS = 16, 256
_UNSTICK = "start elsewhere, give bounds, or check the gradient against the objective"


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
        probe_spacing=2.5, unsure_share=0.15, descent_noise=2.7, descent_weighs_noise=False, added_noise=1.5, steep_growth=1.0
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

    @cached_property
    def _moves(self) -> Moves:
        return Moves(self._prox, self._config)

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
        return self._start(self._prox.feasible(x))

    def _start(self, x: Array) -> AutoState:
        zeros = np.zeros_like(x)
        parts = self._rule.init(x), Metric.start(x.size), Tails(zeros), Curvature()
        records = Answer(x, zeros, zeros), Progress(), RareSamples.start(x.size)
        check, size = Check(x, zeros, zeros), float(self._config.first_batch)
        return AutoState(x, x, x, x, x, zeros, *parts, *records, check, size)

    def step(self, state: AutoState, sampler: Sampler) -> tuple[AutoState, Report]:
        if state.check.size:
            with np.errstate(over="ignore", invalid="ignore"):
                return self._checking(state, sampler)
        if state.k and not state.metric.root.any():
            state = self._in_new_units(state)
        before = state.rule.moments.last
        state, scaled, sample = self._sampled(state, sampler)
        config, estimate = self._config, cast(ScaledEstimate, sample.estimate)
        gradient, moments, size = estimate.unscaled(), state.rule.moments, sample.batch_size
        with np.errstate(over="ignore", invalid="ignore"):
            if (state.k >= state.due or fallen(state, config)) and gradient.any():
                state = self._moves.with_secant(state, scaled, sample, estimate)
            curvature = state.curvature.with_reversal(
                before, moments.last, state.length, moments.variance / size, config
            )
            state = state.replace(curvature=curvature)
            state = self._moves.moved(state, estimate, size, self._rule.price(state.rule))
            found = report(state, sample, self.levels, sampler.tolerance, config)
            if not sampler.aggregate:
                root = np.sqrt(state.metric.steps(1))
                rare = state.rare.beside(moments.signal, root, config)
                rare = rare.including(estimate.raw, estimate.groups[0], size, root, config)
                state = state.replace(rare=rare)
            state = self._with_check(state, sampler, found)
            return self._for_rare_samples(state, sampler), replace(found, provisional=True)

    def _sampled(
        self, state: AutoState, sampler: Sampler
    ) -> tuple[AutoState, ScaledSampler, Sample]:
        """The step's batch, nearer to the last point if this one is out of the domain."""
        sampler._starting = state.size < _MANY
        for left in range(self._config.backtracks if state.k else 0, -1, -1):
            scaled = ScaledSampler(sampler, state.metric, state.tails, self._config)
            try:
                rule, sample = self._rule.follow(
                    state.rule, self._search(state, sampler, scaled), Plain()
                )
            except NonFiniteError:
                if not left:
                    raise
                sampler.findings.add(
                    "retreated",
                    f"the oracle gave NaN or infinity at step {state.k}, so the step was shortened",
                    "if x has a domain, give it as bounds=(low, high)",
                )
            else:
                groups = cast(ScaledEstimate, sample.estimate).raw
                if not (left and self._moves.hit_a_wall(state, groups)):
                    break
            state = self._moves.retreated(state)
        if scaled.tails.heavy and not sampler.aggregate:
            sampler.findings.add(
                "heavy_tails",
                f"the gradient's noise has heavy tails, so from step {state.k} on a batch counts "
                "as the median of its groups, plus a bounded pull of each",
                "if the wild samples are faults, mend the oracle or set aggregate=MedianOfMeans()",
            )
        return state.replace(rule=rule, metric=scaled.metric, tails=scaled.tails), scaled, sample

    def _with_check(self, state: AutoState, sampler: Sampler, found: Report) -> AutoState:
        """Begin a check if the run would end here."""
        config, check, sample = self._config, state.check, found.sample
        check = check.replace(first=check.first or found.stationarity)
        settles = bool(found.limit) and sampler.progress is None
        samples = sampler.ledger.samples + sample.batch_size
        if (settles or found.within(sampler.tolerance)) and samples >= check.due:
            check = check.begun(
                size=float(sample.batch_size),
                needed=max(
                    config.check_share * state.answer.samples, config.enough_samples - samples
                ),
                level=self.levels.index(sample.eta),
                tolerance=0.0 if settles else sampler.tolerance,
                expected=math.hypot(*errors(state, config)),
                error=found.accuracy,
                bias=sample.bias,
                beyond=sample.beyond,
            )
        return state.replace(check=check)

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
        size, blocks = self._cut(state, sampler)
        condition = Condition(1 / 2, mapping, unit=scaled.unit, allowance=allowance, batch_size=size)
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

    def _checking(self, state: AutoState, sampler: Sampler) -> tuple[AutoState, Report]:
        """A batch of the check of the answer, and the verdict once there are enough."""
        config, check, root = self._config, state.check, np.sqrt(state.metric.steps(1))
        size, blocks = self._cut(state.replace(size=check.size), sampler)
        batch, eta = grouped(sampler, size, blocks), self.levels[check.level]
        sample = Plain().draw(batch, state.x, eta)
        assert sample.estimate is not None
        groups = sample.estimate._groups()[0]
        rare = state.rare
        if not sampler.aggregate:
            rare = rare.including(groups, groups, size, root, config)
            sample = replace(sample, gradient=groups.mean(axis=0), noise=variances(groups).sum())
        check = check.including(sample.gradient, groups, size, config)
        state = state.replace(check=check, rare=rare)
        mapping, verdict = self._moves.mapping(state, check.gradient), None
        patient = check.samples < config.check_patience * config.enough_samples
        if check.samples >= check.needed and not (patient and rare.dominate(root, config)):
            verdict = check.verdict(mapping, root, config)
        if verdict is Verdict.HOLDS and self._worse_than_at_first(state, sampler, mapping):
            verdict, state = Verdict.STUCK, state.replace(x=check.start)
        found = checked(state, sample, mapping, verdict, self.levels)
        if found.stuck:
            sampler.findings.add("stuck", cast(str, found.limit), _UNSTICK)
        if verdict:
            due = (1 + config.check_share) * (sampler.ledger.samples + size)
            state = state.replace(check=check.replace(size=0.0, due=due))
        if (grown := self._for_rare_samples(state, sampler)) is not state:
            return grown, replace(found, provisional=True)
        if verdict is Verdict.WRONG:
            check = state.check.replace(failed=found.stationarity)
            state = self._afresh(state.replace(check=check), state.size)
        return state, found

    def _worse_than_at_first(self, state: AutoState, sampler: Sampler, mapping: Array) -> bool:
        check, oracle = state.check, sampler.oracle
        if (now := self.objective(oracle, state.x)) is None:
            return False
        first = cast(float, self.objective(oracle, check.start))
        sampler.ledger.evaluation += 2 * oracle.objective_work
        # Were f convex, it could lie above the start's by no more than this slope allows.
        slope = np.linalg.norm(mapping) + self._config.check_deviations * check.noise()
        slope += np.nansum([check.bias, check.beyond])
        allowed = slope * np.linalg.norm(state.x - check.start)
        return bool(now - first > allowed + self._config.plainly_worse * abs(first))

    def _for_rare_samples(self, state: AutoState, sampler: Sampler) -> AutoState:
        """In a batch that meets a few of them they are ordinary noise, and nothing clips them."""
        root = np.sqrt(state.metric.steps(1))
        size = state.rare.batch(root, self._config)
        if size <= state.size:
            return state
        sampler.findings.add(
            "rare_samples",
            f"about one sample in {size / self._config.rare_in_batch:,.0f} is far larger than the "
            f"rest and moves the mean, so the batch grew to {size:,.0f} to count them in full",
            "if those samples are faults, mend the oracle or set aggregate=MedianOfMeans()",
        )
        pull = state.rare.total / state.rare.samples * state.metric.root**2
        newton = float(np.linalg.norm(pull)) / (state.curvature.shared or math.inf)
        fresh = self._afresh(state, size)
        return fresh.replace(
            metric=state.metric.replace(held=True), stride=max(fresh.stride, newton)
        )

    def _afresh(self, state: AutoState, size: float) -> AutoState:
        """From the answer, with nothing kept of the steps but their level."""
        fresh, check = self._start(state.x), state.check.replace(size=0.0)
        return fresh.replace(
            rule=fresh.rule.replace(level=state.rule.level),
            tails=fresh.tails.replace(unclipped=self._config.unclipped_batches),
            check=check,
            size=size,
            stride=float(np.linalg.norm(state.x - check.start)),
        )
