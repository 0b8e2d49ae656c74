"""Small networks that train in place, with their parameters in the order of a policy's."""

import numpy as np

from rayopt.core import Array, Record
from rayopt.rl.learners.off_policy import kernels
from rayopt.rl.learners.off_policy.config import OffPolicyConfig
from rayopt.rl.policies.networks import MLP
from rayopt.rl.policies.team import ByKind

#: An activation of critics alone: layer norm, and then ReLU.
NORMED = "normed"


class Weights(Record):
    """Of a network in training."""

    #: The parameters, Adam's means of their gradient and of its square, and their running mean.
    arrays: Array
    count: int = 0

    @classmethod
    def of(cls, parameters: Array) -> "Weights":
        """Before any update."""
        zeros = 0 * parameters
        return cls(np.stack([parameters, zeros, zeros, parameters], axis=-2, dtype=np.float32))


class Dense:
    """A network on a view of its parameters. `back` is for the rows that it was last called on."""

    def __init__(self, network: MLP, parameters: Array) -> None:
        self._activation, self._layers = network.activation, network.views(parameters)
        self.gradient = np.empty_like(parameters)
        self._slopes = network.views(self.gradient)

    def __call__(self, rows: Array) -> Array:
        self._inputs, self._normed = [rows], list[tuple[Array, Array]]()
        for weights, biases in self._layers[:-1]:
            rows = rows.dot(weights.T)
            if self._activation == NORMED:
                self._normed.append((rows, scales := np.empty(len(rows), np.float32)))
                kernels.normalise(rows, biases, rows := np.empty_like(rows), scales)
            else:
                rows += biases
                np.tanh(rows, rows) if self._activation == "tanh" else np.maximum(rows, 0, out=rows)
            self._inputs.append(rows)
        weights, biases = self._layers[-1]
        return np.asarray(rows.dot(weights.T) + biases)

    def back(self, delta: Array, inputs: slice | None = None) -> Array:
        """From a gradient by the outputs to that by these `inputs`, or else by the parameters."""
        ones = np.ones(len(delta), np.float32)
        for depth in reversed(range(len(self._layers))):
            below = self._inputs[depth]
            if inputs is None:
                delta.T.dot(below, self._slopes[depth][0])
                ones.dot(delta, self._slopes[depth][1])
            if not depth:
                break
            delta = delta.dot(self._layers[depth][0])
            if self._activation == NORMED:
                kernels.normalise_back(delta, *self._normed[depth - 1])
            else:
                delta *= 1 - below * below if self._activation == "tanh" else below > 0
        return self.gradient if inputs is None else delta.dot(self._layers[0][0][:, inputs])


class _DenseByKind:
    """The same for the policies of several kinds of agents."""

    def __init__(self, network: ByKind, parameters: Array) -> None:
        pairs = zip(network.networks, network.parameters, strict=True)
        self._network, self._parts = network, [Dense(one, parameters[own]) for one, own in pairs]

    def __call__(self, rows: Array) -> Array:
        self._split = self._network.split(rows)
        pairs = zip(self._parts, self._split, strict=True)
        return np.hstack([part(inputs) * own for part, (inputs, own) in pairs])

    def back(self, delta: Array, inputs: slice | None = None) -> Array:
        parts = zip(self._parts, self._split, self._network.outputs, strict=True)
        return np.concatenate([part.back(delta[:, at] * own) for part, (_, own), at in parts])


class Trainee:
    """A network in training, and its running mean. It changes the `arrays` of `Weights`."""

    def __init__(self, network: MLP | ByKind, arrays: Array, count: int) -> None:
        self.arrays, self.count = arrays, count
        self.own, self.average = (
            Dense(network, one) if isinstance(network, MLP) else _DenseByKind(network, one)
            for one in (arrays[0], arrays[3])
        )

    def descend(self, delta: Array, size: float, config: OffPolicyConfig) -> None:
        """A step against this gradient by the outputs of `own`."""
        self.count += 1
        rates = size, size * config.decay, max(1e-3, 1 / self.count), config.tracking
        kernels.adam(self.arrays, self.own.back(delta), np.array(rates, np.float32))
