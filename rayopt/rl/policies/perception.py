"""What stands between an observation and the dense network: eyes for its images, and a memory.

A row is then the observation's other numbers, what is recalled, the images' features, and any mask.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rayopt.core import Array, Arrays, Json
from rayopt.rl.envs import spaces
from rayopt.rl.envs.spaces import Space
from rayopt.rl.policies.convolution import ConvNet, Layer, Terms
from rayopt.rl.policies.images import Image, find_images
from rayopt.rl.policies.memory import Memory

#: With memory, a frame gets running means of the earlier ones as further channels. Each moves
#: toward a new frame at its rate, so the first is the frame before.
_RATES = (1.0, 0.05)
#: The deviation that what is recalled is scaled to. Below 1, the present is tried first.
_EMPHASIS = 0.3
#: A channel counts as varying by at least this share of the one that varies most.
_QUIET = 0.1
#: By eye, the weights of its network.
Weights = list[list[tuple[Array, Array]]]


@dataclass(frozen=True, eq=False)
class Eye:
    """Its network sees (frame − background) × gain."""

    image: Image
    rates: tuple[float, ...]
    network: ConvNet
    background: Array
    gain: Array

    @classmethod
    def suiting(cls, image: Image, memory: bool) -> "Eye":
        rates, (*sides, channels) = _RATES * memory, image.frame
        shape = *sides, channels * (1 + len(rates))
        plain = np.zeros(shape, np.float32), np.ones(shape[2], np.float32)
        return cls(image, rates, ConvNet.suiting(shape), *plain)

    def adjusted(self, frames: Array) -> "Eye":
        """To some frames. What moves is often a few pixels, which a fixed scale would drown."""
        background = np.median(frames, axis=0)
        spread = np.sqrt(np.mean(np.square(frames - background, dtype=float), axis=(0, 1, 2)))
        if not spread.any():
            spread += max(np.abs(frames).max() * _QUIET, 1)
        gain = 1 / np.maximum(spread, _QUIET * spread.max())
        background, gain = (np.tile(a, 1 + len(self.rates)) for a in (background, gain))
        return replace(self, background=background.astype(np.float32), gain=gain.astype(np.float32))

    @cached_property
    def _gains(self) -> Array:
        return np.broadcast_to(self.gain, self.background.shape).ravel()

    def scaled(self, frames: Array) -> Array:
        maps = frames.astype(np.float32)
        maps -= self.background.ravel()
        maps *= self._gains
        return maps

    @property
    def state_size(self) -> int:
        return len(self.rates) * math.prod(self.image.frame)

    def _means(self, state: Array, started: Array, frame: Array, xp: Any) -> list[Array]:
        means, started = (
            state.reshape(-1, len(self.rates), *self.image.frame),
            started[..., None, None],
        )
        return [xp.where(started, means[:, i], frame) for i in range(len(self.rates))]

    def frames(self, state: Array, started: Array, rows: Array, xp: Any) -> Array:
        frame = self.image.shrunk(rows, xp)
        if self.rates:
            means = self._means(state, started, frame, xp)
            whole = [xp.floor(mean + 0.5) if self.image.whole else mean for mean in means]
            frame = xp.concatenate([frame, *whole], axis=3)
        return frame.reshape(-1, math.prod(self.network.shape))

    def after(self, state: Array, started: Array, rows: Array, xp: Any) -> list[Array]:
        frame = self.image.shrunk(rows, xp)
        pairs = zip(self._means(state, started, frame, xp), self.rates, strict=True)
        size = math.prod(self.image.frame)
        return [(mean + rate * (frame - mean)).reshape(-1, size) for mean, rate in pairs]


@dataclass(frozen=True, eq=False)
class Perception:
    """Its methods take flat observations, and with `xp` also torch's tensors."""

    space: Space
    eyes: tuple[Eye, ...]
    memory: Memory | None

    @classmethod
    def suiting(
        cls, space: Space, action_space: Space, *, memory: bool, convolution: bool | None
    ) -> "Perception | None":
        """None where neither is needed. By default only what is plainly an image gets eyes."""
        images = () if convolution is False else find_images(space, plainly=not convolution)
        eyes = tuple(Eye.suiting(image, memory) for image in images)
        found = cls(space, eyes, None)
        if memory:
            return cls(space, eyes, Memory.suiting(len(found.numbers), spaces.width(action_space)))
        return found if eyes else None

    @cached_property
    def numbers(self) -> Array:
        """The entries of a flat observation that lie in no image."""
        return self._outside(np.arange(self._width)[None], np)[0]

    @cached_property
    def _width(self) -> int:
        return spaces.width(self.space)

    def _outside(self, rows: Array, xp: Any) -> Array:
        parts, start = [], 0
        for eye in self.eyes:
            parts.append(rows[:, start : eye.image.start])
            start = eye.image.columns.stop
        last = rows[:, start : self._width]  # a mask may follow
        return xp.concatenate([*parts, last], axis=1) if parts else last

    @cached_property
    def smooth(self) -> Array:
        return (spaces.one_hot_sizes(self.space)[self.numbers] == 0).astype(np.float32)

    @cached_property
    def features(self) -> slice:
        """Their place in a row."""
        start = len(self.numbers) + (self.memory.size if self.memory else 0)
        return slice(start, start + sum(eye.network.features for eye in self.eyes))

    @cached_property
    def one_hot_sizes(self) -> Array:
        """For each entry of a row."""
        own = spaces.one_hot_sizes(self.space)[self.numbers]
        return np.pad(own, (0, self.features.stop - len(own)))

    @cached_property
    def emphasis(self) -> Array:
        factors = np.ones(self.features.stop)
        factors[len(self.numbers) : self.features.start] = _EMPHASIS
        return factors

    @cached_property
    def size(self) -> int:
        """Of its parameters."""
        return sum(eye.network.size for eye in self.eyes)

    @property
    def state_size(self) -> int:
        return self.memory.size + sum(eye.state_size for eye in self.eyes) if self.memory else 0

    def no_frames(self, *shape: int) -> Array:
        """Room for the flat frames of so many steps. Those of all eyes lie side by side."""
        width = sum(math.prod(eye.network.shape) for eye in self.eyes)
        whole = all(eye.image.whole for eye in self.eyes)
        return np.zeros((*shape, width), dtype=np.uint8 if whole else np.float32)

    def initial(self, seed: int) -> list[Array]:
        rng = np.random.default_rng([seed, 1])
        return [eye.network.initial(rng) for eye in self.eyes]

    def adjusted(self, frames: Sequence[Sequence[Array]]) -> "Perception":
        """To what `Image.shrunk` gave, by step and eye."""
        pairs = zip(self.eyes, zip(*frames, strict=True), strict=True)
        return replace(self, eyes=tuple(eye.adjusted(np.concatenate(own)) for eye, own in pairs))

    def bind(self, parameters: Array) -> Weights:
        parts = _cut(parameters[None], [eye.network.size for eye in self.eyes])
        return [eye.network.weights(part[0]) for eye, part in zip(self.eyes, parts, strict=True)]

    def _states(self, state: Array) -> list[Array]:
        """The memory's, and each eye's."""
        sizes = [eye.state_size for eye in self.eyes]
        return _cut(state, [self.memory.size if self.memory else 0, *sizes])

    def look(self, state: Any, rows: Any, xp: Any = np) -> tuple[list[Any], list[Any]]:
        """The parts of a row before the features, and each eye's flat frames."""
        parts, (own, *states) = [self._outside(rows, xp)], self._states(state)
        if self.memory:
            # torch cannot save a constant that is empty.
            smooth = xp.asarray(self.smooth if len(self.smooth) else [0])
            parts.append(self.memory.recall(own, parts[0], smooth, xp))
        started, pairs = own[:, :1] > 0, zip(self.eyes, states, strict=True)
        return parts, [eye.frames(past, started, rows, xp) for eye, past in pairs]

    def after(self, state: Any, rows: Any, actions: Any, xp: Any = np) -> Any:
        """The state once these flat actions have been taken on these observations."""
        assert self.memory
        own, *states = self._states(state)
        parts = [self.memory.after(own, self._outside(rows, xp), actions, xp)]
        for eye, past in zip(self.eyes, states, strict=True):
            parts += eye.after(past, own[:, :1] > 0, rows, xp)
        return xp.concatenate(parts, axis=1)

    def encode(self, weights: Weights, frames: Array) -> tuple[Array, Callable[[Array], Terms]]:
        """As `ConvNet.forward`, for all eyes."""
        parts = _cut(frames, [math.prod(eye.network.shape) for eye in self.eyes])
        found = [
            eye.network.forward(own, eye.scaled(part))
            for eye, own, part in zip(self.eyes, weights, parts, strict=True)
        ]

        def terms(delta: Array) -> Terms:
            deltas = _cut(delta, [eye.network.features for eye in self.eyes])
            return [
                term for (_, back), own in zip(found, deltas, strict=True) for term in back(own)
            ]

        return np.concatenate([features for features, _ in found], axis=1), terms

    def describe(self) -> Json:
        eyes = [
            {"image": asdict(eye.image), "rates": eye.rates, **asdict(eye.network)}
            for eye in self.eyes
        ]
        return {"eyes": eyes, "memory": self.memory and asdict(self.memory)}

    def arrays(self) -> dict[str, Array]:
        named = [(f"eye{i}/", eye) for i, eye in enumerate(self.eyes)]
        return {
            key + name: vars(eye)[name] for key, eye in named for name in ("background", "gain")
        }

    @classmethod
    def restore(cls, space: Space, stored: Json, arrays: Arrays) -> "Perception":
        eyes, stored = [], _tuples(stored)
        for i, eye in enumerate(stored["eyes"]):
            network = ConvNet(eye["shape"], tuple(Layer(*layer) for layer in eye["layers"]))
            scaling = arrays[f"eye{i}/background"], arrays[f"eye{i}/gain"]
            eyes.append(Eye(Image(**eye["image"]), eye["rates"], network, *scaling))
        return cls(space, tuple(eyes), stored["memory"] and Memory(**stored["memory"]))


def _cut(rows: Array, widths: list[int]) -> list[Array]:
    parts, start = [], 0
    for width in widths:
        parts.append(rows[:, start : (start := start + width)])
    return parts


def _tuples(stored: Any) -> Any:
    if isinstance(stored, dict):
        return {name: _tuples(value) for name, value in stored.items()}
    return tuple(map(_tuples, stored)) if isinstance(stored, list) else stored
