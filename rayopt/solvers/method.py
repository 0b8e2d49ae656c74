"""The step that all the gradient methods share."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from rayopt.bias.estimator import BiasConfig
from rayopt.bias.grid import as_levels
from rayopt.core import Array, Json, SettingsError, checks
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.base import OracleT, Report, Sized
from rayopt.solvers.eta.measured import Bias, Measured, make_rule
from rayopt.solvers.eta.rules import Rule
from rayopt.solvers.parts.bregman import Geometry, ProximalStep
from rayopt.solvers.parts.estimators import Sample
from rayopt.solvers.parts.regularizers import Regularizer
from rayopt.solvers.parts.schedules import AutoStep, GrowingBatch, at
from rayopt.solvers.parts.state import MethodState
from rayopt.solvers.parts.updates import GradientStep, Update, smooth_update


@dataclass(frozen=True, kw_only=True)
class Method(Sized[MethodState, OracleT]):
    """A gradient method: `estimate` joins an η rule to an estimator, and `stepper` moves x."""

    batch_size: int | Callable[[int], int] | GrowingBatch

    def __post_init__(self) -> None:
        self.first_alpha()
        if not isinstance(self.batch_size, GrowingBatch):
            at("batch_size", self.batch_size, 0, checks.whole)
        plain = GradientStep, ProximalStep
        if isinstance(self.step_size, AutoStep) and not isinstance(self.stepper, plain):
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
    def estimate(
        self, state: MethodState, sampler: Sampler[OracleT], size: int
    ) -> tuple[MethodState, Sample]:
        """The gradient estimate of step `state.k`, and the state with what it has learnt."""

    def first_alpha(self) -> float:
        if isinstance(self.step_size, AutoStep):
            return float(self.step_size.start)
        return at("step_size", self.step_size, 0, checks.positive)

    def alpha(self, state: MethodState) -> float:
        if isinstance(self.step_size, AutoStep):
            assert state.step_size is not None
            return float(state.step_size.size)
        return at("step_size", self.step_size, state.k, checks.positive)

    def weight(self, alpha: float) -> float:
        return alpha

    def penalty(self, x: Array) -> float:
        return self.stepper.penalty(x)

    def init(self, x: Array, sampler: Sampler[OracleT]) -> MethodState:
        for eta in self.levels:
            sampler.oracle.check_eta(eta)
        step = self.step_size.init(x) if isinstance(self.step_size, AutoStep) else None
        batch = self.batch_size.init() if isinstance(self.batch_size, GrowingBatch) else None
        state = MethodState(x, update=self.stepper.init(x), step_size=step, batch_size=batch)
        sampler.cut(self._size(state))
        self.stepper.check(x, sampler.oracle)
        return state

    def step(self, state: MethodState, sampler: Sampler[OracleT]) -> tuple[MethodState, Report]:
        x, alpha = state.x, self.alpha(state)
        state, sample = self.estimate(state, sampler, self._size(state))
        if isinstance(self.step_size, AutoStep) and state.step_size:
            with np.errstate(over="ignore", invalid="ignore"):
                norm = float(np.linalg.norm(self.mapping(state)(sample.gradient)))
            travel = self.step_size.adjust(state.step_size, x, norm)
            state, alpha = state.replace(step_size=travel), travel.size
        # The driver reports overflow as divergence, so NumPy need not warn of it.
        with np.errstate(over="ignore", invalid="ignore"):
            moved, update = self.stepper.apply(state, sample, alpha, sampler.oracle)
            mapping = self.stepper.mapping(x, sample.gradient, alpha, moved)
            stationarity = float(np.linalg.norm(mapping))
            # Coordinates that the prox holds still pass none of their noise on.
            noise = sample.noise * np.count_nonzero(mapping) / x.size
        if isinstance(self.batch_size, GrowingBatch) and state.batch_size:
            growth = self.batch_size.adjust(state.batch_size, stationarity, noise)
            state = state.replace(batch_size=growth)
        last = {"alpha": alpha, "mapping": mapping, "stationarity": stationarity, "noise": noise}
        state = state.replace(x=moved, k=state.k + 1, update=update, **last)
        return state, Report(sample, alpha, stationarity, self.weight(alpha))

    def mapping(self, state: MethodState) -> Callable[[Array], Array]:
        """From a gradient, to the vector whose norm would be this step's stationarity."""
        return partial(self.stepper.mapping, state.x, alpha=self.alpha(state))

    def _size(self, state: MethodState) -> int:
        if isinstance(self.batch_size, GrowingBatch):
            assert state.batch_size is not None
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
    _bias_config: ClassVar[BiasConfig] = BiasConfig()

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.rule

    @cached_property
    def levels(self) -> tuple[float, ...]:
        return as_levels("eta", self.eta)

    @cached_property
    def rule(self) -> Rule[Any]:
        return make_rule(self.levels, self.bias, None, self._bias_config)

    def _tuning(self) -> Json:
        return {"bias": self._bias_config} if isinstance(self.rule, Measured) else {}

    def init(self, x: Array, sampler: Sampler) -> MethodState:
        return super().init(x, sampler).replace(rule=self.rule.init(x))


@dataclass(frozen=True, kw_only=True)
class Proximal(Method[OracleT]):
    regularizer: Regularizer | None = None
    geometry: Geometry = None

    @cached_property
    def stepper(self) -> Update:
        return ProximalStep(self.regularizer, self.geometry)
