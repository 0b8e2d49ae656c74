"""What a policy is made of: observation scaling, a network and an action distribution."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rayopt.core import Array, Json
from rayopt.rl.envs import spaces
from rayopt.rl.envs.masks import choices
from rayopt.rl.envs.spaces import Space
from rayopt.rl.policies import masking
from rayopt.rl.policies.heads import Head
from rayopt.rl.policies.networks import MLP, Network
from rayopt.rl.policies.perception import Perception


@dataclass(frozen=True, eq=False)
class Architecture:
    """All of a policy but its parameters."""

    observation_space: Space
    head: Head
    head_settings: Json
    network: Network
    #: The network sees (row − shift) × scale, within ±clip.
    shift: Array
    scale: Array
    clip: float | None = None
    #: Where the env keeps an action mask. With one, each row ends with its flat mask.
    mask_place: str | None = None
    #: Without one, a row is the flat observation.
    perception: Perception | None = None
    #: The names of the wrappers that the env had in training, or None if that is not known.
    wrappers: tuple[str, ...] | None = None

    @property
    def masked(self) -> bool:
        return self.mask_place is not None

    @cached_property
    def width(self) -> int:
        """The length of a row."""
        return len(self.shift) + (sum(choices(self.head.space)) if self.masked else 0)

    @property
    def sees(self) -> bool:
        return bool(self.perception and self.perception.eyes)

    @property
    def remembers(self) -> bool:
        return bool(self.perception and self.perception.memory)

    @property
    def one_hot_sizes(self) -> Array:
        own = self.perception
        return own.one_hot_sizes if own else spaces.one_hot_sizes(self.observation_space)

    @property
    def emphasis(self) -> Array | float:
        """A factor on the scale of each entry."""
        return self.perception.emphasis if self.perception else 1.0

    @property
    def lasting(self) -> Array:
        """For each entry, whether it is a part of the memory that tells the episode or the time."""
        found = np.zeros(len(self.shift), bool)
        if (own := self.perception) and own.memory:
            found[len(own.numbers) : own.features.start] = own.memory.lasting
        return found

    def measured(self, rows: Array, usual: Array) -> Array:
        """The rows as the observations' moments are to count them. Those have the `usual` mean."""
        return rows

    def in_effect(self, rows: Array) -> Array:
        """By row and entry of a sample, whether that reaches the env."""
        return np.ones((len(rows), self.head.width), bool)

    def initial(self, seed: int) -> Array:
        """The first weights: of any convolutions, and then of the network."""
        weights = self.network.initial(seed)
        if not self.perception:
            return weights
        if isinstance(self.network, MLP):
            self.first_layer(weights)[:] *= self.first_gains[: len(self.shift)]
        return np.concatenate([*self.perception.initial(seed), weights])

    def first_layer(self, weights: Array) -> Array:
        """A view of the built-in network's first weights, by unit and input."""
        assert isinstance(self.network, MLP)
        return weights[: math.prod(self.network.sizes[:2])].reshape(-1, len(self.shift))

    @property
    def first_gains(self) -> Array:
        """By entry of a row, a factor on a new network's first weights.

        The observation's own numbers weigh as they would alone, or the others would drown them.
        """
        gains = np.ones(self.width)
        if self.perception and (count := len(self.perception.numbers)):
            gains[:count] = math.sqrt(self.width / count)
        return gains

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
        """Legal actions for flat observations, as a policy whose outputs are all 0 draws them."""
        head, out = self.head, np.zeros((len(rows), self.head.outputs), dtype=np.float32)
        if self.masked:
            out = masking.restricted(
                out, rows[:, len(self.shift) - self.width :], self.mask_columns
            )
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

    def rescaled(self, shift: Array, scale: Array, clip: float | None = None) -> Self:
        shift, scale = shift.astype(np.float32), scale.astype(np.float32)
        return replace(self, shift=shift, scale=scale, clip=clip or self.clip)
