"""A step of the policy that is held to its true KL divergence."""

import math
from collections.abc import Callable

import numpy as np

from rayopt.core import Array
from rayopt.rl.policies.policy import Policy

#: The share of the bound that a step aims at, and what each further try keeps of the step.
_AIM, _SHRINK, _TRIES = 0.75, 0.75, 24
#: Added to the Fisher matrix in sizing a step, since it vanishes for a policy that is sure.
_FLOOR = 1e-3
#: The change of a log-deviation in a step that widens it, or takes that back.
_WIDENING = 0.07
#: Beyond this, in half-widths of the Box, more noise explores nothing new.
_WIDEST = math.log(2)


def scale_to_kl(
    policy: Policy,
    curvature: Callable[[Array], float],
    direction: Array,
    bound: float,
    limit: float,
) -> Array:
    """The move along `direction` whose KL divergence is near the aim, to second order.

    No log-deviation moves by more than `limit`.
    """
    if not direction.any():
        return direction
    direction = direction / np.abs(direction).max()  # float32 must not meet a tiny one
    square = curvature(direction) + _FLOOR * direction @ direction
    move = direction * math.sqrt(2 * _AIM * bound / square)
    if count := len(policy.log_std):
        move[-count:] = np.clip(move[-count:], -limit, np.clip(_WIDEST - policy.log_std, 0, limit))
    return move


def widened(policy: Policy, move: Array, updates: float, *, to: Array | float = _WIDEST) -> Array:
    """The same move, but with the log-deviations on their way to `to`."""
    limit, move = _WIDENING * math.sqrt(updates), move.copy()
    move[len(policy.x) - len(policy.log_std) : len(policy.x)] = np.clip(
        to - policy.log_std, -limit, limit
    )
    return move


def kl_backtrack(
    divergence_at: Callable[[Array], float], x: Array, move: Array, bound: float
) -> tuple[Array, float]:
    """x plus as much of `move` as the bound allows, and its divergence."""
    for _ in range(_TRIES):
        if (divergence := divergence_at(x + move)) <= bound:
            return x + move, divergence
        move = _SHRINK * move
    return x, 0.0
