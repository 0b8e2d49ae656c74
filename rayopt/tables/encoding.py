"""From a table's columns to standardised features, the same way at fitting and at prediction."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rayopt.errors import SettingsError
from rayopt.oracle import Array
from rayopt.tables.table import check_size, fold
from rayopt.tables.values import Values

MOST_CATEGORIES = 1000
_ADVICE = "; correct it, --drop the column, or name it in --categorical"


@dataclass(frozen=True)
class Encoding:
    #: The name of each column used, with its categories or None for numbers.
    columns: list[tuple[str, list[str] | None]]
    #: By feature. A category is a feature of 0 or 1, and two categories share one.
    mean: Array
    deviation: Array

    @property
    def feature_names(self) -> list[str]:
        return [n for name, labels in self.columns for n in _names(name, labels)]

    @classmethod
    def learn(
        cls, values: Values, used: Sequence[int], categorical: Collection[int]
    ) -> tuple["Encoding", Array]:
        """The encoding of the `used` columns, and the table's features. It frees those columns."""
        table, columns, data, moments = values.table, [], [], []
        for column in used:
            numbers = None if column in categorical else values.numbers(column, advice=_ADVICE)
            labels = None
            if numbers is None:
                labels, numbers = values.categories(column)
                _check_categories(values, column, labels, asked=column in categorical)
                shares = (np.bincount(numbers) / table.rows)[-len(_names("", labels)) :]
                moments += [(share, np.sqrt(share * (1 - share))) for share in shares]
            else:
                wide = numbers.astype(np.float64)
                moments.append((wide.mean(), wide.std() if np.ptp(wide) else 0.0))
                if not np.isfinite(moments[-1]).all():
                    raise table.complaint(
                        int(abs(wide).argmax()), column, "the number is too large"
                    )
            columns.append((table.names[column], labels))
            data.append(numbers)
            values.free(column)
        mean, deviation = np.array(moments).T
        encoding = cls(columns, mean, np.where(deviation > 0, deviation, 1.0))
        return encoding, encoding._features(values, data)

    def apply(self, values: Values) -> Array:
        table, data = values.table, list[Any]()
        for name, known in self.columns:
            column = table.find(name)
            if known is None:
                data.append(values.numbers(column, required=True))
                continue
            labels, codes = values.categories(column)
            positions = {label: position for position, label in enumerate(known)}
            mapped = np.array([positions.get(label, -1) for label in labels])[codes]
            if mapped.min() < 0:
                row = int(mapped.argmin())
                raise table.complaint(
                    row, column, f"the model has never seen {labels[codes[row]]!r}"
                )
            data.append(mapped)
        return self._features(values, data)

    def _features(self, values: Values, data: list[Any]) -> Array:
        rows, width = len(data[0]), len(self.mean)
        check_size(values.table.path, rows * width)
        features, step = np.empty((rows, width), dtype=np.float32), max(1, 2**19 // width)
        for start in range(0, rows, step):
            parts = [
                column[None, start : start + step]
                if labels is None
                else column[start : start + step]
                == np.arange(len(labels))[-len(_names("", labels)) :, None]
                for (_, labels), column in zip(self.columns, data, strict=True)
            ]
            # Centring comes before the cast to float32, so that a large offset costs no digits.
            features[start : start + step] = (
                np.concatenate(parts, dtype=np.float64).T - self.mean
            ) / self.deviation
        return features


def _names(name: str, labels: list[str] | None) -> list[str]:
    return [name] if labels is None else [f"{name}={label}" for label in labels[len(labels) == 2 :]]


def _check_categories(values: Values, column: int, labels: list[str], *, asked: bool) -> None:
    table = values.table
    if len(labels) > MOST_CATEGORIES or (not asked and len(labels) > max(20, table.rows / 2)):
        raise SettingsError(
            f"{table.path}, column {table.names[column]!r} has {len(labels)} different texts in "
            f"{table.rows} rows, like an id or free text; --drop it, or with at most "
            f"{MOST_CATEGORIES} name it in --categorical"
        )
    note_near_twins(values, column, labels)


def note_near_twins(values: Values, column: int, labels: list[str]) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        if (twin := seen.setdefault(fold(label), label)) != label:
            name = values.table.names[column]
            values.table.notices.append(
                f"column {name!r}: {twin!r} and {label!r} count as different"
            )
            return
