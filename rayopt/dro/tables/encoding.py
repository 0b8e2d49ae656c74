"""From a table's columns to standardised features, the same way at fitting and at prediction."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rayopt.core import Array, Json, SettingsError
from rayopt.dro.tables import columns
from rayopt.dro.tables.columns import Column
from rayopt.dro.tables.table import check_size
from rayopt.dro.tables.values import Values

#: Above so many cells, features are held as float32.
WIDE_CELLS = 2**22


@dataclass(frozen=True)
class Encoding:
    columns: list[Column]
    #: By feature. A category is a feature of 0 or 1, and two categories share one.
    mean: Array
    deviation: Array

    @property
    def feature_names(self) -> list[str]:
        return [name for column in self.columns for name in column.feature_names]

    @classmethod
    def learn(
        cls, values: Values, used: Sequence[int], categorical: Collection[int]
    ) -> tuple["Encoding", Array]:
        """The encoding of the `used` columns, and the table's features. It frees those columns."""
        table, kept, data, moments = values.table, [], [], []
        for position in used:
            if found := columns.learn(values, position, categorical=position in categorical):
                kept.append(found[0])
                data.append(found[1])
                with np.errstate(over="ignore", invalid="ignore"):
                    moments += found[0].moments(found[1])
                if not np.isfinite(moments[-len(found[0].feature_names) :]).all():
                    row = int(np.nanargmax(abs(found[1])))
                    raise table.complaint(row, position, "the number is too large")
            values.free(position)
        if not kept:
            reasons = "".join(f"; {notice}" for notice in table.notices[:3])
            raise SettingsError(f"{table.path} has no column left to learn from{reasons}")
        mean, deviation = np.array(moments).T
        encoding = cls(kept, mean, np.where(deviation > 0, deviation, 1.0))
        return encoding, encoding._features(values, data)

    def apply(self, values: Values) -> Array:
        return self._features(values, [column.read(values) for column in self.columns])

    def _features(self, values: Values, data: list[Array]) -> Array:
        rows, width = len(data[0]), len(self.mean)
        check_size(values.table.path, rows * width)
        features = np.empty((rows, width), np.float32 if rows * width > WIDE_CELLS else np.float64)
        for start in range(0, rows, step := max(1, 2**17 // width)):
            own = zip(self.columns, data, strict=True)
            parts = [column.features(cells[start : start + step]) for column, cells in own]
            # Centring comes before any cast to float32, so that a large offset costs no digits.
            part = np.concatenate(parts, dtype=np.float64)
            part -= self.mean[:, None]
            part /= self.deviation[:, None]
            part[np.isnan(part)] = 0
            features[start : start + step] = part.T
        return features

    def to_stored(self) -> tuple[Json, dict[str, Array]]:
        meta: Json = {"columns": [(c.name, c.labels) for c in self.columns]}
        meta["details"] = [[c.kind, c.order, c.fill, c.marked] for c in self.columns]
        if any(c.marked or c.kind != "number" for c in self.columns):
            meta["format"] = 2  # a reader of format 1 would misread these
        return meta, {"mean": self.mean, "deviation": self.deviation}

    @classmethod
    def from_stored(cls, meta: Json, arrays: Mapping[str, Array]) -> "Encoding":
        found, start = [], 0
        for position, (name, labels) in enumerate(meta["columns"]):
            # A model without details fills in the mean.
            plain = ["number", None, float(arrays["mean"][start])]
            found.append(
                Column(name, labels, *(meta["details"][position] if "details" in meta else plain))
            )
            start += len(found[-1].feature_names)
        return cls(found, arrays["mean"], arrays["deviation"])
