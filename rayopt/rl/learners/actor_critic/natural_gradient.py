"""A policy's gradients and its Fisher matrix on one batch of steps."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from rayopt.core import Array, conjugate_gradients
from rayopt.rl.policies.convolution import Terms
from rayopt.rl.policies.networks import MLP
from rayopt.rl.policies.policy import Policy

#: A layer with more inputs than this gets a diagonal factor, since a full one costs their cube.
_WIDE = 512


class Barrier(NamedTuple):
    """The weight of the log barrier. And a floor under discrete choices, with its own weight."""

    weight: float
    floor: float = 0.0
    lift: float = 0.0


class Scores:
    """∇log π at some steps, ready to be summed with any weights.

    `rows` are scaled. With `eyes`, as `Policy._seen` gives them, it covers the convolutions too.
    Without, the steps may be those of several equal `pieces`, which are summed apart.
    """

    def __init__(
        self,
        policy: Policy,
        rows: Array,
        actions: Array,
        eyes: Callable[[Array], Terms] | None = None,
        pieces: int = 1,
    ) -> None:
        self._policy, self._linear = policy, policy.network.linearize(rows, pieces)
        self._pieces = pieces
        self.out, self._actions = self._linear.out, actions
        self._by_out, self._by_log_std = policy.head.score(self.out, policy.log_std, actions)
        self._terms = self._linear.terms(self._by_out) if self._linear.terms else []
        self._patches = eyes(self._terms[0][1]) if eyes else []

    def log_probabilities(self) -> Array:
        """Of each step's action, up to a constant."""
        return self._policy.head.log_probability(self.out, self._policy.log_std, self._actions)

    def gradients(self, weights: Array) -> Array:
        """Σ weight × ∇log π, by row of weights, piece and parameter."""
        weights, parts = np.ascontiguousarray(weights, dtype=np.float32), []
        for patches, deltas in self._patches:
            by_step = np.matmul(deltas.swapaxes(1, 2), patches).reshape(len(deltas), -1)
            by_place = (weights @ deltas.reshape(len(deltas), -1)).reshape(-1, *deltas.shape[1:])
            parts += [weights @ by_step, by_place.sum(axis=1)]
        shape = len(weights), self._pieces, -1
        each = weights.reshape(*shape, 1)

        def stacked(rows: Array) -> Array:
            return rows.reshape(*each.shape[1:3], rows.shape[1])

        for inputs, deltas in (map(stacked, pair) for pair in self._terms):
            if inputs.shape[2] < deltas.shape[2]:  # the narrower is the cheaper to weight
                parts.append(deltas.mT @ (inputs * each))
            else:
                parts.append((deltas * each).mT @ inputs)
            parts.append(each.mT @ deltas)
        if not parts:
            parts = [np.array([self._linear.backward(self._by_out * w[:, None]) for w in weights])]
        if self._by_log_std.size:
            parts.append(each.mT @ stacked(self._by_log_std))
        return np.concatenate([part.reshape(shape) for part in parts], axis=2, dtype=np.float32)

    def barrier_gradient(self, barrier: Barrier) -> Array:
        """The mean gradient of a barrier that keeps every action possible."""
        slope = barrier.weight * self._policy.head.barrier_slope(self.out)
        if barrier.floor:
            slope += barrier.lift * self._policy.head.floor_slope(self.out, barrier.floor)
        if not slope.any():
            return np.zeros(len(self._policy.x))
        return np.pad(self._linear.backward(slope), (0, len(self._policy.log_std))) / len(slope)

    def curvature(self, direction: Array) -> float:
        """dᵀFd, as a mean over the steps."""
        policy = self._policy
        by_network, by_log_std = np.split(direction, [len(direction) - len(policy.log_std)])
        change = self._linear.forward(by_network)
        square = np.sum(change * policy.head.fisher(self.out, policy.log_std, change), dtype=float)
        return float(square / len(self.out) + 2 * by_log_std @ by_log_std)

    def factors(self) -> list[Array]:
        """Summed second moments of each layer's deltas and inputs. A user's network has none."""
        return [moments for inputs, deltas in self._terms for moments in _factors(inputs, deltas)]

    def patch_factors(self) -> list[Array]:
        """The same for convolutions, whose places count as unrelated (Grosse and Martens 2016)."""
        found = []
        for patches, deltas in self._patches:
            left, right = _factors(*(a.reshape(-1, a.shape[2]) for a in (patches, deltas)))
            found += [left, right / patches.shape[1]]
        return found


def _factors(inputs: Array, deltas: Array) -> list[Array]:
    return [
        np.square(rows).sum(axis=0) if rows.shape[1] > _WIDE else rows.T @ rows
        for rows in (deltas, np.column_stack([inputs, np.ones(len(inputs), np.float32)]))
    ]


class Local(Protocol):
    """What sizes a move from one x."""

    def curvature(self, direction: Array, /) -> float:
        """dᵀFd."""

    def barrier_gradient(self, barrier: Barrier, /) -> Array:
        """As a mean over the steps."""


class Fisher:
    """The Fisher matrix at x on some steps, on which a move is also sized.

    It is checked on those too, or else on the rows of `checked`. `basis` is `input_basis`.
    """

    def __init__(
        self,
        policy_at: Callable[[Array], Policy],
        x: Array,
        rows: Array,
        actions: Array,
        damping: float,
        checked: Array | None = None,
        basis: Array | None = None,
    ) -> None:
        self._checked = rows if checked is None else checked
        self._policy_at, self._x, self._rows, self._actions = policy_at, x, rows, actions
        policy = policy_at(x)
        self.size, scaled = len(policy.x), policy.architecture.scaled(rows)
        self._scores = Scores(policy, scaled, actions)
        moments = [factor.astype(float) / len(rows) for factor in self._scores.factors()]
        #: g ↦ F⁻¹g.
        self.solve = inverse_fisher(policy, moments, scaled, damping, basis)

    def at(self, x: Array) -> Local:
        """What sizes a move from this x."""
        if np.array_equal(x, self._x):
            return self._scores
        policy = self._policy_at(x)
        return Scores(policy, policy.architecture.scaled(self._rows), self._actions)

    def divergence_from(self, x: Array) -> Callable[[Array], Array]:
        """A function that gives another x's KL divergence from this one, in each state."""
        old = self._policy_at(x)
        out = old.network(old.architecture.scaled(self._checked))

        def divergence(moved: Array) -> Array:
            new = self._policy_at(moved)
            return divergences(old, out, new, new.architecture.scaled(self._checked))

        return divergence


@np.errstate(over="ignore", invalid="ignore")
def divergences(old: Policy, out: Array, new: Policy, rows: Array) -> Array:
    """The KL divergence by step, from the old policy's outputs and the new one's rows."""
    return old.head.divergence(out, old.log_std, new.network(rows), new.log_std)


def input_basis(policy: Policy, rows: Array) -> Array | None:
    """The eigenvectors of the first layer's inputs in these rows, if it has a full factor.

    Those of earlier steps will do, with the eigenvalues of the new ones (George et al. 2018).
    """
    design = policy.architecture
    if not (len(rows) and isinstance(design.network, MLP) and len(design.shift) < _WIDE):
        return None
    inputs = design.scaled(rows)[:, : len(design.shift)]
    return np.linalg.eigh(_factors(inputs, inputs[:, :0])[1])[1]


def inverse_fisher(
    policy: Policy,
    moments: Sequence[Array],
    rows: Array,
    damping: float,
    basis: Array | None = None,
) -> Callable[[Array], Array]:
    """g ↦ about (F + damping·I)⁻¹g, from the mean of `Scores.factors` or else from `rows`.

    For the built-in network, F is taken to have a block for each layer that is a Kronecker product
    (Martens and Grosse 2015). Once those are factored, each further g costs next to nothing.
    """
    if not moments:
        fisher = policy.fisher(rows, np.ones(len(rows)))
        return partial(conjugate_gradients, lambda v: fisher(v) + damping * v, steps=10)
    return inverse_kronecker(moments, damping, basis)


def inverse_kronecker(
    moments: Sequence[Array], damping: float, basis: Array | None = None
) -> Callable[[Array], Array]:
    """g ↦ (F + damping·I)⁻¹g for Kronecker factors. What follows the layers in g is log_std."""
    each = [_Factor(one, basis if place == 1 else None) for place, one in enumerate(moments)]
    factors = list(zip(each[::2], each[1::2], strict=True))
    divisors = [np.outer(left.values, right.values) + damping for left, right in factors]

    def solve(gradient: Array) -> Array:
        parts, start = [], 0
        for (left, right), divisor in zip(factors, divisors, strict=True):
            outputs, inputs = len(left.values), len(right.values) - 1
            middle = start + outputs * inputs
            weights, biases = gradient[start:middle], gradient[middle : middle + outputs]
            block = np.column_stack([weights.reshape(outputs, inputs), biases]).astype(np.float32)
            block = right.into(left.into(block.T).T) / divisor
            block = right.back(left.back(block.T).T)
            parts += [block[:, :-1].ravel(), block[:, -1]]
            start = middle + outputs
        return np.concatenate([*parts, gradient[start:] / 2], dtype=float)

    return solve


class _Factor:
    """The eigenvalues of second moments, and the change of basis that goes with them."""

    def __init__(self, moments: Array, vectors: Array | None = None) -> None:
        if moments.ndim == 1:
            values = moments
        elif vectors is None:
            values, vectors = np.linalg.eigh(moments)
        else:
            values = np.sum(vectors * (moments.astype(np.float32) @ vectors), axis=0)
        self._vectors = None if vectors is None else vectors.astype(np.float32, copy=False)
        self.values = np.maximum(values, 0).astype(np.float32)

    def into(self, rows: Array) -> Array:
        """In the eigenbasis."""
        return rows if self._vectors is None else rows @ self._vectors

    def back(self, rows: Array) -> Array:
        """Out of it."""
        return rows if self._vectors is None else rows @ self._vectors.T
