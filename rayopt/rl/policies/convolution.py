"""A small convolutional network in NumPy, from frames to features.

Each frame has matrix products of its own, so its bits do not depend on the other frames.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rayopt.core import Array

#: The longest side after the first layer and after the last.
_FIRST_SIDE, _LAST_SIDE = 16, 4
_CHANNELS = 16
#: Each layer's patches and deltas, by frame and place.
Terms = list[tuple[Array, Array]]


class Layer(NamedTuple):
    """A convolution with a ReLU. Zeros below and to the right fill up the last patches."""

    #: By axis: down and across.
    kernel: tuple[int, ...]
    stride: tuple[int, ...]
    channels: int

    def sides(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        axes = zip(shape, self.kernel, self.stride, strict=False)
        return tuple(math.ceil((side - kernel) / stride) + 1 for side, kernel, stride in axes)

    def padded(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        axes = zip(self.sides(shape), self.kernel, self.stride, strict=True)
        return *((side - 1) * stride + kernel for side, kernel, stride in axes), shape[2]

    def patches(self, maps: Array) -> Array:
        """By frame, place, and entry of the patch."""
        count, shape = len(maps), maps.shape[1:]
        if (padded := self.padded(shape)) != shape:
            maps, given = np.zeros((count, *padded), dtype=np.float32), maps
            maps[:, : shape[0], : shape[1]] = given
        lines = self._lines(maps, self.sides(shape))
        return lines.copy().view(np.float32).reshape(count, math.prod(lines.shape[1:3]), -1)

    def _lines(self, maps: Array, sides: tuple[int, ...]) -> Array:
        """A view in which each line of each patch is one item, since NumPy copies those fastest."""
        (frame, row, column, _), (down, across) = maps.strides, self.stride
        shape, strides = (
            (len(maps), *sides, self.kernel[0]),
            (frame, row * down, column * across, row),
        )
        return np.ndarray(shape, f"V{column * self.kernel[1]}", maps, 0, strides)

    def spread(self, patches: Array, count: int, shape: tuple[int, ...]) -> Array:
        """The transpose of `patches`, where those do not overlap, as after the first layer."""
        maps = np.zeros((count, *self.padded(shape)), dtype=np.float32)
        lines = self._lines(maps, self.sides(shape))
        lines[:] = patches.view(lines.dtype).reshape(lines.shape)
        return maps[:, : shape[0], : shape[1]].reshape(count, -1)


@dataclass(frozen=True)
class ConvNet:
    """Its parameters are each layer's weights, by channel and entry of the patch, then biases."""

    #: The height, the width and the channels of a frame.
    shape: tuple[int, ...]
    layers: tuple[Layer, ...]

    @classmethod
    def suiting(cls, shape: tuple[int, ...]) -> "ConvNet":
        stride = tuple(math.ceil(side / _FIRST_SIDE) for side in shape[:2])
        layers = [Layer(tuple(max(step, 3) for step in stride), stride, _CHANNELS)]
        while max(sides := cls(shape, tuple(layers)).shapes[-1][:2]) > _LAST_SIDE:
            stride = tuple(2 if side > _LAST_SIDE else 1 for side in sides)
            layers.append(Layer(stride, stride, _CHANNELS))
        return cls(shape, tuple(layers))

    @cached_property
    def shapes(self) -> list[tuple[int, ...]]:
        """Of the frame, and of each layer's output."""
        shapes = [self.shape]
        for layer in self.layers:
            shapes.append((*layer.sides(shapes[-1]), layer.channels))
        return shapes

    @cached_property
    def _matrices(self) -> list[tuple[int, int]]:
        pairs = zip(self.layers, self.shapes, strict=False)
        return [(layer.channels, math.prod(layer.kernel) * shape[2]) for layer, shape in pairs]

    @property
    def features(self) -> int:
        return math.prod(self.shapes[-1])

    @cached_property
    def size(self) -> int:
        return sum(outputs * (inputs + 1) for outputs, inputs in self._matrices)

    def initial(self, rng: np.random.Generator) -> Array:
        parts = []
        for outputs, inputs in self._matrices:
            parts += [rng.normal(size=outputs * inputs) * (2 / inputs) ** 0.5, np.zeros(outputs)]
        return np.concatenate(parts)

    def weights(self, parameters: Array) -> list[tuple[Array, Array]]:
        """Each layer's weights, as (entries of a patch, channels), and biases."""
        flat, found, start = parameters.astype(np.float32), [], 0
        for outputs, inputs in self._matrices:
            middle = start + outputs * inputs
            matrix = np.ascontiguousarray(flat[start:middle].reshape(outputs, inputs).T)
            found.append((matrix, flat[middle : (start := middle + outputs)]))
        return found

    def forward(
        self, weights: list[tuple[Array, Array]], maps: Array
    ) -> tuple[Array, Callable[[Array], Terms]]:
        """The features, and a function from a gradient by those to the layers' terms."""
        count, steps = len(maps), []
        for layer, shape, (matrix, biases) in zip(self.layers, self.shapes, weights, strict=False):
            patches = layer.patches(maps.reshape(count, *shape))
            maps = np.matmul(patches, matrix).reshape(count, -1)
            maps += np.tile(biases, patches.shape[1])  # broadcasting over few channels is slow
            np.maximum(maps, np.zeros_like(maps[0]), out=maps)
            steps.append((patches, maps))

        def terms(delta: Array) -> Terms:
            found = []
            for depth in reversed(range(len(steps))):
                patches, out = steps[depth]
                delta = (delta * (out > 0)).reshape(*patches.shape[:2], -1)
                found.append((patches, delta))
                if depth:
                    carried = delta.reshape(-1, delta.shape[2]) @ weights[depth][0].T
                    delta = self.layers[depth].spread(carried, count, self.shapes[depth])
            return found[::-1]

        return maps, terms
