"""What a solver is, and the step that all the gradient methods share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rayopt import checks
from rayopt.errors import SettingsError
from rayopt.oracle import Array, Oracle
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.estimators import Sample
from rayopt.solvers.schedules import AutoStep, GrowingBatch, Schedule, State, at
from rayopt.solvers.updates import Update


@dataclass(frozen=True)
class Report:
    """What one step did. None of it is needed to take the next."""

    sample: Sample
    step_size: float
    stationarity: float
    #: The chance of the step's starting point to be the theorems' x_R, up to a constant.
    weight: float


class Solver(ABC):
    """Immutable settings. All that changes lies in the state, which is arrays and numbers."""

    @abstractmethod
    def init(self, x: Array, sampler: Sampler) -> State:
        """Check the settings against the problem, without sampling. The state holds "x"."""

    @abstractmethod
    def step(self, state: State, sampler: Sampler) -> tuple[State, Report]:
        """One update. The given state and its arrays are left as they are."""

    def penalty(self, x: Array) -> float:
        """r(x)."""
        return 0.0

    def objective(self, oracle: Oracle, x: Array) -> float | None:
        """f(x) + r(x), where the oracle can compute f."""
        value = oracle.objective(x)
        return None if value is None else value + self.penalty(x)

    @property
    def total_steps(self) -> int | None:
        """The length of a method that ends by itself."""
        return None


@dataclass(frozen=True, kw_only=True)
class Method(Solver):
    """A gradient method: `estimate` joins an η rule to an estimator, and `stepper` moves x."""

    step_size: Schedule | AutoStep
    batch_size: int | Callable[[int], int] | GrowingBatch

    def __post_init__(self) -> None:
        self.alpha({"k": 0})
        if not isinstance(self.batch_size, GrowingBatch):
            at("batch_size", self.batch_size, 0, checks.whole)
        if isinstance(self.step_size, AutoStep) and getattr(self, "update", None):
            raise SettingsError(
                "an automatic step_size sizes plain steps only; with update, give a number"
            )
        # Building the parts checks their settings.
        _ = self.stepper, self.levels

    @property
    @abstractmethod
    def stepper(self) -> Update:
        """How a gradient moves x."""

    @property
    @abstractmethod
    def levels(self) -> tuple[float, ...]:
        """The values of η that are known before the run."""

    @abstractmethod
    def estimate(self, state: State, sampler: Sampler, size: int) -> Sample:
        """The gradient estimate of step `state["k"]`. It may write to the state."""

    def alpha(self, state: State) -> float:
        if isinstance(self.step_size, AutoStep):
            return self.step_size.size(state)
        return at("step_size", self.step_size, state["k"], checks.positive)

    def weight(self, alpha: float) -> float:
        return alpha

    def penalty(self, x: Array) -> float:
        return self.stepper.penalty(x)

    def init(self, x: Array, sampler: Sampler) -> State:
        for eta in self.levels:
            sampler.oracle.check_eta(eta)
        state: State = {"x": x, "k": 0}
        sampler.cut(self._size(state))
        self.stepper.check(x, sampler.oracle)
        return state

    def step(self, state: State, sampler: Sampler) -> tuple[State, Report]:
        state = dict(state)
        x, alpha = state["x"], self.alpha(state)
        sample = self.estimate(state, sampler, self._size(state))
        if isinstance(self.step_size, AutoStep):
            alpha = self.step_size.adjust(state, self.measure(state)(sample.gradient))
        # The driver reports overflow as divergence, so NumPy need not warn of it.
        with np.errstate(over="ignore", invalid="ignore"):
            moved = self.stepper.apply(state, sample, alpha, sampler.oracle)
            mapping = self.stepper.mapping(x, sample.gradient, alpha, moved)
            stationarity = float(np.linalg.norm(mapping))
            # Coordinates that the prox holds still pass none of their noise on.
            noise = sample.noise * np.count_nonzero(mapping) / x.size
        state.update(x=moved, k=state["k"] + 1, alpha=alpha)
        state.update(mapping=mapping, stationarity=stationarity, noise=noise)
        if isinstance(self.batch_size, GrowingBatch):
            self.batch_size.adjust(state)
        return state, Report(sample, alpha, stationarity, self.weight(alpha))

    def measure(self, state: State) -> Callable[[Array], float]:
        """The stationarity that a gradient would show at this step."""
        x, alpha = state["x"], self.alpha(state)

        def stationarity(gradient: Array) -> float:
            with np.errstate(over="ignore", invalid="ignore"):
                return float(np.linalg.norm(self.stepper.mapping(x, gradient, alpha)))

        return stationarity

    def _size(self, state: State) -> Any:
        if isinstance(self.batch_size, GrowingBatch):
            return self.batch_size.size(state)
        return at("batch_size", self.batch_size, state["k"], checks.whole)
