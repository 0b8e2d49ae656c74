"""What a policy network offers, and the built-in one.

The built-in network is torch's `Sequential(Linear, Tanh, ..., Linear)`, with the parameters in
torch's order. It is evaluated in NumPy, which spares each shard the import of torch and each time
step torch's call overhead.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from rayopt.core import Array, Json
from rayopt.core.linear import product

if TYPE_CHECKING:
    from torch import nn


class Linearized(NamedTuple):
    """A network's outputs on some rows, and products with its Jacobian by the parameters."""

    out: Array
    backward: Callable[[Array], Array]
    forward: Callable[[Array], Array]
    #: For the built-in network: from a gradient by the outputs, each layer's inputs and deltas.
    #: Their outer product is the gradient by its weights.
    terms: Callable[[Array], list[tuple[Array, Array]]] | None = None


class BoundNetwork(Protocol):
    """A network with its parameters set."""

    def __call__(self, rows: Array) -> Array: ...

    def tiled(self, count: int) -> Callable[[Array], Array]:
        """The same function, for exactly `count` rows. It may be faster."""

    def linearize(self, rows: Array, pieces: int | None = None) -> Linearized:
        """`pieces` is as for `linear.product`. A user's network takes only one."""

    def module(self) -> "nn.Module":
        """The same function as a torch module."""


class Network(Protocol):
    def initial(self, seed: int) -> Array: ...

    def bind(self, parameters: Array) -> BoundNetwork: ...

    def describe(self) -> Json: ...

    def arrays(self) -> dict[str, Array]:
        """What must be stored, besides `describe` and the parameters, to build it again."""


@dataclass(frozen=True)
class MLP:
    #: Inputs, hidden widths, outputs.
    sizes: tuple[int, ...]
    activation: str

    @property
    def size(self) -> int:
        """The number of its parameters."""
        return sum((inputs + 1) * outputs for inputs, outputs in pairwise(self.sizes))

    def initial(self, seed: int) -> Array:
        rng, parts = np.random.default_rng(seed), []
        for layer, (inputs, outputs) in enumerate(pairwise(self.sizes), start=2):
            # A small last layer makes the first policy about the same in every state.
            gain = 0.05 if layer == len(self.sizes) else 1.0
            parts += [rng.normal(size=outputs * inputs) * gain / inputs**0.5, np.zeros(outputs)]
        return np.concatenate(parts)

    def bind(self, parameters: Array) -> "BoundMLP":
        return BoundMLP(self, parameters)

    def views(self, flat: Array) -> list[tuple[Array, Array]]:
        """Each layer's weights, as (outputs, inputs), and biases, within the flat parameters."""
        views, start = [], 0
        for inputs, outputs in pairwise(self.sizes):
            middle = start + inputs * outputs
            weights = flat[start:middle].reshape(outputs, inputs)
            views.append((weights, flat[middle : middle + outputs]))
            start = middle + outputs
        return views

    def layers(self, parameters: Array) -> list[tuple[Array, Array]]:
        """Each layer's weights, as (inputs, outputs), and biases."""
        views = self.views(parameters.astype(np.float32))
        return [(np.ascontiguousarray(weights.T), biases) for weights, biases in views]

    def describe(self) -> Json:
        return {"name": "MLP", "sizes": list(self.sizes), "activation": self.activation}

    def arrays(self) -> dict[str, Array]:
        return {}


class BoundMLP:
    def __init__(self, network: MLP, parameters: Array) -> None:
        self._network, self._layers = network, network.layers(parameters)
        self._tanh = network.activation == "tanh"

    def _activations(self, rows: Array, pieces: int | None = None) -> list[Array]:
        values = [rows]
        for depth, (weights, biases) in enumerate(self._layers, start=1):
            value = product(values[-1], weights, pieces)
            value += biases
            if depth < len(self._layers):
                np.tanh(value, value) if self._tanh else np.maximum(value, 0, out=value)
            values.append(value)
        return values

    def tiled(self, count: int) -> Callable[[Array], Array]:
        # On a few rows, broadcasting costs NumPy more than the arithmetic does.
        layers = [(weights, np.tile(biases, (count, 1))) for weights, biases in self._layers]
        (*hidden, (last, last_biases)), tanh = layers, self._tanh

        def network(rows: Array) -> Array:
            for weights, biases in hidden:
                rows = rows.dot(weights)
                rows += biases
                np.tanh(rows, rows) if tanh else np.maximum(rows, 0, out=rows)
            rows = rows.dot(last)
            rows += last_biases
            return rows

        return network

    def __call__(self, rows: Array) -> Array:
        return self._activations(rows)[-1]

    def _slopes(self, values: list[Array]) -> list[Array]:
        return [1 - v * v if self._tanh else (v > 0).astype(np.float32) for v in values[1:-1]]

    def _deltas(self, delta: Array, slopes: list[Array], pieces: int | None) -> list[Array]:
        """A gradient by the outputs, carried back to each layer's sums."""
        deltas = [delta.astype(np.float32, copy=False)]
        for (weights, _), slope in zip(self._layers[:0:-1], slopes[::-1], strict=True):
            deltas.append(product(deltas[-1], weights.T, pieces))
            deltas[-1] *= slope
        return deltas[::-1]

    def linearize(self, rows: Array, pieces: int | None = None) -> Linearized:
        values = self._activations(rows, pieces)
        slopes, ones = self._slopes(values), np.ones(len(rows), dtype=np.float32)

        def terms(delta: Array) -> list[tuple[Array, Array]]:
            return list(zip(values[:-1], self._deltas(delta, slopes, pieces), strict=True))

        def backward(delta: Array) -> Array:
            parts = []
            for inputs, carried in terms(delta):
                parts += [carried.T.dot(inputs).ravel(), ones.dot(carried)]
            return np.concatenate(parts, dtype=np.float64)

        def forward(direction: Array) -> Array:
            change = rows
            for layer, (weights, biases) in enumerate(self._network.layers(direction)):
                carried = (change * slopes[layer - 1]).dot(self._layers[layer][0]) if layer else 0
                change = values[layer].dot(weights) + biases + carried
            return change

        return Linearized(values[-1], backward, forward, terms)

    def module(self) -> "nn.Module":
        import torch

        modules: list[nn.Module] = []
        for weights, biases in self._layers:
            # skip_init leaves the user's random stream alone.
            linear = torch.nn.utils.skip_init(torch.nn.Linear, *weights.shape)
            linear.load_state_dict(
                {"weight": torch.tensor(weights.T), "bias": torch.tensor(biases)}
            )
            modules += [linear, torch.nn.Tanh() if self._tanh else torch.nn.ReLU()]
        return torch.nn.Sequential(*modules[:-1])
