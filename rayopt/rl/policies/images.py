"""Which parts of an observation are images, and how those become small frames."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
from gymnasium import spaces as gym_spaces

from rayopt.core import Array
from rayopt.rl.envs import spaces
from rayopt.rl.envs.spaces import Space

#: A longer side is scaled down to this or less.
_LONGEST = 96
#: The shortest side of an image: with channels, and without, where it might be a table.
_SHORTEST, _SHORTEST_PLAIN = 5, 16
#: The bounds that an image of floats has, and its shortest side if it has no channels.
_BRIGHTNESS, _SHORTEST_FLOATS = ([0, 1], [-1, 1], [0, 255]), 32


@dataclass(frozen=True)
class Image:
    """An image in a flat observation, which is laid out as (planes, height, width, channels).

    The planes are the channels where those come first, and the frames of a stack.
    """

    start: int
    shape: tuple[int, ...]
    #: Each pixel of a frame is the mean of so many rows and columns.
    factors: tuple[int, ...]
    #: Whether its values are bytes, and whether they are flags, which become 0 and 255.
    whole: bool
    flags: bool

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))

    @cached_property
    def frame(self) -> tuple[int, int, int]:
        """The height, the width and the channels of a frame."""
        (planes, height, width, channels), (down, across) = self.shape, self.factors
        return -(-height // down), -(-width // across), planes * channels

    def shrunk(self, rows: Array, xp: Any = np) -> Array:
        """From flat observations to frames. `xp` is NumPy or torch."""
        pixels = rows[:, self.columns].reshape(-1, *self.shape)
        pixels = pixels * 255 if self.flags else pixels
        if (count := math.prod(self.factors)) > 1:
            pixels = _added(pixels, self.factors[0], xp).swapaxes(2, 3)
            pixels = _added(pixels, self.factors[1], xp).swapaxes(2, 3)
            # The half keeps each quotient clear of a whole number, however it is computed.
            pixels = (
                xp.floor((pixels + (count // 2 + 0.5)) / count) if self.whole else pixels / count
            )
        return xp.moveaxis(pixels, 1, 3).reshape(-1, *self.frame)


def _added(pixels: Array, factor: int, xp: Any) -> Array:
    """Sums of so many rows. The last row is repeated to fill up the last sum."""
    if missing := -pixels.shape[2] % factor:
        pixels = xp.concatenate([pixels, *[pixels[:, :, -1:]] * missing], axis=2)
    return reduce(add, [pixels[:, :, i::factor] for i in range(factor)])


def find_images(space: Space, *, plainly: bool = False) -> Iterator[Image]:
    """The parts that have an image's shape and, if they must be `plainly` one, its values."""
    start = 0
    for leaf in spaces.leaves(space):
        if (shape := _image_shape(leaf)) and (not plainly or _has_pixels(leaf)):
            factors = tuple(math.ceil(side / _LONGEST) for side in shape[1:3])
            flags = _binary(leaf) or leaf.dtype == bool
            yield Image(start, shape, factors, flags or leaf.dtype == np.uint8, flags)
        start += spaces.width(leaf)


def _binary(space: Space) -> bool:
    return isinstance(space, gym_spaces.MultiBinary)


def _has_pixels(space: Space) -> bool:
    if not isinstance(space, gym_spaces.Box):
        return True
    bounds = np.unique([space.low, space.high]).tolist()
    if np.dtype(space.dtype).kind != "f":
        return space.dtype in (np.uint8, bool) or bounds in _BRIGHTNESS
    return bounds in _BRIGHTNESS and (len(space.shape) > 2 or min(space.shape) >= _SHORTEST_FLOATS)


def _image_shape(space: Space) -> tuple[int, ...] | None:
    """As `Image.shape`. The sides are the two neighbouring axes that are equal, or else longer."""
    shape = spaces.shape_of(space)
    if not ((isinstance(space, gym_spaces.Box) or _binary(space)) and 2 <= len(shape) <= 4):
        return None
    if len(shape) == 2:
        # The columns of a table have units of their own.
        bounds = np.unique([space.low, space.high]) if isinstance(space, gym_spaces.Box) else [0, 1]
        even = len(bounds) == 2 and np.isfinite(bounds).all()
        return (1, *shape, 1) if even and min(shape) >= _SHORTEST_PLAIN else None
    a, b, c = shape[-3:]
    first = len(shape) - (3 if a == b or (b != c and a >= c) else 2)
    sides = shape[first : first + 2]
    found = math.prod(shape[:first]), *sides, math.prod(shape[first + 2 :])
    return found if min(sides) >= _SHORTEST else None
