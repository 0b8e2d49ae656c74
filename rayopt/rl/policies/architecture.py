"""What a policy is made of: observation scaling, a network and an action distribution."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rayopt.core import Array, Json
from rayopt.rl.envs.masks import choices
from rayopt.rl.envs.spaces import Space
from rayopt.rl.policies import masking
from rayopt.rl.policies.heads import Head
from rayopt.rl.policies.networks import Network


@dataclass(frozen=True, eq=False)
class Architecture:
    """All of a policy but its parameters."""

    observation_space: Space
    head: Head
    head_settings: Json
    network: Network
    #: The network sees (flat observation − shift) × scale, within ±clip.
    shift: Array
    scale: Array
    clip: float | None = None
    #: Where the env keeps an action mask. With one, each row ends with its flat mask.
    mask_place: str | None = None

    @property
    def masked(self) -> bool:
        return self.mask_place is not None

    @cached_property
    def width(self) -> int:
        """The length of a row."""
        return len(self.shift) + (sum(choices(self.head.space)) if self.masked else 0)

    @cached_property
    def mask_columns(self) -> Array:
        return masking.mask_columns(self.head.space)

    @cached_property
    def row_scaling(self) -> tuple[Array, Array]:
        """The shift and the scale of whole rows. They leave a mask as it is."""
        if not self.masked:
            return self.shift, self.scale
        more = (0, self.width - len(self.shift))
        return np.pad(self.shift, more), np.pad(self.scale, more, constant_values=1)

    def random_actions(self, rows: Array, rng: np.random.Generator) -> Any:
        """Legal actions, as a policy whose outputs are all 0 draws them."""
        head, out = self.head, np.zeros((len(rows), self.head.outputs), dtype=np.float32)
        if self.masked:
            out = masking.restricted(out, rows[:, len(self.shift) :], self.mask_columns)
        noise = head.noise(rng, head.initial.astype(np.float32), (len(rows),))
        return head.action(head.sample(out, noise))

    def scaled(self, rows: Array) -> Array:
        shift, scale = self.row_scaling
        rows = rows - shift
        rows *= scale
        return rows if self.clip is None else rows.clip(-self.clip, self.clip, out=rows)

    def _tiled(self, count: int) -> Callable[[Array], Array]:
        """`scaled` for exactly `count` rows, with no broadcasting. Each call reuses one array."""
        shift, scale = (np.tile(a, (count, 1)) for a in self.row_scaling)
        high, clipped = np.full_like(shift, self.clip or np.inf), self.clip is not None
        low, rows = -high, np.empty_like(shift)

        def scaled(observations: Array) -> Array:
            np.multiply(np.subtract(observations, shift, rows), scale, rows)
            return np.maximum(np.minimum(rows, high, out=rows), low, out=rows) if clipped else rows

        return scaled

    def rescaled(self, shift: Array, scale: Array, clip: float | None = None) -> "Architecture":
        shift, scale = shift.astype(np.float32), scale.astype(np.float32)
        return replace(self, shift=shift, scale=scale, clip=clip or self.clip)
