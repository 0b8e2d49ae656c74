"""The paper's baselines for robust learning. Neither solves for a sample's worst-case weights."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from rayopt.core import Array, Query, Record, checks
from rayopt.dro.risks import Reweighting, RobustRisk
from rayopt.dro.solvers.samples import RiskSampler, require_one_sample, require_robust_risk
from rayopt.solvers.method import Proximal
from rayopt.solvers.parts.estimators import Sample
from rayopt.solvers.parts.schedules import Schedule, at
from rayopt.solvers.parts.state import MethodState

_ROW_STREAM = 2


class Duals(Record):
    """`DualSGD`'s multipliers, or `PrimalDual`'s weights of all rows. None before any step."""

    dual: Array | None = None
    q: Array | None = None


@dataclass(frozen=True, kw_only=True)
class _Reweighted(Proximal[RobustRisk]):
    eta: int
    dual_step_size: Schedule
    batch_size: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        at("dual_step_size", self.dual_step_size, 0, checks.positive)
        require_one_sample(self, self.batch_size)

    @property
    def levels(self) -> tuple[float, ...]:
        return (checks.whole("eta", self.eta),)

    def init(self, x: Array, sampler: RiskSampler) -> MethodState:
        require_robust_risk(self, sampler)
        return super().init(x, sampler).replace(estimator=Duals())

    @abstractmethod
    def _density(
        self, duals: Duals, oracle: RobustRisk, rows: Array, losses: Array, step: float
    ) -> tuple[Duals, Array]:
        """The dual variables after their step, and N q for each row."""

    def estimate(
        self, state: MethodState, sampler: RiskSampler, size: int
    ) -> tuple[MethodState, Sample]:
        oracle = sampler.oracle
        step = at("dual_step_size", self.dual_step_size, state.k, checks.positive)
        rows = sampler.rng(_ROW_STREAM, state.k).choice(
            oracle.row_count, int(self.eta), replace=False
        )
        assert isinstance(state.estimator, Duals)
        duals = state.estimator

        def weigh(losses: Array) -> Array:
            nonlocal duals
            if not np.isfinite(losses).all():
                return losses * math.nan
            with np.errstate(over="ignore", invalid="ignore"):
                duals, density = self._density(duals, oracle, rows, losses, step)
                return density / len(rows)

        shared = Reweighting(rows, weigh)
        estimate = sampler.batch(1).estimate([Query(state.x, self.eta)], shared=shared)
        sample = Sample(estimate.gradient(), self.eta, 1, math.nan, estimate)
        return state.replace(estimator=duals), sample


class DualSGD(_Reweighted):
    """SGD on the dual of the robust loss, in x and its multipliers at once (Levy et al. 2020).

    Args:
        step_size, dual_step_size: The steps of x and of the multipliers.
        eta: Rows a step.
        regularizer, geometry: As for `ProxABSG`.
    """

    def _density(
        self, duals: Duals, oracle: RobustRisk, rows: Array, losses: Array, step: float
    ) -> tuple[Duals, Array]:
        dual = oracle.uncertainty.dual_start(losses) if duals.dual is None else duals.dual
        density, dual = oracle.uncertainty.dual_step(losses, dual, step)
        return Duals(dual=dual), np.asarray(density)


class PrimalDual(_Reweighted):
    """Descent in x and projected ascent in the weights of all N rows (Namkoong and Duchi 2016).

    It takes the arguments of `DualSGD`. Rows are drawn uniformly, and a step takes O(N log N) on
    the driver.
    """

    def _density(
        self, duals: Duals, oracle: RobustRisk, rows: Array, losses: Array, step: float
    ) -> tuple[Duals, Array]:
        count = oracle.row_count
        q = np.full(count, 1 / count) if duals.q is None else duals.q
        raised = q.copy()
        raised[rows] += step * count / len(rows) * losses
        return Duals(q=oracle.uncertainty.project(raised, step)), count * q[rows]
