"""Linear algebra that NumPy lacks: conjugate gradients, and products in pieces."""

from collections.abc import Callable

import numpy as np

from rayopt.core.oracle import Array


def conjugate_gradients(product: Callable[[Array], Array], target: Array, steps: int) -> Array:
    # Importing SciPy's solver would take longer than a short training run.
    solution, residual, direction = np.zeros_like(target), target, target
    square = first = residual @ residual
    for _ in range(steps if first else 0):
        image = product(direction)
        length = square / (direction @ image)
        solution, residual = solution + length * direction, residual - length * image
        square, before = residual @ residual, square
        if square <= 1e-12 * first:
            break
        direction = residual + square / before * direction
    return solution


def product(rows: Array, matrix: Array, pieces: int | None = None) -> Array:
    """rows @ matrix. Each of so many equal `pieces` gets the bits that it would alone."""
    if pieces is None:
        return rows.dot(matrix)
    return np.matmul(rows.reshape(pieces, -1, len(matrix)), matrix).reshape(len(rows), -1)
