"""Rules that choose η from a grid: the paper's, for a known h_b, and ours, which measures it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from rayopt import checks
from rayopt.bias.tracker import MeasuredBias, Tracker
from rayopt.errors import SettingsError
from rayopt.oracle import Array
from rayopt.records import Record
from rayopt.sampling.sampler import Batch, Sampler
from rayopt.solvers.estimators import Sample, plain
from rayopt.solvers.state import State

Bias = Callable[[Any], float] | MeasuredBias | None


@dataclass(frozen=True)
class Condition:
    """h_b²(η) ≤ scale × (s − slack)², and under Option II q(η) ≤ τ s², for a stationarity s."""

    scale: float
    #: s as a function of a gradient at the current x.
    measure: Callable[[Array], float]
    slack: float = 0.0
    tau: float | None = None


class LastGradient(Record, prefix="jitter."):
    g: Array | None = None
    eta: float | Fraction | None = None


class Choice(Record):
    """What a rule remembers. The paper's rule needs only `level`."""

    #: The position of η in the grid.
    level: int
    #: The tracker's `Tracked`, where there is a tracker.
    tracked: Any
    #: What the next change of the gradient is measured from.
    last: LastGradient
    #: Since the level last moved: the steps, their mean s² less the noise, and the summed
    #: evidence for climbing and for descending.
    stay: int = 0
    signal: float = 0.0
    shortfall: float = 0.0
    surplus: float = 0.0
    #: The noise as the change from step to step shows it.
    jitter: float | None = None

    def at(self, level: int) -> "Choice":
        """At another level, where the evidence starts afresh."""
        return Choice(level, self.tracked, self.last)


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


def make_rule(
    levels: tuple[float, ...], bias: Bias, q: Any = None, *, needs_q: bool = False
) -> "Rule":
    coupling = None if q is None else tabulate("q", q, levels)
    if bias is None or isinstance(bias, MeasuredBias):
        if len(levels) == 1:  # there is nothing to choose, so nothing to measure
            return Known(levels, np.zeros(1), np.zeros(1), None)
        return Measured(levels, None, coupling, Tracker(levels, bias or MeasuredBias()))
    tracker = Tracker(levels, MeasuredBias()) if needs_q and q is None and len(levels) > 1 else None
    return Known(levels, tabulate("bias", bias, levels), coupling, tracker)


@dataclass(frozen=True, eq=False)
class Rule(ABC):
    levels: tuple[float, ...]
    #: h_b and q on the grid where the user gave them. The tracker measures what is missing.
    given_bias: Array | None
    given_coupling: Array | None
    tracker: Tracker | None

    def init(self, x: Array) -> Choice:
        return Choice(0, self.tracker and self.tracker.init(x), LastGradient())

    @abstractmethod
    def search(
        self, state: State, sampler: Sampler, size: int, condition: Condition
    ) -> tuple[Choice, Sample]:
        """Choose η from the gradients of one batch at the current x."""

    @abstractmethod
    def select(
        self, state: State, sampler: Sampler, size: int, condition: Condition, *, descend: bool
    ) -> Choice:
        """Choose η before sampling, from the stationarity of the step before."""

    def noise(self, choice: Choice, spread: float, size: int) -> float:
        if self.tracker is None:
            return spread
        return self.tracker.noise(choice.tracked, choice.level, spread, size)

    def draw(self, choice: Choice, batch: Batch, x: Array, *, extendable: bool = False) -> Sample:
        """The plain gradient at the chosen level, with all that the rule knows of its noise."""
        sample = plain(batch, x, self.levels[choice.level], extendable=extendable)
        return replace(sample, noise=self.noise(choice, sample.noise, batch.size))

    def label(self, choice: Choice, sample: Sample) -> tuple[Choice, Sample]:
        """Take note of a step's final sample, and give it its bias."""
        return choice, replace(sample, bias=float(self._bias(choice)[choice.level]))

    def _bias(self, choice: Choice) -> Array:
        return self.given_bias if self.given_bias is not None else choice.tracked.h

    def _refreshed(self, state: State, sampler: Sampler, size: int) -> Choice:
        choice: Choice = state.rule
        if self.tracker is None:
            return choice
        tracked = self.tracker.refresh(choice.tracked, sampler, state.x, choice.level, size)
        return choice if tracked is choice.tracked else choice.but(tracked=tracked)

    def _needs(self, choice: Choice, harm: Array, condition: Condition) -> Array:
        """The least s² at which each level passes, given the bias that is held against it."""
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            needs = (harm / np.sqrt(condition.scale) + condition.slack) ** 2
            if condition.tau is not None and self.given_coupling is not None:
                needs = np.maximum(needs, self.given_coupling / condition.tau)
            elif condition.tau is not None and self.tracker:
                needs = np.maximum(needs, self.tracker.coupling(choice.tracked) / condition.tau)
        needs[-1] = -np.inf  # the cap η̄ always passes
        return np.where(np.isnan(needs), np.inf, needs)


def _lowest(needs: Array, square: float, start: int = 0) -> int:
    return next((j for j in range(start, len(needs)) if needs[j] <= square), len(needs) - 1)


class Known(Rule):
    """The paper's rule: the smallest level that passes."""

    def search(
        self, state: State, sampler: Sampler, size: int, condition: Condition
    ) -> tuple[Choice, Sample]:
        choice, needs = self._prepare(state, sampler, size, condition)
        batch = sampler.batch(size)
        for level, eta in enumerate(self.levels):
            sample = plain(batch, state.x, eta, extendable=eta < self.levels[-1])
            norm = condition.measure(sample.gradient)
            if needs[level] <= norm * norm:
                break
        return self.label(choice.at(level), sample)

    def select(
        self, state: State, sampler: Sampler, size: int, condition: Condition, *, descend: bool
    ) -> Choice:
        choice, needs = self._prepare(state, sampler, size, condition)
        if state.k == 0:
            return choice
        square = state.stationarity * state.stationarity
        return choice.at(_lowest(needs, square, 0 if descend else choice.level))

    def _prepare(
        self, state: State, sampler: Sampler, size: int, condition: Condition
    ) -> tuple[Choice, Array]:
        if self.tracker and state.k == 0:
            choice = state.rule.but(tracked=self.tracker.pilot(sampler, state.x, size)[0])
        else:
            choice = self._refreshed(state, sampler, size)
        return choice, self._needs(choice, self._bias(choice), condition)


class Measured(Rule):
    """Start at the last level, and move when the evidence outweighs the noise.

    Noise inflates s², so it is taken out. What is left is too unsteady to test step by step, so
    the shortfall is added up over steps (a CUSUM test). Without noise that reacts at once. With
    noise, a bias of any size is answered after about as many steps as it takes to matter.
    """

    tracker: Tracker

    def search(
        self, state: State, sampler: Sampler, size: int, condition: Condition
    ) -> tuple[Choice, Sample]:
        choice, needs = self._prepare(state, sampler, size, condition)
        batch, level = sampler.batch(size), -1
        while choice.level > level:
            level = choice.level
            sample = self.draw(choice, batch, state.x, extendable=level < len(self.levels) - 1)
            norm = condition.measure(sample.gradient)
            signal = norm * norm - sample.noise
            choice = _climb(choice, needs, signal, sample.noise)
        choice, sample = self.label(choice, sample)
        return _descend(choice, needs, signal, sample.noise), sample

    def select(
        self, state: State, sampler: Sampler, size: int, condition: Condition, *, descend: bool
    ) -> Choice:
        choice, needs = self._prepare(state, sampler, size, condition)
        if state.k == 0:
            return choice
        signal = state.stationarity * state.stationarity - state.noise
        after = _climb(choice, needs, signal, state.noise)
        if descend and after.level == choice.level:
            return _descend(after, needs, signal, state.noise)
        return after

    def _prepare(
        self, state: State, sampler: Sampler, size: int, condition: Condition
    ) -> tuple[Choice, Array]:
        if state.mapping is not None:
            choice = self._refreshed(state, sampler, size)
            return choice, self._needs(choice, self._harm(choice, state.mapping), condition)
        tracked, pilot = self.tracker.pilot(sampler, state.x, size)
        choice = state.rule.but(tracked=tracked)
        needs = self._needs(choice, self._harm(choice, pilot.gradients), condition)
        norms = np.array([condition.measure(gradient) for gradient in pilot.gradients])
        return choice.at(int(np.argmax(np.sqrt(np.maximum(needs, 0)) <= norms))), needs

    def _harm(self, choice: Choice, directions: Array) -> Array:
        # Only the part of the bias along the step can spoil descent, so that counts in full. The
        # rest mostly shortens the step or lies in stiff directions, and counts half.
        bias = self._bias(choice)
        return np.clip(self.tracker.along(choice.tracked, directions), bias / 2, bias)

    def noise(self, choice: Choice, spread: float, size: int) -> float:
        return max(super().noise(choice, spread, size), choice.jitter or 0.0)

    def label(self, choice: Choice, sample: Sample) -> tuple[Choice, Sample]:
        assert sample.estimate is not None
        if choice.tracked.shared.any() or math.isnan(sample.estimate.noise()):
            # The blocks do not show all the noise, but the change from step to step does.
            jitter = choice.jitter
            if choice.last.eta == sample.eta:
                with np.errstate(over="ignore", invalid="ignore"):
                    change = float(np.sum((sample.gradient - choice.last.g) ** 2)) / 2
                jitter = 0.8 * (change if jitter is None else jitter) + 0.2 * change
            choice = choice.but(jitter=jitter, last=LastGradient(sample.gradient, sample.eta))
        return super().label(choice, sample)


def _climb(choice: Choice, needs: Array, signal: float, noise: float) -> Choice:
    level = choice.level
    if level == len(needs) - 1 or not math.isfinite(signal):
        return choice
    # A mean over the stay at this level, weighted toward its end, and never above what this step
    # plainly shows.
    stay = choice.stay + 1
    mean = choice.signal + (signal - choice.signal) * 2 / (stay + 1)
    signal = float(min(mean, signal + 2 * noise))
    shortfall = max(0.0, float(choice.shortfall + needs[level] - max(signal, 0)))
    if shortfall <= 2 * noise:
        return choice.but(stay=stay, signal=signal, shortfall=shortfall)
    # One level at a time: a vanishing biased gradient says nothing of how high to go.
    return choice.at(level + 1)


def _descend(choice: Choice, needs: Array, signal: float, noise: float) -> Choice:
    level = choice.level
    if level == 0 or not math.isfinite(signal):
        return choice
    # The margins keep the level from swinging, and one lucky batch from lowering it.
    spare = min(signal - noise / 2 - 1.5 * needs[level - 1], 2 * noise)
    surplus = max(0.0, float(choice.surplus + spare))
    if spare >= 0 and surplus >= 3 * noise:
        return choice.at(level - 1)
    return choice.but(surplus=surplus)
