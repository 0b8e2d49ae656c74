"""Elementary functions as polynomials, because calls to the C library do not vectorise."""

import math
from typing import Any

import numpy as np
from numba import njit

from rayopt.rl.kernel.arguments import Pointer, Vector
from rayopt.rl.kernel.simd import exponent, larger, power_of_two, rounded, smaller, sqrt, uniforms

OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
inline = njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)
#: What π lacks as a float64, for an exact reduction of large angles.
_PI_REST = 1.2246467991473532e-16


@inline
def _sine(r: float) -> float:
    """Taylor's series, good to 5e-14 for |r| ≤ π/2."""
    s = r * r
    tail = 1 / 6227020800 + s * (-1 / 1307674368000 + s * (1 / 355687428096000))
    tail = -1 / 5040 + s * (1 / 362880 + s * (-1 / 39916800 + s * tail))
    return r + r * s * (-1 / 6 + s * (1 / 120 + s * tail))


@inline
def sin(x: float) -> float:
    turns = np.rint(x * (1 / math.pi))
    sign = 1 - 2 * turns + 4 * np.floor(turns / 2)
    return sign * _sine(x - turns * math.pi - turns * _PI_REST)


@inline
def cos(x: float) -> float:
    return sin(x + math.pi / 2)


@inline
def tanh(x: Vector) -> Vector:
    """A minimax rational function on vectors, with a relative error of 3e-7."""
    x = smaller(larger(x, -8.7), 8.7)
    s = x * x
    top = 1 + s * (1.2868583324e-01 + s * (2.8896667867e-03 + s * 1.0769713823e-05))
    bottom = 2.3564527385e-02 + s * (2.3001321728e-04 + s * 2.2503521754e-07)
    return x * top / (1 + s * (4.6201766554e-01 + s * bottom))


@inline
def exp(x: Vector) -> Vector:
    """On vectors of at most 0."""
    x = larger(x, -80.0)
    power = rounded(x * (1 / math.log(2)))
    r = x - power * math.log(2)
    series = 1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720)))
    return (1 + r * (1 + r * (1 / 2 + r * series))) * power_of_two(power)


@inline
def _log(x: Vector) -> Vector:
    power = exponent(x * math.sqrt(2))
    mantissa = x * power_of_two(0 - power)
    r = (mantissa - 1) / (mantissa + 1)
    s = r * r
    return power * math.log(2) + r * (2 + s * (2 / 3 + s * (2 / 5 + s * (2 / 7))))


@inline
def normal(keys: Pointer, count: int) -> Vector:
    """A vector of standard normal numbers, by Box and Muller."""
    radius, angle = uniforms(keys, count)
    r = (angle - 0.5) * math.pi
    s = r * r
    tail = -1 / 5040 + s * (1 / 362880 + s * (-1 / 39916800))
    return sqrt(-2 * _log(radius)) * (r + r * s * (-1 / 6 + s * (1 / 120 + s * tail)))
