"""A policy's gradients and its Fisher matrix on one batch of steps."""

from collections.abc import Callable
from functools import partial

import numpy as np

from rayopt.linear import conjugate_gradients
from rayopt.oracle import Array
from rayopt.problems.policy.models.networks import BoundMLP
from rayopt.problems.policy.models.policy import Policy

#: The most rows that the Fisher matrix is taken from.
_ROWS = 4096
#: A layer with more inputs than this gets a diagonal factor, since a full one costs their cube.
_WIDE = 512


class Scores:
    """∇log π at some steps, ready to be summed with any weights."""

    def __init__(self, policy: Policy, rows: Array, samples: Array) -> None:
        self._policy, self._linear = policy, policy.network.linearize(rows)
        self.out = self._linear.out
        self._by_out, self._by_own = policy.head.score(self.out, policy.own, samples)

    def gradient(self, weights: Array) -> Array:
        weights = weights.astype(np.float32)
        by_network = self._linear.backward(self._by_out * weights[:, None])
        return np.concatenate([by_network, weights @ self._by_own])

    def barrier_gradient(self) -> Array:
        """Of a log barrier that keeps every discrete action possible, summed over the steps."""
        slope = self._policy.head.barrier_slope(self.out)
        return np.pad(self._linear.backward(slope), (0, len(self._policy.own)))

    def curvature(self, direction: Array) -> float:
        """dᵀFd, summed over the steps."""
        policy = self._policy
        by_network, by_own = np.split(direction, [len(direction) - len(policy.own)])
        change = self._linear.forward(by_network)
        square = np.sum(change * policy.head.fisher(self.out, policy.own, change), dtype=np.float64)
        return float(square + 2 * len(change) * by_own @ by_own)


def inverse_fisher(
    policy: Policy, rows: Array, samples: Array, damping: float
) -> Callable[[Array], Array]:
    """g ↦ about (F + damping·I)⁻¹g.

    For the built-in network, F is taken to have a block for each layer that is a Kronecker product
    (Martens and Grosse 2015). Once those are factored, each further g costs next to nothing.
    """
    stride = -(-len(rows) // _ROWS)
    rows, samples, network = rows[::stride], samples[::stride], policy.body
    if not isinstance(network, BoundMLP):
        fisher = policy.fisher(rows, np.ones(len(rows)))
        return partial(conjugate_gradients, lambda v: fisher(v) + damping * v, steps=10)
    by_out = policy.head.score(policy.network(rows), policy.own, samples)[0]
    rows = rows[:, : len(policy.architecture.shift)]
    factors = [
        (_Factor(deltas), _Factor(np.column_stack([inputs, np.ones(len(rows), np.float32)])))
        for inputs, deltas in network.layer_terms(rows, by_out)
    ]

    def solve(gradient: Array) -> Array:
        parts, start = [], 0
        for left, right in factors:
            outputs, inputs = len(left.values), len(right.values) - 1
            middle = start + outputs * inputs
            weights, biases = gradient[start:middle], gradient[middle : middle + outputs]
            block = np.column_stack([weights.reshape(outputs, inputs), biases])
            block = right.into(left.into(block.T).T) / (
                np.outer(left.values, right.values) + damping
            )
            block = right.back(left.back(block.T).T)
            parts += [block[:, :-1].ravel(), block[:, -1]]
            start = middle + outputs
        return np.concatenate([*parts, gradient[start:] / 2])

    return solve


class _Factor:
    """The eigenvalues of some rows' second moments, and the change of basis that goes with them."""

    def __init__(self, rows: Array) -> None:
        self._vectors: Array | None = None
        if rows.shape[1] > _WIDE:
            self.values = np.square(rows).mean(axis=0, dtype=np.float64)
        else:
            values, self._vectors = np.linalg.eigh((rows.T @ rows).astype(np.float64) / len(rows))
            self.values = np.maximum(values, 0)

    def into(self, rows: Array) -> Array:
        return rows if self._vectors is None else rows @ self._vectors

    def back(self, rows: Array) -> Array:
        return rows if self._vectors is None else rows @ self._vectors.T
