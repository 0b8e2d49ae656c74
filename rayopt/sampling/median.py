"""The geometric median: the point with the least sum of distances to the given points."""

import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import Array, SettingsError
from rayopt.sampling.gram import gram_matrix
from rayopt.sampling.machine import one_thread

_EPS = float(np.finfo(float).eps)
#: The fractions of Newton's step that are tried.
_SHORTER = 0.25 ** np.arange(8)[:, None]


def geometric_median(points: ArrayLike, *, tolerance: float = 1e-12) -> Array:
    """The geometric median of the rows of `points`. A flat array is a set of numbers.

    With more dimensions than points, the iteration runs on coordinates taken from the Gram
    matrix, so its cost does not grow with the dimension.

    Args:
        tolerance: The relative accuracy at which the iteration stops.

    Returns:
        The point with the least sum of distances to the rows.

    >>> geometric_median([[0.0], [0.0], [0.0], [10.0], [20.0]])
    array([0.])
    """
    try:
        given = np.asarray(points, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise SettingsError(f"points must be rows of numbers of one length: {error}") from None
    if given.ndim not in (1, 2) or given.size == 0:
        raise SettingsError(f"points must be a non-empty (n, d) array, got shape {given.shape}")
    rows = given.reshape(len(given), -1)
    with one_thread():
        weights = median_weights(rows, tolerance)
        median = rows[weights.argmax()].copy() if weights.max() == 1 else weights @ rows
    return median.reshape(given.shape[1:])


def median_weights(rows: Array, tolerance: float = 1e-6) -> Array:
    """The median as a convex combination of the rows."""
    # Measuring from a central row keeps a common offset or a far outlier from costing digits.
    probe = _few_columns(rows)
    with np.errstate(over="ignore", invalid="ignore"):
        centre = np.abs(probe - np.median(probe, axis=0)).max(axis=1).argmin()
    for _ in rows:
        directions, lengths = _polar(rows, int(centre))
        if not lengths.any():
            return np.eye(1, len(rows), centre)[0]
        # Beyond this reach a row pulls by its direction alone, and squares cannot overflow.
        typical = np.median(lengths) or lengths[lengths > 0].min()
        with np.errstate(over="ignore"):
            reach = np.minimum(lengths / typical, 1e100)
        points = directions * reach[:, None]
        other = np.argsort(reach)[len(rows) // 2]
        if np.sort(_lengths(points - points[other]))[len(rows) // 2] >= 1e-2 * reach[other]:
            break
        centre = other  # most rows crowd far from here: the probed columns hid an outlier
    weights, far = _solve(points, tolerance), reach == 1e100
    weights[far] *= typical / lengths[far] * 1e100
    return weights


def _few_columns(rows: Array) -> Array:
    return rows[:, :: max(1, rows.shape[1] // 64)]


def _polar(rows: Array, position: int) -> tuple[Array, Array]:
    """Each row less one of them, as a unit direction in at most n dimensions and a length."""
    wide = rows.shape[1] > len(rows)
    if wide and (gram := _gram_without_a_copy(rows, position)) is not None:
        return _from_gram(gram), np.sqrt(gram.diagonal())
    centre = rows[position]
    with np.errstate(over="ignore", invalid="ignore"):
        offsets = rows - centre
        gram = gram_matrix(offsets) if wide else None
        squares = np.einsum("nd,nd->n", offsets, offsets) if gram is None else gram.diagonal()
    scales = np.ones(len(rows))
    if not squares.max() < 1e280 or offsets[squares < 1e-280].any():
        if not np.isfinite(rows).all():
            raise SettingsError("points hold NaN or infinity")
        offsets = rows / 4 - centre / 4
        scales = np.maximum(np.abs(offsets).max(axis=1), np.finfo(float).tiny)
        offsets /= scales[:, None]
        scales /= max(1.0, scales.max() / 1e290)
        gram = gram_matrix(offsets) if wide else None
        squares = np.einsum("nd,nd->n", offsets, offsets)
    norms = np.sqrt(squares)
    if gram is None:
        return offsets / np.where(norms > 0, norms, 1.0)[:, None], norms * scales
    return _from_gram(gram), norms * scales


def _gram_without_a_copy(rows: Array, position: int) -> Array | None:
    """The Gram matrix of the offsets from one row, where their cancellation costs few digits."""

    def centred(part: Array) -> Array | None:
        with np.errstate(over="ignore", invalid="ignore"):
            raw = gram_matrix(part)
            own = raw[position, position]
            gram = raw - raw[position] - raw[position][:, None] + own
        others = np.delete(gram.diagonal(), position)
        gram[position] = gram[:, position] = 0
        safe = own < 1e280 and ((max(own / 16, 1e-280) < others) & (others < 1e280)).all()
        return gram if safe else None

    return None if centred(_few_columns(rows)) is None else centred(rows)


def _from_gram(gram: Array) -> Array:
    """Unit vectors with the angles that a Gram matrix holds."""
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    keep = values > len(gram) * _EPS * values[-1]
    return vectors[:, keep] * np.sqrt(values[keep])


def _solve(points: Array, tolerance: float) -> Array:
    """Newton's method, guarded by the step of Vardi and Zhang (2000), which can leave a point."""
    guess, tested = np.zeros(points.shape[1]), set()
    for _ in range(200):
        nearest = int(_lengths(points - guess).argmin())
        if nearest not in tested:
            tested.add(nearest)
            _, units, ties = _pulls(points, points[nearest])
            if np.linalg.norm(units.sum(axis=0)) <= ties * (1 + 1e-12):
                return np.eye(1, len(points), nearest)[0]
        inverse, units, ties = _pulls(points, guess)
        pull = units.sum(axis=0)
        strength = float(np.linalg.norm(pull))
        if not ties and strength <= tolerance * len(points):
            break
        step = max(0.0, 1 - ties / strength) * pull / inverse.sum()
        if not ties:
            hessian = inverse.sum() * (1 + 1e-10) * np.eye(len(pull)) - units.T * inverse @ units
            newton = np.linalg.solve(hessian, pull)
            options = np.vstack([_SHORTER * newton, step])
            step = options[_changes(points - guess, options).argmin()]
        if np.array_equal(guess + step, guess):
            break
        guess = guess + step
    inverse = 1 / np.maximum(_lengths(points - guess), 1e-150)
    return np.asarray(inverse / inverse.sum())


def _pulls(points: Array, at: Array) -> tuple[Array, Array, int]:
    """Inverse distances and unit vectors to the points apart from `at`, and how many lie on it."""
    offsets = points - at
    distances = _lengths(offsets)
    apart = distances > 1e-13 * np.linalg.norm(at)
    inverse = 1 / distances[apart]
    return inverse, offsets[apart] * inverse[:, None], len(points) - len(inverse)


def _changes(offsets: Array, steps: Array) -> Array:
    """How each step changes the sum of distances, without subtracting nearly equal numbers."""
    before, after = _lengths(offsets), _lengths(offsets - steps[:, None])
    squares = (steps * steps).sum(axis=1, keepdims=True)
    return np.asarray(((squares - 2 * steps @ offsets.T) / (before + after)).sum(axis=1))


def _lengths(rows: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("...d,...d->...", rows, rows)))
