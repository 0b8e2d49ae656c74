"""What a solver is, and the step that all the gradient methods share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from rayopt import checks
from rayopt.errors import SettingsError
from rayopt.oracle import Array, Oracle
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.estimators import Sample
from rayopt.solvers.schedules import AutoStep, GrowingBatch, Schedule, at
from rayopt.solvers.state import State
from rayopt.solvers.updates import Update
from rayopt.spelling import Spelt


@dataclass(frozen=True)
class Report:
    """What one step did. None of it is needed to take the next."""

    sample: Sample
    step_size: float
    stationarity: float
    #: The chance of the step's starting point to be the theorems' x_R, up to a constant.
    weight: float
    #: More for the step's row of the history.
    columns: Mapping[str, float] = field(default_factory=dict)
    #: From a solver that settles, once it can do no better: what limits it.
    limit: str | None = None
    #: From a solver that averages: the stationarity that its answer is likely to have.
    error: float | None = None

    @property
    def accuracy(self) -> float:
        return self.stationarity if self.error is None else self.error


class Solver(Spelt, ABC):
    """Immutable settings. All that changes lies in the state, which is a `Record`."""

    @abstractmethod
    def init(self, x: Array, sampler: Sampler) -> Any:
        """Check the settings against the problem, without sampling. The state has a field x."""

    @abstractmethod
    def step(self, state: Any, sampler: Sampler) -> tuple[Any, Report]:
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

    @property
    def levels(self) -> tuple[float, ...]:
        """The values of η that are known before the run."""
        return ()

    @property
    def settles(self) -> bool:
        """Whether it says when it can do no better, so that a run needs no budget."""
        return False

    def fitted_to(self, oracle: Oracle) -> "Solver":
        """The same solver, with any settings that it leaves to the oracle filled in."""
        return self


@dataclass(frozen=True, kw_only=True)
class Sized(Solver):
    """A solver with a step size, which a comparison can sweep."""

    step_size: Schedule | AutoStep

    def scaled(self, factor: float) -> Self:
        """The same solver with its step size multiplied."""
        step = self.step_size
        if isinstance(step, AutoStep):
            return replace(self, step_size=AutoStep(factor * step.start))
        return replace(
            self, step_size=(lambda k: factor * step(k)) if callable(step) else factor * step
        )


@dataclass(frozen=True, kw_only=True)
class Method(Sized):
    """A gradient method: `estimate` joins an η rule to an estimator, and `stepper` moves x."""

    batch_size: int | Callable[[int], int] | GrowingBatch

    def __post_init__(self) -> None:
        self.first_alpha()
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

    @abstractmethod
    def estimate(self, state: State, sampler: Sampler, size: int) -> tuple[State, Sample]:
        """The gradient estimate of step `state.k`, and the state with what it has learnt."""

    def first_alpha(self) -> float:
        if isinstance(self.step_size, AutoStep):
            return float(self.step_size.start)
        return at("step_size", self.step_size, 0, checks.positive)

    def alpha(self, state: State) -> float:
        if isinstance(self.step_size, AutoStep):
            return float(state.step_size.size)
        return at("step_size", self.step_size, state.k, checks.positive)

    def weight(self, alpha: float) -> float:
        return alpha

    def penalty(self, x: Array) -> float:
        return self.stepper.penalty(x)

    def init(self, x: Array, sampler: Sampler) -> State:
        for eta in self.levels:
            sampler.oracle.check_eta(eta)
        state = State(
            x,
            update=self.stepper.init(x),
            step_size=self.step_size.init(x) if isinstance(self.step_size, AutoStep) else None,
            batch_size=(
                self.batch_size.init() if isinstance(self.batch_size, GrowingBatch) else None
            ),
        )
        sampler.cut(self._size(state))
        self.stepper.check(x, sampler.oracle)
        return state

    def step(self, state: State, sampler: Sampler) -> tuple[State, Report]:
        x, alpha = state.x, self.alpha(state)
        state, sample = self.estimate(state, sampler, self._size(state))
        if isinstance(self.step_size, AutoStep):
            with np.errstate(over="ignore", invalid="ignore"):
                norm = float(np.linalg.norm(self.mapping(state)(sample.gradient)))
            travel = self.step_size.adjust(state.step_size, x, norm)
            state, alpha = state.but(step_size=travel), travel.size
        # The driver reports overflow as divergence, so NumPy need not warn of it.
        with np.errstate(over="ignore", invalid="ignore"):
            moved, update = self.stepper.apply(state, sample, alpha, sampler.oracle)
            mapping = self.stepper.mapping(x, sample.gradient, alpha, moved)
            stationarity = float(np.linalg.norm(mapping))
            # Coordinates that the prox holds still pass none of their noise on.
            noise = sample.noise * np.count_nonzero(mapping) / x.size
        if isinstance(self.batch_size, GrowingBatch):
            growth = self.batch_size.adjust(state.batch_size, stationarity, noise)
            state = state.but(batch_size=growth)
        last = {"alpha": alpha, "mapping": mapping, "stationarity": stationarity, "noise": noise}
        state = state.but(x=moved, k=state.k + 1, update=update, **last)
        return state, Report(sample, alpha, stationarity, self.weight(alpha))

    def mapping(self, state: State) -> Callable[[Array], Array]:
        """From a gradient, to the vector whose norm would be this step's stationarity."""
        return partial(self.stepper.mapping, state.x, alpha=self.alpha(state))

    def _size(self, state: State) -> Any:
        if isinstance(self.batch_size, GrowingBatch):
            return state.batch_size.size
        return at("batch_size", self.batch_size, state.k, checks.whole)
