"""What a policy is made of: observation scaling, a network and an action distribution."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rayopt.oracle import Array
from rayopt.problems.policy.models.heads import Head
from rayopt.problems.policy.models.networks import Network


@dataclass(frozen=True, eq=False)
class Architecture:
    """All of a policy but its parameters."""

    observation_space: Any
    head: Head
    head_settings: dict[str, Any]
    network: Network
    #: The network sees (flat observation − shift) × scale, within ±clip.
    shift: Array
    scale: Array
    clip: float | None = None

    def scaled(self, rows: Array) -> Array:
        rows = (rows - self.shift) * self.scale
        return rows if self.clip is None else np.minimum(np.maximum(rows, -self.clip), self.clip)

    def rescaled(self, shift: Array, scale: Array, clip: float | None = None) -> "Architecture":
        shift, scale = shift.astype(np.float32), scale.astype(np.float32)
        return replace(self, shift=shift, scale=scale, clip=clip or self.clip)
