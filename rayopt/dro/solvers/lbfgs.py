"""Proximal L-BFGS on a sample of rows that grows. It is not in the paper."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from rayopt.core import Array, NonFiniteError, Query, Record, checks
from rayopt.dro.risks import Reweighting, RobustRisk
from rayopt.dro.solvers import samples
from rayopt.dro.solvers.line_search import NEGLIGIBLE, Point, search, slope_to
from rayopt.dro.solvers.samples import RiskSampler, draw_prefix, sample_at, sample_sizes
from rayopt.dro.solvers.secants import Secants
from rayopt.sampling.aggregate import Estimate
from rayopt.solvers.base import Report, Sized
from rayopt.solvers.parts.bregman import ProximalStep
from rayopt.solvers.parts.estimators import Sample
from rayopt.solvers.parts.regularizers import Regularizer

#: The most evaluations in a line search, and the most steps at a level below the top.
_TRIALS, _STAY = 8, 25


class LBFGSState(Record):
    here: Point
    secants: Secants
    #: The samples of the levels below the top are prefixes of these rows.
    rows: Array
    k: int = 0
    #: The position of η, the steps taken there, and the sample's error.
    level: int = 0
    stay: int = 0
    error: float = 0.0


@dataclass(frozen=True, kw_only=True)
class LBFGS(Sized[LBFGSState, RobustRisk]):
    """L-BFGS for a `RobustRisk`, on a sample of η rows that stays fixed until it must grow.

    η rises by AB-SG's test, with the sample's error in place of h_b. That error is measured from
    the change of the gradient at each rise, so the lowest level serves only to measure it.

    Args:
        eta: A `Grid`, or a rising list of levels. End it at the number of rows.
        regularizer: r, such as `L1(weight)`.
        step_size: The step that is tried first, before any curvature is known.
        memory: How many steps the model of the curvature remembers, at two vectors each.

    >>> import rayopt
    >>> oracle = rayopt.RobustRisk([[0.0], [1], [2]], [1, 3, 5], rayopt.CVaR(1), loss="squared")
    >>> rayopt.minimize(oracle, LBFGS(eta=[3]), steps=20).x.round(6)
    array([2., 1.])
    """

    eta: Iterable[float]
    regularizer: Regularizer | None = None
    step_size: float = 1.0
    memory: int = 40
    batch_size: int = 1

    def __post_init__(self) -> None:
        checks.positive("step_size", self.step_size)
        object.__setattr__(self, "memory", checks.whole("memory", self.memory))
        samples.require_one_sample(self, self.batch_size)
        _ = self.levels, self._prox

    @cached_property
    def levels(self) -> tuple[int, ...]:
        return sample_sizes(self.eta)

    @cached_property
    def _prox(self) -> ProximalStep:
        return ProximalStep(self.regularizer, None)

    def penalty(self, x: Array) -> float:
        return self._prox.penalty(x)

    def init(self, x: Array, sampler: RiskSampler) -> LBFGSState:
        samples.require_robust_risk(self, sampler)
        sampler.oracle.check_eta(self.levels[-1])
        sampler.cut(1)
        self._prox.check(x, sampler.oracle)
        here, secants = Point(x, math.inf, np.zeros_like(x)), Secants.empty(x.size, self.step_size)
        return LBFGSState(here, secants, np.zeros(0, dtype=np.int64))

    def step(self, state: LBFGSState, sampler: RiskSampler) -> tuple[LBFGSState, Report]:
        if not state.k:
            state = self._start(state, sampler)
        while state.level < len(self.levels) - 1 and (
            math.sqrt(2) * np.linalg.norm(self._mapping(state)) <= state.error
            or state.stay >= _STAY  # at a kink the gradient never gets small
        ):
            state = self._climb(state, sampler)
        stationarity = float(np.linalg.norm(self._mapping(state)))
        here, secants = state.here, state.secants
        evaluate = partial(self._evaluate, state, sampler)
        with np.errstate(over="ignore", invalid="ignore"):
            target = secants.minimum(here.x, here.gradient, self.regularizer)
            slope = slope_to(target, here, self.penalty)
            length, trial, estimate = search(evaluate, here, target, slope, _TRIALS)
            secants = self._learn(secants, here, trial)
        state = state.replace(
            here=trial if length else here, secants=secants, k=state.k + 1, stay=state.stay + 1
        )
        sample = Sample(here.gradient, self.levels[state.level], 1, math.nan, estimate, state.error)
        return state, Report(sample, length, stationarity, 1.0)

    def _learn(self, secants: Secants, here: Point, trial: Point) -> Secants:
        """A failed search teaches the model too, which is how it finds a way off a kink."""
        change = trial.value - here.value
        if 0 <= change <= NEGLIGIBLE * abs(here.value):  # the model itself may be at fault
            return Secants.empty(here.x.size, self.step_size)
        better = secants.extended(trial.x - here.x, trial.gradient - here.gradient, self.memory)
        if change > 0 and (better is secants or math.isinf(change)):  # far too long a step
            return Secants.empty(here.x.size, secants.scale * 0.1**_TRIALS)
        return better

    def _mapping(self, state: LBFGSState) -> Array:
        return self._prox.mapping(state.here.x, state.here.gradient, self.step_size)

    def _start(self, state: LBFGSState, sampler: RiskSampler) -> LBFGSState:
        rows, x = draw_prefix(sampler, self.levels), state.here.x
        if self.regularizer and math.isinf(self.penalty(x)):
            x = self.regularizer.prox(x, self.step_size)
        error = math.inf if len(self.levels) > 1 else 0.0
        return self._enter(state.replace(rows=rows, error=error), sampler, x, 0)

    def _climb(self, state: LBFGSState, sampler: RiskSampler) -> LBFGSState:
        before, level = self._mapping(state), state.level + 1
        state = self._enter(state, sampler, state.here.x, level)
        # Between nested samples of m and n rows, the variance is proportional to 1/m − 1/n.
        low, eta, top = (1 / self.levels[j] for j in (level - 1, level, -1))
        change = float(np.linalg.norm(self._mapping(state) - before))
        return state.replace(error=change * math.sqrt((eta - top) / (low - eta)))

    def _enter(self, state: LBFGSState, sampler: RiskSampler, x: Array, level: int) -> LBFGSState:
        state = state.replace(level=level, stay=0)
        here = self._evaluate(state, sampler, x)[0]
        if not math.isfinite(here.value):
            raise NonFiniteError(
                f"eta={self.levels[level]}: a row's loss is NaN or infinity; scale the features, "
                "or start from another x0"
            )
        return state.replace(here=here)

    def _evaluate(
        self, state: LBFGSState, sampler: RiskSampler, x: Array
    ) -> tuple[Point, Estimate]:
        uncertainty = sampler.oracle.uncertainty
        eta, value = self.levels[state.level], math.inf

        def weigh(losses: Array) -> Array:
            nonlocal value
            if not np.isfinite(losses).all():  # too long a step, which the search will shorten
                return np.zeros(eta)
            weights = uncertainty.weights(losses)
            value = uncertainty.value_at(weights, losses)
            return weights

        batch, rows = sample_at(sampler, state.rows, state.level, eta)
        estimate = batch.estimate([Query(x, eta)], shared=Reweighting(rows, weigh))
        return Point(x, value + self.penalty(x), estimate.gradient()), estimate
