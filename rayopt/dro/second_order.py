"""Sums over the rows of a linear model: its Hessian, and what a duality bound needs."""

import numpy as np

from rayopt.core import Array
from rayopt.dro.models import Linear, by_class, log_softmax, scores


class Expansion:
    """The losses of some rows around x. A row's gradient is [features, 1] ⊗ its slopes."""

    def __init__(self, model: Linear, x: Array, features: Array, targets: Array) -> None:
        self._loss, self._features, out = model.loss, features, scores(x, features)
        self._slopes = model.losses_and_slopes(out, targets)[1]
        if self._loss == "softmax":
            self._chances = np.exp(log_softmax(out))
        elif self._loss == "logistic":  # a loss's slope is the chance of the other class
            wrong, second = abs(self._slopes[:, 0]), targets > 0
            both = np.where(second, wrong, 1 - wrong), np.where(second, 1 - wrong, wrong)
            self._chances = np.array(both).T
        self._rows = np.column_stack([features, np.ones(len(features), features.dtype)])

    def _total(self, slopes: Array) -> Array:
        return (self._rows.T @ slopes.astype(self._rows.dtype)).ravel().astype(float)

    def _square(self, factors: Array) -> Array:
        """Σ vvᵀ over the rows, for v = [features, 1] ⊗ factors."""
        rows, factors = self._rows, factors.astype(self._rows.dtype)
        if factors.shape[1] == 1:
            wide = rows * factors
        else:
            wide = (rows[:, :, None] * factors[:, None, :]).reshape(len(rows), -1)
        return (wide.T @ wide).astype(float)

    def gradients(self, weights: Array) -> Array:
        """A row for each row of weights."""
        return np.array([self._total(row[:, None] * self._slopes) for row in weights])

    def hessian(self, weights: Array, outer: Array) -> Array:
        """Σ weights × ∇²loss + Σ outer × ∇loss ∇lossᵀ."""
        if self._loss != "softmax":
            bend = 1 if self._loss == "squared" else self._chances.prod(axis=1)
            return self._square(np.sqrt(weights * bend + outer * self._slopes[:, 0] ** 2)[:, None])
        roots, classes = np.sqrt(weights)[:, None], self._slopes.shape[1]
        total = self._square(np.sqrt(outer)[:, None] * self._slopes)
        total -= self._square(roots * self._chances)
        for k in range(classes):
            scaled = self._rows * np.sqrt(weights * self._chances[:, k])[:, None]
            total[k::classes, k::classes] += scaled.T @ scaled
        return total

    def tangents(self, weights: Array, step: Array) -> tuple[Array, float]:
        """Lines below the losses, with the slopes that a `step` would give to first order.

        It returns their weighted gradient, and how far below the losses they lie at x.
        """
        change = scores(step, self._features)
        if self._loss == "squared":
            slopes, gaps = self._slopes + change, change[:, 0] ** 2 / 2
        else:
            outputs, old = change.shape[1], self._chances
            change = by_class(change)
            ratios = np.maximum(1 + change - (old * change).sum(axis=1, keepdims=True), 1e-300)
            ratios /= (old * ratios).sum(axis=1, keepdims=True)
            slopes = self._slopes + (old * (ratios - 1))[:, -outputs:]
            gaps = (old * ratios * np.log(ratios)).sum(axis=1)
        return self._total(weights[:, None] * slopes), float(weights @ gaps)
