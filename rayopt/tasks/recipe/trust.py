"""A step of the policy that is held to its true KL divergence."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rayopt.oracle import Array
from rayopt.problems.policy.gradient.natural import Scores
from rayopt.problems.policy.models.policy import Policy

#: The share of the bound that a step aims at, and what each further try keeps of the step.
_AIM, _SHRINK, _TRIES = 0.75, 0.75, 24
#: Added to the Fisher matrix in sizing a step, since it vanishes for a policy that is sure.
_FLOOR = 1e-3
#: The most that a log-deviation moves in a step, for each unit of √(KL divergence). Less noise
#: nearly always pays at once, so a free deviation shrinks before the policy has looked around.
_DEVIATION_PACE = 0.085
#: Beyond this, in half-widths of the Box, more noise explores nothing new.
_WIDEST = math.log(2)


def sized(policy: Policy, scores: Sequence[Scores], direction: Array, bound: float) -> Array:
    """The move along `direction` whose KL divergence is near the aim, to second order."""
    if not direction.any():
        return direction
    direction = direction / np.abs(direction).max()  # float32 must not meet a tiny one
    steps = sum(len(part.out) for part in scores)
    curvature = sum(part.curvature(direction) for part in scores) / steps
    move = direction * math.sqrt(2 * _AIM * bound / (curvature + _FLOOR * direction @ direction))
    if count := len(policy.own):
        pace = _DEVIATION_PACE * math.sqrt(bound)
        move[-count:] = np.clip(move[-count:], -pace, np.clip(_WIDEST - policy.own, 0, pace))
    return move


def held(
    policy_at: Callable[[Array], Policy], x: Array, move: Array, rows: Array, bound: float
) -> tuple[Array, float]:
    """x plus as much of `move` as the bound allows on these observations, and its divergence."""
    old = policy_at(x)
    out = old.network(old.architecture.scaled(rows))
    for _ in range(_TRIES):
        new = policy_at(x + move)
        new_out = new.network(new.architecture.scaled(rows))
        with np.errstate(over="ignore", invalid="ignore"):
            divergence = float(old.head.divergence(out, old.own, new_out, new.own).mean())
        if divergence <= bound:
            return x + move, divergence
        move = _SHRINK * move
    return x, 0.0
