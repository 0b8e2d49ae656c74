"""The minimum of a small quadratic plus a weighted ℓ₁ norm, by Newton steps on its faces."""

import numpy as np

from rayopt.core import Array

_FACES = 60


def minimum(hessian: Array, gradient: Array, x: Array, weights: Array) -> Array:
    """The y that minimises g·(y − x) + (y − x)ᵀH(y − x) / 2 + Σ weights × |y|, for H ≻ 0."""
    if not weights.any():
        return x - np.linalg.solve(hessian, gradient)

    def value(y: Array) -> float:
        return float((gradient + hessian @ (y - x) / 2) @ (y - x) + weights @ (abs(y) - abs(x)))

    y, solved = x, False
    for _ in range(_FACES):
        slope = gradient + hessian @ (y - x)
        waking = (y == 0) & (weights > 0) & (abs(slope) > weights * (1 + 1e-9))
        if solved and not waking.any():
            break
        signs = np.sign(y) - np.sign(slope) * waking
        step = _face_step(hessian, slope + weights * signs, signs, waking, weights)
        crossing = (weights > 0) & (y * (y + step) < 0)
        solved, moved = not crossing.any(), y + step
        if not solved:
            # Up to the first crossing the value is sure to fall. Further on it often does.
            reach = np.where(crossing, -y / np.where(crossing, step, 1), np.inf)
            lengths = np.unique(
                np.append(np.quantile(reach[crossing], [0, 0.3, 0.6], method="lower"), 1)
            )
            moved = min((np.where(reach <= t, 0, y + t * step) for t in lengths), key=value)
        y = moved
    return y


def _face_step(hessian: Array, slope: Array, signs: Array, waking: Array, weights: Array) -> Array:
    """The step to the face's minimum, without the waking entries that would go the wrong way."""
    free = (signs != 0) | (weights == 0)
    while True:
        step = np.zeros_like(slope)
        step[free] = -np.linalg.solve(hessian[np.ix_(free, free)], slope[free])
        if not (wrong := free & waking & (step * signs < 0)).any():
            return step
        free &= ~wrong
