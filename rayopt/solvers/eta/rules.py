"""What a rule for η is, and the paper's rule, for a known h_b."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rayopt.bias.coupling import measure_coupling
from rayopt.core import checks
from rayopt.core.errors import SettingsError
from rayopt.core.oracle import Array
from rayopt.core.records import Record
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.parts.estimators import Plain, Sample, plain
from rayopt.solvers.parts.state import State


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

    @np.errstate(over="ignore", invalid="ignore")
    def measure(self, gradient: Array) -> float:
        return float(np.linalg.norm(self.mapping(gradient)))

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def needs(self, bias: Array, coupling: Any) -> Array:
        """The least s² at which each level passes."""
        needs = (bias / np.sqrt(self.scale) + self.slack) ** 2
        if self.tau is not None:
            needs = np.maximum(needs, coupling / self.tau)
        needs[-1] = -np.inf  # the cap η̄ always passes
        return np.where(np.isnan(needs), np.inf, needs)


def tabulate(name: str, function: Any, levels: tuple[float, ...]) -> Array:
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


class Rule(ABC):
    """Its methods give its record for `State.rule`, and the step's sample."""

    @abstractmethod
    def init(self, x: Array) -> Any: ...

    @abstractmethod
    def search(
        self, state: State, sampler: Sampler, size: int, condition: Condition, *, descend: bool
    ) -> tuple[Any, Sample]:
        """Choose η from the gradients of one batch at the current x."""

    @abstractmethod
    def follow(
        self,
        state: State,
        sampler: Sampler,
        size: int,
        condition: Condition,
        estimator: Plain,
        *,
        descend: bool,
    ) -> tuple[Any, Sample]:
        """Choose η before sampling, from the steps before."""


class Choice(Record):
    #: The position of η in the grid.
    level: int = 0
    #: q on the grid where it has to be measured, and the step at which that is next done.
    coupling: Array | None = None
    coupling_due: int = 0


@dataclass(frozen=True, eq=False)
class Known(Rule):
    """The paper's rule: the smallest level that passes."""

    levels: tuple[float, ...]
    bias: Array
    coupling: Array | None

    def init(self, x: Array) -> Choice:
        return Choice()

    def search(
        self, state: State, sampler: Sampler, size: int, condition: Condition, *, descend: bool
    ) -> tuple[Choice, Sample]:
        choice, needs = self._prepare(state, sampler, size, condition)
        batch = sampler.batch(size)
        for level, eta in enumerate(self.levels):
            sample = plain(batch, state.x, eta, extendable=eta < self.levels[-1])
            norm = condition.measure(sample.gradient)
            if needs[level] <= norm * norm:
                break
        return choice.but(level=level), replace(sample, bias=float(self.bias[level]))

    def follow(
        self,
        state: State,
        sampler: Sampler,
        size: int,
        condition: Condition,
        estimator: Plain,
        *,
        descend: bool,
    ) -> tuple[Choice, Sample]:
        choice, needs = self._prepare(state, sampler, size, condition)
        level = choice.level
        if state.k:
            square, top = state.stationarity * state.stationarity, len(needs) - 1
            level = next(
                (j for j in range(0 if descend else level, top) if needs[j] <= square), top
            )
        eta = self.levels[level]
        estimate = sampler.batch(size).estimate(estimator.queries(state.x, eta))
        sample = estimator.sample(estimate, eta, size)
        return choice.but(level=level), replace(sample, bias=float(self.bias[level]))

    def _prepare(
        self, state: State, sampler: Sampler, size: int, condition: Condition
    ) -> tuple[Choice, Array]:
        choice, coupling = state.rule, self.coupling
        if condition.tau is not None and coupling is None:
            if state.k >= choice.coupling_due:
                found = measure_coupling(sampler, state.x, self.levels, size)
                choice = choice.but(coupling=found, coupling_due=2 * state.k + 20)
            coupling = choice.coupling
        return choice, condition.needs(self.bias, coupling)
