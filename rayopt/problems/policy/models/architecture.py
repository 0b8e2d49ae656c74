"""What a policy is made of: observation scaling, a network and an action distribution."""

from dataclasses import dataclass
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
    #: The network sees (flat observation − shift) × scale.
    shift: Array
    scale: Array

    def scaled(self, rows: Array) -> Array:
        return np.asarray((rows - self.shift) * self.scale)
