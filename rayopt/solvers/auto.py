"""`Auto`: the solver that `minimize` takes when it is given none. It is ours."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self, cast

import numpy as np

from rayopt.bias.estimator import BiasConfig
from rayopt.bias.grid import as_levels
from rayopt.core import Array, HasGrid, Json, NonFiniteError, Oracle, SettingsError
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.auto_checker import Checker
from rayopt.solvers.auto_config import AutoConfig
from rayopt.solvers.auto_moves import Moves
from rayopt.solvers.auto_report import fallen, report
from rayopt.solvers.auto_sizes import MANY, cut
from rayopt.solvers.auto_state import AutoState, Progress, started
from rayopt.solvers.base import Report, Solver
from rayopt.solvers.eta.measured import Measured
from rayopt.solvers.eta.rules import Condition, Search
from rayopt.solvers.parts.estimators import Plain, Sample
from rayopt.solvers.parts.metric_prox import Bounds, MetricProx, as_box
from rayopt.solvers.parts.regularizers import Regularizer
from rayopt.solvers.parts.scaled import ScaledEstimate, ScaledSampler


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
        probe_spacing=2.5,
        unsure_share=0.15,
        descent_noise=2.7,
        descent_weighs_noise=False,
        explosive_powers=(4.0, 0.5),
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

    @cached_property
    def _checker(self) -> Checker:
        return Checker(self._rule, self._moves, self._config, self.objective)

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
        return started(self._prox.feasible(x), self._rule, self._config)

    def step(self, state: AutoState, sampler: Sampler) -> tuple[AutoState, Report]:
        if state.check.size:
            with np.errstate(over="ignore", invalid="ignore"):
                return self._checker.step(state, sampler)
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
            state = self._checker.with_check(state, sampler, found)
            return self._checker.for_rare_samples(state, sampler), replace(found, provisional=True)

    def _sampled(
        self, state: AutoState, sampler: Sampler
    ) -> tuple[AutoState, ScaledSampler, Sample]:
        """The step's batch, nearer to the last point if this one is out of the domain."""
        sampler._starting = state.size < MANY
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
        size, blocks = cut(state, sampler, self._rule.price(state.rule))
        condition = Condition(
            1 / 2,
            mapping,
            unit=scaled.unit,
            allowance=allowance,
            batch_size=size,
            wild=state.tails.suspect,
        )
        return Search(
            state.point, state.k, sampler, size, condition, True, blocks=blocks, draw=scaled.batch
        )
