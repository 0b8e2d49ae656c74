"""Drawing a sample's rows, and fetching them from the table."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from rayopt.core import Array

#: Rows that are evaluated at once, and one part of a sample that is split over shards.
CHUNK = 4096
Rows = Array | range


def draw_rows(rng: np.random.Generator, total: int, count: int) -> Array:
    """The first `count` entries of a random permutation of `total` rows, in O(count) time."""
    rows, taken = np.zeros(0, dtype=np.int64), np.zeros(total, dtype=bool)
    # The rounds do not depend on `count`, so a short sample is a prefix of a long one.
    while len(rows) < count and 8 * max(len(rows), 256) < total:
        drawn = rng.choice(total, max(len(rows), 256), replace=False)
        rows = np.concatenate([rows, drawn[~taken[drawn]]])
        taken[drawn] = True
    if len(rows) < count:
        rows = np.concatenate([rows, rng.permutation(np.flatnonzero(~taken))])
    return rows[:count]


def chunks(count: int) -> Iterator[slice]:
    return (slice(start, start + CHUNK) for start in range(0, count, CHUNK))


class Fetcher:
    """Copies scattered rows together, which costs more than a linear model's pass over them.

    So it keeps the chunks of the last sample, up to a third of the table. What it returns holds
    until other rows are fetched at the same `start`.
    """

    def __init__(self, features: Array, targets: Array, count: int) -> None:
        self.count, self._table = count, (features, targets)
        self._room = min(count, max(len(features) // 3, CHUNK))

    @cached_property
    def _rows(self) -> Array:
        return np.full(self._room, -1)

    @cached_property
    def _kept(self) -> list[Array]:
        return [np.empty((self._room, *part.shape[1:]), part.dtype) for part in self._table]

    def __call__(self, start: int, rows: Rows) -> list[Array]:
        """The features and targets of some rows, which begin at `start` in their sample."""
        if isinstance(rows, range):
            return [part[rows.start : rows.stop] for part in self._table]
        place = slice(start, start + len(rows))
        if place.stop > self._room:
            return [part.take(rows, axis=0) for part in self._table]
        if not np.array_equal(self._rows[place], rows):
            self._rows[place] = -1  # in case the copy is interrupted
            for part, kept in zip(self._table, self._kept, strict=True):
                # In its default mode, take would copy twice.
                part.take(rows, axis=0, out=kept[place], mode="clip")
            self._rows[place] = rows
        return [kept[place] for kept in self._kept]
