"""A policy's gradients and its Fisher matrix on one batch of steps."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from rayopt.core import Array, conjugate_gradients
from rayopt.rl.policies.policy import Policy

#: A layer with more inputs than this gets a diagonal factor, since a full one costs their cube.
_WIDE = 512


class Scores:
    """∇log π at some steps, ready to be summed with any weights."""

    def __init__(self, policy: Policy, rows: Array, samples: Array) -> None:
        self._policy, self._linear = policy, policy.network.linearize(rows)
        self.out, self._samples = self._linear.out, samples
        self._by_out, self._by_log_std = policy.head.score(self.out, policy.log_std, samples)
        self._terms = self._linear.terms(self._by_out) if self._linear.terms else []

    def log_probabilities(self) -> Array:
        return self._policy.head.log_probability(self.out, self._policy.log_std, self._samples)

    def gradients(self, weights: Array) -> Array:
        """A row for each row of weights."""
        weights, parts = np.ascontiguousarray(weights, dtype=np.float32), []
        for inputs, deltas in self._terms:
            by_weights = [(deltas * row[:, None]).T.dot(inputs).ravel() for row in weights]
            parts += [np.array(by_weights), weights @ deltas]
        if not parts:
            parts = [np.array([self._linear.backward(self._by_out * w[:, None]) for w in weights])]
        return np.concatenate([*parts, weights @ self._by_log_std], axis=1, dtype=np.float32)

    def barrier_gradient(self) -> Array:
        """Of a log barrier that keeps every discrete action possible, summed over the steps."""
        slope = self._policy.head.barrier_slope(self.out)
        if not slope.any():
            return np.zeros(len(self._policy.x))
        return np.pad(self._linear.backward(slope), (0, len(self._policy.log_std)))

    def curvature(self, direction: Array) -> float:
        """dᵀFd, as a mean over the steps."""
        policy = self._policy
        by_network, by_log_std = np.split(direction, [len(direction) - len(policy.log_std)])
        change = self._linear.forward(by_network)
        square = np.sum(change * policy.head.fisher(self.out, policy.log_std, change), dtype=float)
        return float(square / len(self.out) + 2 * by_log_std @ by_log_std)

    def factors(self) -> list[Array]:
        """Summed second moments of each layer's deltas and inputs. A user's network has none."""
        ones = np.ones(len(self.out), np.float32)
        return [
            np.square(rows).sum(axis=0) if rows.shape[1] > _WIDE else rows.T @ rows
            for inputs, deltas in self._terms
            for rows in (deltas, np.column_stack([inputs, ones]))
        ]


class Fisher:
    """The Fisher matrix on some steps, on which a move is also sized and checked."""

    def __init__(self, policy: Policy, rows: Array, samples: Array, damping: float) -> None:
        self.rows, self.samples, self.size = rows, samples, len(policy.x)
        scaled = policy.architecture.scaled(rows)
        self.scores = Scores(policy, scaled, samples)
        moments = [factor.astype(float) / len(rows) for factor in self.scores.factors()]
        #: g ↦ F⁻¹g.
        self.solve = inverse_fisher(policy, moments, scaled, damping)


def inverse_fisher(
    policy: Policy, moments: Sequence[Array], rows: Array, damping: float
) -> Callable[[Array], Array]:
    """g ↦ about (F + damping·I)⁻¹g, from the mean of `Scores.factors` or else from `rows`.

    For the built-in network, F is taken to have a block for each layer that is a Kronecker product
    (Martens and Grosse 2015). Once those are factored, each further g costs next to nothing.
    """
    if not moments:
        fisher = policy.fisher(rows, np.ones(len(rows)))
        return partial(conjugate_gradients, lambda v: fisher(v) + damping * v, steps=10)
    factors = list(zip(map(_Factor, moments[::2]), map(_Factor, moments[1::2]), strict=True))
    divisors = [np.outer(left.values, right.values) + damping for left, right in factors]

    def solve(gradient: Array) -> Array:
        parts, start = [], 0
        for (left, right), divisor in zip(factors, divisors, strict=True):
            outputs, inputs = len(left.values), len(right.values) - 1
            middle = start + outputs * inputs
            weights, biases = gradient[start:middle], gradient[middle : middle + outputs]
            block = np.column_stack([weights.reshape(outputs, inputs), biases])
            block = right.into(left.into(block.T).T) / divisor
            block = right.back(left.back(block.T).T)
            parts += [block[:, :-1].ravel(), block[:, -1]]
            start = middle + outputs
        return np.concatenate([*parts, gradient[start:] / 2])

    return solve


class _Factor:
    """The eigenvalues of second moments, and the change of basis that goes with them."""

    def __init__(self, moments: Array) -> None:
        self._vectors: Array | None
        values, self._vectors = (moments, None) if moments.ndim == 1 else np.linalg.eigh(moments)
        self.values = np.maximum(values, 0)

    def into(self, rows: Array) -> Array:
        return rows if self._vectors is None else rows @ self._vectors

    def back(self, rows: Array) -> Array:
        return rows if self._vectors is None else rows @ self._vectors.T
