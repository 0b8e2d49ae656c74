"""The step that all the gradient methods share."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from rayopt.bias.grid import as_levels
from rayopt.core import checks
from rayopt.core.errors import SettingsError
from rayopt.core.oracle import Array
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.base import Report, Sized
from rayopt.solvers.eta.measured import Bias, make_rule
from rayopt.solvers.eta.rules import Rule
from rayopt.solvers.parts.bregman import Geometry, ProximalStep
from rayopt.solvers.parts.estimators import Sample
from rayopt.solvers.parts.regularizers import Regularizer
from rayopt.solvers.parts.schedules import AutoStep, GrowingBatch, at
from rayopt.solvers.parts.state import State
from rayopt.solvers.parts.updates import Update, smooth_update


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


@dataclass(frozen=True, kw_only=True)
class Smooth(Method):
    update: Update | None = None

    @cached_property
    def stepper(self) -> Update:
        return smooth_update(self.update)


@dataclass(frozen=True, kw_only=True)
class Adaptive(Method):
    eta: Iterable[float]
    bias: Bias = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.rule

    @cached_property
    def levels(self) -> tuple[float, ...]:
        return as_levels("eta", self.eta)

    @cached_property
    def rule(self) -> Rule:
        return make_rule(self.levels, self.bias)

    def init(self, x: Array, sampler: Sampler) -> State:
        return super().init(x, sampler).but(rule=self.rule.init(x))


@dataclass(frozen=True, kw_only=True)
class Proximal(Method):
    regularizer: Regularizer | None = None
    geometry: Geometry = None

    @cached_property
    def stepper(self) -> Update:
        return ProximalStep(self.regularizer, self.geometry)
