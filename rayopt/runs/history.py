"""The history of a run: a column a name, a row an update."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from rayopt.core import Array, spreadsheet_text

if TYPE_CHECKING:
    import pandas

#: What the columns of an env's own figures start with.
INFO = "info/"


class History(Mapping[str, Array]):
    """Columns as arrays. A column that some steps did not record holds NaN there."""

    def __init__(self, columns: Mapping[str, Iterable[float]] | None = None) -> None:
        self._columns = {
            name: np.asarray(values).tolist() for name, values in (columns or {}).items()
        }
        self.rows = max(map(len, self._columns.values()), default=0)

    def __getitem__(self, name: str) -> Array:
        return np.array(self._columns[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        return f"History({self.rows} rows of {', '.join(self)})"

    def append(self, row: Mapping[str, float]) -> None:
        self.rows += 1
        for column in self._columns.values():
            column.append(math.nan)
        self.amend(row)

    def amend(self, row: Mapping[str, float]) -> None:
        """Write into the last row."""
        for name, value in row.items():
            if name not in self._columns:
                self._columns[name] = [math.nan] * self.rows
            self._columns[name][-1] = value

    def row(self, index: int) -> dict[str, float]:
        return {name: column[index] for name, column in self._columns.items() if column}

    def last(self) -> dict[str, float]:
        return self.row(-1)

    def latest(self, name: str, default: float = math.nan) -> float:
        """One entry of the last row."""
        return column[-1] if (column := self._columns.get(name)) else default

    def to_arrays(self) -> dict[str, Array]:
        """Entries for an .npz file. They go by position, because names are users' text."""
        return {f"history/{i}": column for i, column in enumerate(self.values())}

    @classmethod
    def from_arrays(cls, names: Iterable[str], arrays: Mapping[str, Array]) -> "History":
        return cls({name: arrays[f"history/{i}"] for i, name in enumerate(names)})

    def to_csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(spreadsheet_text, self))
        for row in zip(*self._columns.values(), strict=True):
            writer.writerow("" if math.isnan(value) else value for value in row)
        return text.getvalue()

    def to_frame(self) -> "pandas.DataFrame":
        """A pandas data frame. It needs pandas, which rayopt does not install."""
        import pandas

        return pandas.DataFrame(dict(self))
