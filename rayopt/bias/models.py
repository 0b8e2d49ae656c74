"""Bias functions h_b(η) with their inverses, and the bounds of the paper's two bias lemmas."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import SettingsError, checks

#: h_b(η), or q(η).
BiasFunction = Callable[[float], float]


@dataclass(frozen=True)
class _Decay:
    scale: float
    rate: float

    def __post_init__(self) -> None:
        checks.positive("scale", self.scale)
        checks.positive("rate", self.rate)


class PowerLaw(_Decay):
    """h_b(η) = scale × η^−rate.

    >>> PowerLaw(2, 0.5).inverse(0.1)
    400.0
    """

    def __call__(self, eta: ArrayLike) -> Any:
        return self.scale * np.power(eta, -float(self.rate))

    def inverse(self, bias: float) -> float:
        return float((self.scale / checks.positive("bias", bias)) ** (1 / self.rate))

    def __str__(self) -> str:
        return f"power law, {self.scale:.3g} * eta^-{self.rate:.3g}"


class Exponential(_Decay):
    """h_b(η) = scale × exp(−rate × η). A geometric bias ρ^η has rate −ln ρ."""

    def __call__(self, eta: ArrayLike) -> Any:
        return self.scale * np.exp(-self.rate * np.asarray(eta))

    def inverse(self, bias: float) -> float:
        return max(math.log(self.scale / checks.positive("bias", bias)) / self.rate, 0.0)

    def __str__(self) -> str:
        return f"exponential, {self.scale:.3g} * exp(-{self.rate:.3g} * eta)"


@dataclass(frozen=True)
class NoBias:
    """h_b(η) = 0: what `calibrate` returns when it can detect no bias."""

    def __call__(self, eta: ArrayLike) -> Any:
        return 0.0 * np.asarray(eta)

    def inverse(self, bias: float) -> float:
        return 0.0

    def __str__(self) -> str:
        return "no bias detectable"


def composition_bias(*, jacobian: float, smoothness: float, deviation: float) -> PowerLaw:
    """The composition lemma: C_g L_f σ_g / √η, with its constants in that order."""
    return PowerLaw(jacobian * smoothness * deviation, 0.5)


def horizon_bias(*, reward: float, score: float, discount: float) -> BiasFunction:
    """The MDP lemma, for |r| ≤ `reward` and ‖∇log π‖ ≤ `score`. The paper's T is η − 1."""
    scale = checks.positive("reward", reward) * checks.positive("score", score)
    gap = 1 - checks.fraction("discount", discount, one=False)
    return lambda eta: scale * discount**eta * (eta / gap + 1 / gap**2)


def least_eta(bias: BiasFunction, epsilon: float) -> int:
    """The smallest whole η with h_b(η) ≤ ε, for any falling h_b."""
    low, high = 0, 1
    while bias(high) > epsilon * (1 + 1e-12):
        low, high = high, 2 * high
        if high > 2**60:
            raise SettingsError(f"bias never falls to epsilon={epsilon}")
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if bias(middle) > epsilon * (1 + 1e-12) else (low, middle)
    return high
