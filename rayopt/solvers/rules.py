"""Rules that choose η from a grid: the paper's, for a known h_b, and ours, which measures it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rayopt import checks
from rayopt.bias.tracker import MeasuredBias, Tracker
from rayopt.errors import SettingsError
from rayopt.oracle import Array
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.estimators import Sample, plain
from rayopt.solvers.schedules import State

Bias = Callable[[Any], float] | MeasuredBias | None


@dataclass(frozen=True)
class Condition:
    """h_b²(η) ≤ scale × (s − slack)², and under Option II q(η) ≤ τ s², for a stationarity s."""

    scale: float
    #: s as a function of a gradient at the current x.
    measure: Callable[[Array], float]
    slack: float = 0.0
    tau: float | None = None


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
    """Keeps the position of the current level in `state["level"]`."""

    levels: tuple[float, ...]
    #: h_b and q on the grid where the user gave them. The tracker measures what is missing.
    given_bias: Array | None
    given_coupling: Array | None
    tracker: Tracker | None

    @abstractmethod
    def search(self, state: State, sampler: Sampler, size: int, condition: Condition) -> Sample:
        """Choose η from the gradients of one batch at the current x."""

    @abstractmethod
    def select(
        self, state: State, sampler: Sampler, size: int, condition: Condition, *, descend: bool
    ) -> float:
        """Choose η before sampling, from the stationarity of the step before."""

    def noise(self, state: State, spread: float, size: int) -> float:
        return self.tracker.noise(state, state["level"], spread, size) if self.tracker else spread

    def label(self, state: State, sample: Sample) -> Sample:
        return replace(sample, bias=float(self._bias(state)[state["level"]]))

    def _bias(self, state: State) -> Array:
        return self.given_bias if self.given_bias is not None else state["bias.h"]

    def _harm(self, state: State) -> Array:
        """The bias that is held against each level."""
        return self._bias(state)

    def _needs(self, state: State, condition: Condition) -> Array:
        """The least s² at which each level passes. The cap η̄ always does."""
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            needs = (self._harm(state) / np.sqrt(condition.scale) + condition.slack) ** 2
            if condition.tau is not None and self.given_coupling is not None:
                needs = np.maximum(needs, self.given_coupling / condition.tau)
            elif condition.tau is not None and self.tracker:
                needs = np.maximum(needs, self.tracker.coupling(state) / condition.tau)
        needs[-1] = -np.inf
        return np.where(np.isnan(needs), np.inf, needs)


def _lowest(needs: Array, square: float, start: int = 0) -> int:
    return next((j for j in range(start, len(needs)) if needs[j] <= square), len(needs) - 1)


class Known(Rule):
    """The paper's rule: the smallest level that passes."""

    def search(self, state: State, sampler: Sampler, size: int, condition: Condition) -> Sample:
        needs = self._prepare(state, sampler, size, condition)
        batch = sampler.batch(size)
        for level, eta in enumerate(self.levels):
            sample = plain(batch, state["x"], eta, extendable=eta < self.levels[-1])
            state["level"] = level
            norm = condition.measure(sample.gradient)
            if needs[level] <= norm * norm:
                break
        return self.label(state, sample)

    def select(
        self, state: State, sampler: Sampler, size: int, condition: Condition, *, descend: bool
    ) -> float:
        needs = self._prepare(state, sampler, size, condition)
        if state["k"] > 0:
            square = state["stationarity"] * state["stationarity"]
            state["level"] = _lowest(needs, square, 0 if descend else state["level"])
        return self.levels[state["level"]]

    def _prepare(self, state: State, sampler: Sampler, size: int, condition: Condition) -> Array:
        state.setdefault("level", 0)
        if self.tracker and state["k"] == 0:
            self.tracker.pilot(state, sampler, size)
        elif self.tracker:
            self.tracker.refresh(state, sampler, state["level"], size)
        return self._needs(state, condition)


class Measured(Rule):
    """Start at the last level, and move when the evidence outweighs the noise.

    Noise inflates s², so it is taken out. What is left is too unsteady to test step by step, so
    the shortfall is added up over steps (a CUSUM test). Without noise that reacts at once. With
    noise, a bias of any size is answered after about as many steps as it takes to matter.
    """

    tracker: Tracker

    def search(self, state: State, sampler: Sampler, size: int, condition: Condition) -> Sample:
        needs = self._prepare(state, sampler, size, condition)
        batch = sampler.batch(size)
        while True:
            eta = self.levels[state["level"]]
            sample = plain(batch, state["x"], eta, extendable=eta < self.levels[-1])
            norm, noise = condition.measure(sample.gradient), self.noise(state, sample.noise, size)
            if not _climb(state, needs, norm * norm - noise, noise):
                break
        sample = self.label(state, replace(sample, noise=noise))
        _descend(state, needs, norm * norm - noise, noise)
        return sample

    def select(
        self, state: State, sampler: Sampler, size: int, condition: Condition, *, descend: bool
    ) -> float:
        needs = self._prepare(state, sampler, size, condition)
        if state["k"] > 0:
            noise = state["noise"]
            signal = state["stationarity"] * state["stationarity"] - noise
            if not _climb(state, needs, signal, noise) and descend:
                _descend(state, needs, signal, noise)
        return self.levels[state["level"]]

    def _prepare(self, state: State, sampler: Sampler, size: int, condition: Condition) -> Array:
        if state["k"] > 0:
            self.tracker.refresh(state, sampler, state["level"], size)
            return self._needs(state, condition)
        pilot = self.tracker.pilot(state, sampler, size)
        state["mapping"] = pilot.gradients
        needs = self._needs(state, condition)
        norms = np.array([condition.measure(gradient) for gradient in pilot.gradients])
        _move(state, int(np.argmax(np.sqrt(np.maximum(needs, 0)) <= norms)))
        return needs

    def _harm(self, state: State) -> Array:
        # Only the part of the bias along the step can spoil descent, so that counts in full. The
        # rest mostly shortens the step or lies in stiff directions, and counts half.
        bias = self._bias(state)
        return np.clip(self.tracker.along(state, state["mapping"]), bias / 2, bias)

    def noise(self, state: State, spread: float, size: int) -> float:
        return max(super().noise(state, spread, size), state.get("jitter", 0.0))

    def label(self, state: State, sample: Sample) -> Sample:
        if state["bias.shared"].any() or math.isnan(sample.estimate.noise()):
            # The blocks do not show all the noise, but the change from step to step does.
            if state.get("jitter.eta") == sample.eta:
                with np.errstate(over="ignore", invalid="ignore"):
                    change = float(np.sum((sample.gradient - state["jitter.g"]) ** 2)) / 2
                state["jitter"] = 0.8 * state.get("jitter", change) + 0.2 * change
            state["jitter.g"], state["jitter.eta"] = sample.gradient, sample.eta
        return super().label(state, sample)


def _move(state: State, level: int) -> None:
    state.pop("jitter", None)
    state.update(level=level, stay=0, signal=0.0, shortfall=0.0, surplus=0.0)


def _climb(state: State, needs: Array, signal: float, noise: float) -> bool:
    level = state["level"]
    if level == len(needs) - 1 or not math.isfinite(signal):
        return False
    # A mean over the stay at this level, weighted toward its end, and never above what this step
    # plainly shows.
    state["stay"] += 1
    mean = state["signal"] + (signal - state["signal"]) * 2 / (state["stay"] + 1)
    state["signal"] = float(min(mean, signal + 2 * noise))
    shortfall = state["shortfall"] + needs[level] - max(state["signal"], 0)
    state["shortfall"] = max(0.0, float(shortfall))
    if state["shortfall"] <= 2 * noise:
        return False
    # One level at a time: a vanishing biased gradient says nothing of how high to go.
    _move(state, level + 1)
    return True


def _descend(state: State, needs: Array, signal: float, noise: float) -> None:
    level = state["level"]
    if level == 0 or not math.isfinite(signal):
        return
    # The margins keep the level from swinging, and one lucky batch from lowering it.
    spare = min(signal - noise / 2 - 1.5 * needs[level - 1], 2 * noise)
    state["surplus"] = max(0.0, float(state["surplus"] + spare))
    if spare >= 0 and state["surplus"] >= 3 * noise:
        _move(state, level - 1)
