"""`Newton`: the exact fit of a robust linear model, with a bound on its gap. It is ours.

The robust loss has kinks wherever losses tie, and the constant model is one. So the weights q are
held near an anchor by a quadratic term, which makes the problem smooth. Once that is solved the
anchor moves to the q found, as in the method of multipliers (Rockafellar 1976).
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rayopt.core import Array, NonFiniteError, Query, Record, S, SettingsError, V, checks
from rayopt.core.oracle import ShardMethod
from rayopt.dro.models import Linear
from rayopt.dro.risks import Reweighting, RobustRisk, Weighted
from rayopt.dro.rows import Rows
from rayopt.dro.solvers import quadratic
from rayopt.dro.solvers.line_search import Point, search, slope_to
from rayopt.dro.solvers.samples import RiskSampler, draw_prefix, sample_at, sample_sizes
from rayopt.dro.solvers.secants import Secants
from rayopt.sampling.batch import Batch
from rayopt.solvers.base import Report, Solver
from rayopt.solvers.parts.estimators import Sample
from rayopt.solvers.parts.regularizers import ElasticNet

#: Above so many parameters, L-BFGS's model stands in for the Hessian.
_DENSE, _MEMORY = 400, 40
#: The smoothing, as a share of the objective: at first, what a move of the anchor keeps, and least.
_FIRST, _KEPT, _LEAST = 0.3, 0.25, 1e-5
#: Where a gradient cannot be cancelled, the optimum is taken to lie within so many times the way
#: that x has come.
_REACH = 10
#: The most steps at a level below the top, and the steps without gain that make a stall.
_STAY, _STALL = 25, 30


class Certificate(NamedTuple):
    """A step's columns of the history: a bound on its gap, and 1 once that will do."""

    gap: float = math.nan
    solved: float = 0.0

    @classmethod
    def of(cls, row: Mapping[str, float]) -> "Certificate":
        return cls(**{name: row[name] for name in cls._fields if name in row})


class _Projection(NamedTuple):
    losses: Array
    anchor: Array
    smoothing: float
    weights: Array
    pushed: Array


class NewtonState(Record):
    #: Its value and gradient are those of the smoothed objective.
    here: Point
    secants: Secants
    rows: Array
    #: For each row of the sample. The anchor is one number while it is uniform.
    losses: Array
    anchor: Array
    #: The robust loss of `losses`, or NaN until it is needed.
    robust: float = math.nan
    smoothing: float = 0.0
    #: The objective at x0, and the best lower bound on its minimum.
    first: float = 0.0
    floor: float = 0.0
    #: The objective when it last fell by a fair amount, and the steps since.
    mark: float = math.inf
    idle: int = 0
    k: int = 0
    level: int = 0
    stay: int = 0


@dataclass(frozen=True, kw_only=True)
class Newton(Solver[NewtonState, RobustRisk]):
    """Proximal Newton steps for a linear `RobustRisk`, on a sample that grows to all its rows.

    Args:
        eta: The sizes of the sample. The last is the number of rows.
        l1, l2: The penalty l1 ‖w‖₁ + l2 ‖w‖² / 2, which leaves the intercepts free.
        accuracy: The gap, as a share of the objective, at which the history's `solved` is 1.
    """

    eta: Iterable[float]
    l1: float = 0.0
    l2: float = 0.0
    accuracy: float = 1e-6

    def __post_init__(self) -> None:
        checks.non_negative("l1", self.l1)
        checks.non_negative("l2", self.l2)
        checks.positive("accuracy", self.accuracy)

    @cached_property
    def levels(self) -> tuple[int, ...]:
        return sample_sizes(self.eta)

    def objective(self, oracle: RobustRisk, x: Array) -> float:
        return oracle.objective(x) + ElasticNet(self.l1, self.l2, free=oracle.intercepts)(x)

    def init(self, x: Array, sampler: RiskSampler) -> NewtonState:
        oracle = sampler.oracle
        if not (isinstance(oracle, RobustRisk) and isinstance(oracle.model, Linear)):
            raise SettingsError("newton works on a RobustRisk with a linear model only")
        if self.levels[-1] != oracle.row_count:
            raise SettingsError(f"newton's eta must end at the {oracle.row_count} rows of the data")
        sampler.cut(1)
        none, here = np.zeros(0), Point(x, math.inf, np.zeros_like(x))
        return NewtonState(here, Secants.empty(x.size, 1.0), none.astype(int), none, none)

    def step(self, state: NewtonState, sampler: RiskSampler) -> tuple[NewtonState, Report]:
        run = _Step(self, state, sampler)
        if not state.k:
            run.start()
        before = run.state.here
        length = run.advance()
        objective, state = run.objective(), run.state
        top, scale = state.level == len(self.levels) - 1, run.scale(objective)
        gained = objective < state.mark - 30 * self.accuracy * scale or not top
        mark, idle = objective if gained and top else state.mark, 0 if gained else state.idle + 1
        state = state.replace(k=state.k + 1, stay=state.stay + 1, mark=mark, idle=idle)
        gap = max(objective - state.floor, 0.0) if top else math.nan
        solved = gap <= self.accuracy * scale or state.idle >= _STALL
        eta = self.levels[state.level]
        error = 0.0 if top else math.sqrt(before.x.size * scale / eta)  # roughly, of the gradient
        sample = Sample(before.gradient, eta, 1, math.nan, None, error)
        norm = float(np.linalg.norm(before.x - run.penalty.prox(before.x - before.gradient, 1.0)))
        columns = Certificate(gap, float(solved))._asdict() | (
            {"objective": objective} if top else {}
        )
        return state, Report(sample, length, norm, 1.0, columns, converged=solved)


class _Step:
    """The work of one step, on a state that it replaces as it goes."""

    def __init__(self, solver: Newton, state: NewtonState, sampler: RiskSampler) -> None:
        self.state, self._solver, self._sampler = state, solver, sampler
        self._oracle, self._set = sampler.oracle, sampler.oracle.uncertainty
        self.penalty = ElasticNet(solver.l1, solver.l2, free=self._oracle.intercepts)
        self._covered = np.arange(state.here.x.size) < self._oracle.intercepts.start
        self._dense = state.here.x.size <= _DENSE
        self._known: _Projection | None = None

    def _robust_loss(self) -> float:
        if math.isnan(self.state.robust):
            self.state = self.state.replace(robust=self._set.value(self.state.losses))
        return self.state.robust

    def objective(self) -> float:
        return self._robust_loss() + self.penalty(self.state.here.x)

    def scale(self, objective: float) -> float:
        """An objective whose minimum is 0 counts as solved at a share of its first value."""
        return max(abs(objective), 1e-2 * self.state.first) or 1.0

    def start(self) -> None:
        rows = draw_prefix(self._sampler, self._solver.levels)
        self.state = self.state.replace(rows=rows, smoothing=math.inf)
        self._enter(0)
        first = float(self.state.losses.mean())
        self.state = self.state.replace(first=first, smoothing=_FIRST * (first or 1.0))
        self._refresh()

    def advance(self) -> float:
        """Climb or move the anchor if the smoothed problem is solved, and take a step."""
        levels, state = self._solver.levels, self.state
        target, slope = self._target()
        if state.level < len(levels) - 1:
            # On η rows, an estimate of p parameters loses about p / η to chance.
            lost = 0.2 * target.size / levels[state.level] * abs(state.here.value)
            if -slope <= lost or state.stay >= _STAY:
                self._enter(state.level + 1)
                target, slope = self._target()
        else:
            objective, state = self.objective(), self.state
            scale, weights = self.scale(objective), self._weights(state.losses)[0]
            slack = state.robust - self._set.value_at(weights, state.losses)
            wanted = self._solver.accuracy * scale
            if -slope <= max(0.1 * slack, wanted):
                if slack <= max(wanted, 1e-3 * scale):
                    self.state = state.replace(floor=max(state.floor, self._bound(weights)))
                if objective - self.state.floor <= wanted:
                    return 0.0
                if slack > 0.3 * wanted:
                    smoothing = max(_KEPT * min(state.smoothing, scale), _LEAST * scale)
                    self.state = self.state.replace(anchor=weights, smoothing=smoothing)
                    self._refresh()
                    target, slope = self._target()
        return self._move(target, slope)

    def _move(self, target: Array, slope: float) -> float:
        state, seen = self.state, dict[int, tuple[Point, Array]]()

        def evaluate(x: Array) -> tuple[Point, None]:
            point, losses = self._evaluate(x)
            seen[id(point)] = point, losses
            return point, None

        with np.errstate(over="ignore", invalid="ignore"):
            length, point, _ = search(evaluate, state.here, target, slope, 30)
        if not self._dense:
            secants = state.secants.extended(
                point.x - state.here.x, point.gradient - state.here.gradient, _MEMORY
            )
            state = state.replace(secants=secants if length else Secants.empty(target.size, 1.0))
        if length:
            state = state.replace(here=point, losses=seen[id(point)][1], robust=math.nan)
        self.state = state
        return length

    def _enter(self, level: int) -> None:
        anchor = np.array([1 / self._solver.levels[level]])
        self.state = self.state.replace(level=level, stay=0, anchor=anchor, robust=math.nan)
        self._refresh()

    def _refresh(self) -> None:
        here, losses = self._evaluate(self.state.here.x)
        if not math.isfinite(here.value):
            raise NonFiniteError("a row's loss is NaN or infinity; scale the features or target")
        self.state = self.state.replace(here=here, losses=losses)

    def _weights(self, losses: Array) -> tuple[Array, Array]:
        """q, and the point whose projection it is."""
        state, known = self.state, self._known
        same = known and known.losses is losses and known.anchor is state.anchor
        if not (known and same and known.smoothing == state.smoothing):
            step = 1 / (state.smoothing * len(losses))
            pushed = state.anchor + step * losses
            weights = self._set.project(pushed, step)
            self._known = known = _Projection(
                losses, state.anchor, state.smoothing, weights, pushed
            )
        return known.weights, known.pushed

    def _sample(self) -> tuple[Batch, Rows]:
        level = self.state.level
        return sample_at(self._sampler, self.state.rows, level, self._solver.levels[level])

    def _evaluate(self, x: Array) -> tuple[Point, Array]:
        (batch, rows), state = self._sample(), self.state
        value, seen = math.inf, np.zeros(0)

        def weigh(losses: Array) -> Array:
            nonlocal value, seen
            seen = losses
            if not np.isfinite(losses).all() or losses.max() > 1e12 * (state.first or math.inf):
                return np.zeros(len(losses))  # too long a step, which the search will shorten
            weights = self._weights(losses)[0]
            apart = weights - state.anchor
            held = state.smoothing * len(losses) / 2 * (apart @ apart) if state.first else 0.0
            value = self._set.value_at(weights, losses) - held
            return weights

        gradient = batch.estimate([Query(x, len(rows))], shared=Reweighting(rows, weigh)).gradient()
        return Point(x, value + self.penalty(x), gradient), seen

    def _summed(
        self,
        method: ShardMethod[S, Weighted, tuple[Array, V]],
        by_row: Array,
        step: S | None = None,
    ) -> tuple[Array, V]:
        batch, rows = self._sample()
        parts = self._oracle.parts(rows, by_row)
        found = batch.spread(method, Query(self.state.here.x, len(rows)), step, parts)
        totals: list[Any] = [sum(terms) for terms in zip(*found, strict=True)]
        return totals[0], totals[1]

    def _target(self) -> tuple[Array, float]:
        """The minimum of the smoothed objective's model, and the slope toward it."""
        here, solver = self.state.here, self._solver
        if not self._dense:
            with np.errstate(over="ignore", invalid="ignore"):
                penalty = self.penalty if solver.l1 or solver.l2 else None
                target = self.state.secants.minimum(here.x, here.gradient, penalty)
        else:
            weights, pushed = self._weights(self.state.losses)
            moving, held = self._set.tangent(weights, pushed)
            outer = moving / (self.state.smoothing * len(weights))
            hessian, gradients = self._summed(
                RobustRisk.chunk_hessian, np.vstack([weights, outer, *held])
            )
            target = self._minimum(hessian - outer.max() * gradients.T @ gradients)
        return target, slope_to(target, here, self.penalty)

    def _minimum(self, hessian: Array) -> Array:
        here, ridge = self.state.here, self._solver.l2 * self._covered
        # Directions that no row bends, as one-hot codes leave, must not blow up rounding errors.
        damping = 1e-11 if self._oracle.features.dtype == float else 1e-6
        damping *= hessian.trace() / len(hessian) + 1e-6
        hessian = hessian + np.diag(ridge + damping)
        lasso = self._solver.l1 * self._covered
        return quadratic.minimum(hessian, here.gradient + ridge * here.x, here.x, lasso)

    def _bound(self, weights: Array) -> float:
        """Below the minimum: that of the penalty plus lines under the weighted losses."""
        state, l1, l2 = self.state, self._solver.l1, self._solver.l2
        x, step = state.here.x, np.zeros_like(state.here.x)
        if self._dense:
            hessian = self._summed(RobustRisk.chunk_hessian, np.vstack([weights, 0 * weights]))[0]
            step = self._minimum(hessian) - x
        gradient, below = self._summed(RobustRisk.chunk_tangents, weights[None], step)
        excess = gradient - np.clip(gradient, -l1, l1) * self._covered
        bound = self._set.value_at(weights, state.losses) - below
        loose = ~self._covered if l1 or l2 else np.ones(len(x), dtype=bool)
        bound -= gradient[~loose] @ x[~loose]
        if l2:
            bound -= excess[~loose] @ excess[~loose] / (2 * l2)
        elif l1:  # the penalty alone keeps the optimum's ℓ₁ norm below objective / l1
            bound -= abs(excess[~loose]).max() * self.objective() / l1
        unit = math.sqrt(2 * state.first) if self._oracle.model.loss == "squared" else 1.0
        reach = _REACH * (np.linalg.norm((x - self._oracle.x0)[loose]) + unit)
        return float(bound - reach * np.linalg.norm(excess[loose]))
