"""Argument checks that refuse a bad value by its name."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rayopt.core.errors import SettingsError


def _is_real(value: float) -> bool:
    # The test against the abstract class is slow, and each round makes several.
    real = type(value) in (int, float) or (isinstance(value, Real) and not isinstance(value, bool))
    return real and math.isfinite(value)


def finite(name: str, value: float) -> float:
    if not _is_real(value):
        raise SettingsError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def positive(name: str, value: float) -> float:
    """A finite number above zero. Integers stay integers, since oracles count with them."""
    if not _is_real(value) or value <= 0:
        raise SettingsError(f"{name} must be a finite number above 0, got {value!r}")
    return int(value) if isinstance(value, (int, Integral)) else float(value)


def non_negative(name: str, value: float) -> float:
    if not _is_real(value) or value < 0:
        raise SettingsError(f"{name} must be a finite number of at least 0, got {value!r}")
    return float(value)


def fraction(name: str, value: float, *, one: bool = True) -> float:
    """A number in (0, 1], or in (0, 1) when `one` is false."""
    if not _is_real(value) or not 0 < value <= 1 or (value == 1 and not one):
        raise SettingsError(f"{name} must lie in (0, 1{']' if one else ')'}, got {value!r}")
    return float(value)


def whole(name: str, value: float, *, least: int = 1) -> int:
    if not _is_real(value) or value != int(value) or value < least:
        raise SettingsError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def choice(name: str, value: str | None, options: Collection[str | None]) -> None:
    if value not in options:
        listed = ", ".join(repr(option) for option in options)
        raise SettingsError(f"{name} must be one of {listed}, got {value!r}")


def vector(name: str, value: ArrayLike, *, size: int | None = None) -> NDArray[np.float64]:
    """A private float64 copy of a flat, finite array."""
    try:
        array = np.array(value, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError) as error:
        raise SettingsError(f"{name} must be a flat array of numbers: {error}") from None
    if array.ndim != 1 or array.size == 0:
        raise SettingsError(f"{name} must be a flat, non-empty array, got shape {array.shape}")
    if size is not None and array.size != size:
        raise SettingsError(f"{name} has {array.size} entries, but the oracle takes {size}")
    if not np.isfinite(array).all():
        raise SettingsError(f"{name} holds NaN or infinity")
    return array
