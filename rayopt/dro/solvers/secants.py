"""The limited-memory BFGS model of a function (Nocedal 1980), and the step that minimises it."""

import math

import numpy as np

from rayopt.core import Array, Record
from rayopt.solvers.parts.regularizers import Regularizer

#: With a regulariser the model is minimised by iteration: at most so often, and to this residual.
_ITERATIONS, _RESIDUAL = 300, 0.01


class Secants(Record, prefix="secants."):
    """Recent steps and the changes of the gradient along them, as rows with the newest last."""

    steps: Array
    changes: Array
    #: The inverse curvature in the directions that the rows leave open.
    scale: float

    @classmethod
    def empty(cls, size: int, scale: float) -> "Secants":
        return cls(np.zeros((0, size)), np.zeros((0, size)), scale)

    def extended(self, step: Array, change: Array, memory: int) -> "Secants":
        curvature, square = float(step @ change), float(change @ change)
        if not 1e-8 * math.sqrt(square * (step @ step)) < curvature < math.inf:
            return self
        steps, changes = np.vstack([self.steps, step]), np.vstack([self.changes, change])
        return Secants(steps[-memory:], changes[-memory:], curvature / square)

    def minimum(self, x: Array, gradient: Array, regularizer: Regularizer | None) -> Array:
        """The y that minimises g·(y − x) + (y − x)ᵀB(y − x) / 2 + r(y)."""
        if regularizer is None:
            return np.asarray(x - self._solve(gradient))
        rows, signs = self._factors()
        largest = 1 / self.scale + np.linalg.eigvals(rows @ rows.T * signs).real.max(initial=0)
        # FISTA, restarted whenever the momentum points uphill.
        point, ahead, run, first = x, x, 0, None
        for _ in range(_ITERATIONS):
            move = ahead - x
            slope = gradient + move / self.scale + (rows @ move * signs) @ rows
            moved = regularizer.prox(ahead - slope / largest, 1 / largest)
            residual, progress = ahead - moved, moved - point
            run = 0 if residual @ progress > 0 else run + 1
            point, ahead = moved, moved + run / (run + 3) * progress
            first = first or residual @ residual
            if residual @ residual <= _RESIDUAL**2 * first:
                break
        return point

    def _solve(self, gradient: Array) -> Array:
        """B⁻¹g, by the two-loop recursion in matrix form."""
        upper = np.triu(self.steps @ self.changes.T)
        shares = np.linalg.solve(upper, self.steps @ gradient)
        rest = self.scale * (gradient - shares @ self.changes)
        back = np.linalg.solve(upper.T, upper.diagonal() * shares - self.changes @ rest)
        return np.asarray(rest + back @ self.steps)

    def _factors(self) -> tuple[Array, Array]:
        """Rows u and signs, such that B = I / scale + Σ sign × u uᵀ."""
        rows = np.zeros((2 * len(self.steps), self.steps.shape[1]))
        signs = np.tile([1.0, -1.0], len(self.steps))
        for i, (step, change) in enumerate(zip(self.steps, self.changes, strict=True)):
            known = slice(2 * i)
            image = step / self.scale + (rows[known] @ step * signs[known]) @ rows[known]
            if (curvature := image @ step) > 0:  # rounding can undo that
                rows[2 * i] = change / math.sqrt(change @ step)
                rows[2 * i + 1] = image / math.sqrt(curvature)
        return rows, signs
