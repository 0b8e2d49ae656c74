"""The paper's baselines for robust learning. Neither solves for a sample's worst-case weights."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from rayopt import checks
from rayopt.errors import SettingsError
from rayopt.oracle import Array, Query
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.estimators import Sample
from rayopt.solvers.proximal import Proximal
from rayopt.solvers.schedules import Schedule, State, at

_ROW_STREAM = 2


def require_one_sample(solver: object, batch_size: int) -> None:
    if batch_size != 1:
        raise SettingsError(
            f"{type(solver).__name__} takes eta rows a step, so batch_size must be 1"
        )


def require_robust_risk(solver: object, sampler: Sampler) -> None:
    if not hasattr(sampler.oracle, "uncertainty"):
        raise SettingsError(f"{type(solver).__name__} works on a RobustRisk only")


@dataclass(frozen=True, kw_only=True)
class _Reweighted(Proximal):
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

    def init(self, x: Array, sampler: Sampler) -> State:
        require_robust_risk(self, sampler)
        return super().init(x, sampler)

    @abstractmethod
    def _density(self, state: State, oracle: Any, rows: Array, losses: Array, step: float) -> Array:
        """N q for each row. It also takes the step of the dual variables."""

    def estimate(self, state: State, sampler: Sampler, size: int) -> Sample:
        oracle: Any = sampler.oracle
        step = at("dual_step_size", self.dual_step_size, state["k"], checks.positive)
        rows = sampler.rng(_ROW_STREAM, state["k"]).choice(
            oracle.row_count, int(self.eta), replace=False
        )

        def weigh(losses: Array) -> Array:
            if not np.isfinite(losses).all():
                return losses * math.nan
            with np.errstate(over="ignore", invalid="ignore"):
                return self._density(state, oracle, rows, losses, step) / len(rows)

        estimate = sampler.batch(1).estimate([Query(state["x"], self.eta)], shared=(rows, weigh))
        return Sample(estimate.gradient(), self.eta, 1, math.nan, estimate)


class DualSGD(_Reweighted):
    """SGD on the dual of the robust loss, in x and its multipliers at once (Levy et al. 2020).

    Args:
        step_size, dual_step_size: The steps of x and of the multipliers.
        eta: Rows a step.
        regularizer, geometry: As for `ProxABSG`.
    """

    def _density(self, state: State, oracle: Any, rows: Array, losses: Array, step: float) -> Array:
        dual = state["dual"] if "dual" in state else oracle.uncertainty.dual_start(losses)
        density, state["dual"] = oracle.uncertainty.dual_step(losses, dual, step)
        return np.asarray(density)


class PrimalDual(_Reweighted):
    """Descent in x and projected ascent in the weights of all N rows (Namkoong and Duchi 2016).

    It takes the arguments of `DualSGD`. Rows are drawn uniformly, and a step takes O(N log N) on
    the driver.
    """

    def _density(self, state: State, oracle: Any, rows: Array, losses: Array, step: float) -> Array:
        count = oracle.row_count
        q = state["q"] if "q" in state else np.full(count, 1 / count)
        raised = q.copy()
        raised[rows] += step * count / len(rows) * losses
        state["q"] = oracle.uncertainty.project(raised, step)
        return np.asarray(count * q[rows])
