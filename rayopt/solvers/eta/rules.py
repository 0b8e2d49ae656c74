"""What a rule for η is, and the paper's rule, for a known h_b."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from rayopt.bias.calibration import measure_coupling
from rayopt.bias.models import BiasFunction
from rayopt.core import Array, Record, SettingsError, checks
from rayopt.sampling.batch import Batch
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.parts.estimators import Plain, Sample, plain

StateT = TypeVar("StateT", bound=Record)


@dataclass(frozen=True)
class Condition:
    """h_b²(η) ≤ scale × (s − slack)², and under Option II q(η) ≤ τ s², for a stationarity s."""

    scale: float
    #: From a gradient at the current x, to the vector whose norm is s.
    mapping: Callable[[Array], Array]
    slack: float = 0.0
    tau: float | None = None
    #: Whether the update ignores the length of the gradient, as Adam's does.
    scale_free: bool = False
    #: Where gradients are scaled: the norm in the problem's units of one like this of norm 1.
    unit: Callable[[Array], float] = lambda gradient: 1.0
    #: An h_b² that costs less in f than the steps still gain, where the solver can tell.
    allowance: float = 0.0
    batch_size: int = 1
    #: Whether a group of blocks has been wild of late.
    wild: bool = False

    @np.errstate(over="ignore", invalid="ignore")
    def measure(self, gradient: Array) -> float:
        return float(np.linalg.norm(self.mapping(gradient)))

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def needs(self, bias: Array, coupling: Array | float | None) -> Array:
        """The least s² at which each level passes."""
        needs = (bias / np.sqrt(self.scale) + self.slack) ** 2
        if self.tau is not None and coupling is not None:
            needs = np.maximum(needs, coupling / self.tau)
        needs[-1] = -np.inf  # the cap η̄ always passes
        return np.where(np.isnan(needs), np.inf, needs)


class Search(NamedTuple):
    """What step k asks of a rule: a level that meets the condition at x, on a batch of `size`."""

    x: Array
    k: int
    sampler: Sampler
    size: int
    condition: Condition
    #: Whether η may fall.
    descend: bool
    #: That of the step before.
    stationarity: float = math.nan
    #: How a measuring rule should cut the batch, if not as usual.
    blocks: int | None = None
    #: What a measuring rule draws its batches with, in place of `Sampler.batch`.
    draw: Callable[..., Batch] | None = None

    def batch(self, size: int, blocks: int | None) -> Batch:
        return (self.draw or self.sampler.batch)(size, blocks=blocks)


def tabulate(name: str, function: BiasFunction, levels: tuple[float, ...]) -> Array:
    """A user's h_b or q on the grid, which must be finite and must not rise."""
    if not callable(function):
        raise SettingsError(f"{name} must be a function of eta or None, got {function!r}")
    values = np.array(
        [checks.non_negative(f"{name}({eta})", float(function(eta))) for eta in levels]
    )
    for j in np.flatnonzero(values[1:] > values[:-1] * (1 + 1e-12)):
        raise SettingsError(
            f"{name} must not rise with eta, but {name}({levels[j]}) = {values[j]:.4g} "
            f"and {name}({levels[j + 1]}) = {values[j + 1]:.4g}"
        )
    return values


class Rule(ABC, Generic[StateT]):
    """Its methods take its own state. They give the next one, and the step's sample."""

    @abstractmethod
    def init(self, x: Array) -> StateT: ...

    @abstractmethod
    def search(self, state: StateT, step: Search) -> tuple[StateT, Sample]:
        """Choose η from the gradients of one batch at the current x."""

    @abstractmethod
    def follow(self, state: StateT, step: Search, estimator: Plain) -> tuple[StateT, Sample]:
        """Choose η before sampling, from the steps before."""


class KnownState(Record):
    #: The position of η in the grid.
    level: int = 0
    #: q on the grid where it has to be measured, and the step at which that is next done.
    coupling: Array | None = None
    coupling_due: int = 0


@dataclass(frozen=True, eq=False)
class Known(Rule[KnownState]):
    """The paper's rule: the smallest level that passes."""

    levels: tuple[float, ...]
    bias: Array
    coupling: Array | None

    def init(self, x: Array) -> KnownState:
        return KnownState()

    def search(self, state: KnownState, step: Search) -> tuple[KnownState, Sample]:
        state, needs = self._prepare(state, step)
        batch = step.sampler.batch(step.size)
        for level, eta in enumerate(self.levels):
            sample = plain(batch, step.x, eta, extendable=eta < self.levels[-1])
            norm = step.condition.measure(sample.gradient)
            if needs[level] <= norm * norm:
                break
        return state.replace(level=level), replace(sample, bias=float(self.bias[level]))

    def follow(
        self, state: KnownState, step: Search, estimator: Plain
    ) -> tuple[KnownState, Sample]:
        state, needs = self._prepare(state, step)
        level = state.level
        if step.k:
            square, top = step.stationarity * step.stationarity, len(needs) - 1
            level = next(
                (j for j in range(0 if step.descend else level, top) if needs[j] <= square), top
            )
        eta = self.levels[level]
        estimate = step.sampler.batch(step.size).estimate(estimator.queries(step.x, eta))
        sample = estimator.sample(estimate, eta, step.size)
        return state.replace(level=level), replace(sample, bias=float(self.bias[level]))

    def _prepare(self, state: KnownState, step: Search) -> tuple[KnownState, Array]:
        coupling = self.coupling
        if step.condition.tau is not None and coupling is None:
            if step.k >= state.coupling_due:
                found = measure_coupling(step.sampler, step.x, self.levels, step.size)
                state = state.replace(coupling=found, coupling_due=2 * step.k + 20)
            coupling = state.coupling
        return state, step.condition.needs(self.bias, coupling)
