"""What a solver is."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Generic, Self

from typing_extensions import TypeVar

from rayopt.core import Array, Json, Oracle, Record
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.parts.estimators import Sample
from rayopt.solvers.parts.schedules import AutoStep, Schedule

StateT = TypeVar("StateT", bound=Record, default=Any)
OracleT = TypeVar("OracleT", bound=Oracle, default=Oracle, contravariant=True)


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
    #: Whether the solver expects nothing more of further steps. A stopping rule may go by it.
    converged: bool = False
    #: The solver has yet to check its answer, so neither `limit` nor a tolerance ends the run.
    provisional: bool = False
    #: Whether `limit` says why the answer is no optimum.
    stuck: bool = False

    @property
    def accuracy(self) -> float:
        return self.stationarity if self.error is None else self.error

    def within(self, tolerance: float) -> bool:
        """A biased gradient can vanish far from the optimum, so the bias must be small too."""
        return 0 < tolerance >= self.accuracy and not self.sample.bias > tolerance


class Solver(ABC, Generic[StateT, OracleT]):
    """Immutable settings. All that changes lies in the state, which is a `Record`."""

    #: Whether a gradient that grows many times over may mean that the steps are too long.
    _can_diverge: ClassVar[bool] = True

    @abstractmethod
    def init(self, x: Array, sampler: Sampler[OracleT]) -> StateT:
        """Check the settings against the problem, without sampling. The state has a field x."""

    @abstractmethod
    def step(self, state: StateT, sampler: Sampler[OracleT]) -> tuple[StateT, Report]:
        """One update. The given state and its arrays are left as they are."""

    def penalty(self, x: Array) -> float:
        """r(x)."""
        return 0.0

    def objective(self, oracle: OracleT, x: Array) -> float | None:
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

    def fitted_to(self, oracle: OracleT) -> Self:
        """The same solver, with any settings that it leaves to the oracle filled in."""
        return self

    def _begin(self, state: StateT, sampler: Sampler[OracleT]) -> StateT:
        """Before the first draw, whatever the budget: find a start that takes samples to find."""
        return state

    def _save(self, state: StateT, oracle: OracleT, folder: Path) -> None:
        """Ahead of a checkpoint: store what is too large to be written again each time."""

    def _load(self, state: StateT, oracle: OracleT, folder: Path) -> None:
        """On a resume: read that back."""

    def _tuning(self) -> Json:
        """By name, the frozen configs of tuned numbers that it uses. A run folder keeps them."""
        return {}


#: One that was chosen by name, so that only its `init` can tell whether the oracle suits it.
AnySolver = Solver[Any, Any]


@dataclass(frozen=True, kw_only=True)
class Sized(Solver[StateT, OracleT]):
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
