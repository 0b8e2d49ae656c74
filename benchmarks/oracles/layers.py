"""A small dense network on a flat vector, with its gradient."""

from itertools import pairwise

import numpy as np


class Network:
    def __init__(self, *sizes, relu=False):
        self.shapes, self.relu = [(a + 1, b) for a, b in pairwise(sizes)], relu
        self.edges = np.cumsum([0, *(a * b for a, b in self.shapes)]).tolist()

    def layers(self, x):
        """Views of each layer's weights, with its biases as a last row."""
        spans = zip(pairwise(self.edges), self.shapes, strict=True)
        return [x[start:stop].reshape(shape) for (start, stop), shape in spans]

    def initial(self, rng, gain=1.0):
        """As `torch.nn.Linear` starts."""
        parts = [rng.uniform(-gain, gain, a * b) / (a - 1) ** 0.5 for a, b in self.shapes]
        return np.concatenate(parts)

    def forward(self, x, rows):
        """The inputs of each layer, and last the output."""
        *hidden, last = self.layers(x)
        values = [rows]
        for layer in hidden:
            sums = values[-1] @ layer[:-1] + layer[-1]
            values.append(np.maximum(sums, 0) if self.relu else np.tanh(sums))
        return [*values, values[-1] @ last[:-1] + last[-1]]

    def backward(self, x, values, delta):
        gradient = np.empty_like(x)
        triples = zip(self.layers(x), self.layers(gradient), values[:-1], strict=True)
        for layer, slope, inputs in reversed(list(triples)):
            slope[:-1], slope[-1] = inputs.T @ delta, delta.sum(axis=0)
            delta = delta @ layer[:-1].T * (inputs > 0 if self.relu else 1 - inputs * inputs)
        return gradient
