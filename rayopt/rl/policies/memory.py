"""A memory with no weights: the last observations and actions, traces, and the step count.

Nothing in it is trained, so no gradient runs back through time, and a replay rebuilds it exactly.
A state of zeros is the start of an episode. `xp` is NumPy or torch, so that an export runs the
same code.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rayopt.core import Array

#: Up to so many entries of an observation: its lags, the decays of its traces, and whether the
#: first one is kept. A wide one gets less, since each further input adds noise to the gradient.
_SIZES = (
    (4, 32, (0.9, 0.99), True),
    (32, 4, (0.9, 0.99), True),
    (96, 2, (0.97,), True),
    (math.inf, 1, (0.97,), False),
)
_ACTION_LAGS = 4


@dataclass(frozen=True)
class Memory:
    """A state is the count, the last observations, the first one, the last actions and the traces.

    What is recalled has the same layout.
    """

    #: The lengths of a flat observation and of a flat action.
    inputs: int
    actions: int
    #: How many of the last observations and of the last actions it holds.
    lags: int
    action_lags: int
    #: A trace is the sum of the earlier observations, each of which fades by this factor a step.
    decays: tuple[float, ...]
    #: Whether it holds the episode's first observation.
    first: bool

    @classmethod
    def suiting(cls, inputs: int, actions: int) -> "Memory":
        lags, decays, first = next(sizes[1:] for sizes in _SIZES if inputs <= sizes[0])
        return cls(inputs, actions, lags, min(lags, _ACTION_LAGS), decays, first)

    @property
    def size(self) -> int:
        slots = self.lags + self.first + len(self.decays)
        return 1 + slots * self.inputs + self.action_lags * self.actions

    @property
    def lasting(self) -> Array:
        """Which entries tell the episode or the time: the count, the first one and the traces."""
        n, actions = self.inputs, self.action_lags * self.actions
        sizes = 1, self.lags * n, self.first * n, actions, len(self.decays) * n
        return np.repeat([True, False, True, False, True], sizes)

    def _parts(self, state: Array, seen: Array, xp: Any) -> list[Array]:
        """Before an episode's start, the first observation stands for all."""
        count, slots = state[:, :1], self.lags + self.first
        middle, end = 1 + self.lags * self.inputs, 1 + slots * self.inputs
        past = xp.where(count > 0, state[:, 1:end], xp.concatenate([seen] * slots, axis=1))
        traces = end + self.action_lags * self.actions
        lags, first = past[:, : middle - 1], past[:, middle - 1 :]
        return [count, lags, first, state[:, end:traces], state[:, traces:]]

    def recall(self, state: Array, seen: Array, smooth: Array, xp: Any = np) -> Array:
        """An entry that is `smooth`, and no one-hot code, is given as its gap from the present.

        Once scaled, that gap is a speed, which the network would else have to find in last digits.
        """
        count, lags, *rest = self._parts(state, seen, xp)
        gaps = lags - xp.concatenate([seen * smooth] * self.lags, axis=1)
        return xp.concatenate([xp.log1p(count), gaps, *rest], axis=1)

    def after(self, state: Array, seen: Array, action: Array, xp: Any = np) -> Array:
        count, lags, first, actions, traces = self._parts(state, seen, xp)
        n, m = self.inputs, self.actions
        faded = [
            traces[:, i * n : (i + 1) * n] * decay + seen for i, decay in enumerate(self.decays)
        ]
        lags = xp.concatenate([seen, lags], axis=1)[:, : self.lags * n]
        actions = xp.concatenate([action, actions], axis=1)[:, : self.action_lags * m]
        return xp.concatenate([count + 1, lags, first, actions, *faded], axis=1)
