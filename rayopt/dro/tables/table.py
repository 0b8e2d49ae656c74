"""A table as it was read: named columns of numbers or text, and where each row came from."""

import difflib
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from rayopt.core import Array, SettingsError

#: The size limits: of a file, and of the cells of a table or of its encoded features.
MOST_BYTES, MOST_CELLS = 4 * 2**30, 500_000_000
#: The name of a data frame's index of dates, where it has none.
INDEX = "(index)"
#: A column: NumPy numbers, or Arrow text.
Cells: TypeAlias = Array | pa.ChunkedArray
#: The number of cells of each line that has nothing in them.
Gaps = dict[int, int]


def fold(name: str) -> str:
    """A column's name, without what people vary: letter case, spaces and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def check_size(path: Path | str, cells: int) -> None:
    if cells > MOST_CELLS:
        raise SettingsError(
            f"{path} is too large: it has {cells:,} cells or more, and the limit is {MOST_CELLS:,}"
        )


@dataclass
class Table:
    #: Or other words for where it came from.
    path: Path | str
    names: list[str]
    columns: list[Cells]
    #: The line of the file for each row, where it has lines.
    line_of: Callable[[int], int] | None = None
    delimiter: str | None = None
    #: What the reader assumed or left out, for the user to see.
    notices: list[str] = field(default_factory=list)
    #: The decimal mark, where the reader knows it.
    decimal: str | None = None
    #: The empty lines that it has skipped, and the header's line.
    gaps: Gaps = field(default_factory=dict)
    header_line: int = 0

    def __post_init__(self) -> None:
        for name, count in Counter(self.names).items():
            if count > 1:
                raise SettingsError(f"{self.path} has {count} columns named {name!r}; rename them")
        if len(lengths := {len(column) for column in self.columns}) > 1:
            raise SettingsError(f"the columns of {self.path} differ in length: {sorted(lengths)}")
        if not any(lengths):
            raise SettingsError(f"{self.path} has no rows of data")
        self.rows = lengths.pop()
        self._positions = {name: position for position, name in enumerate(self.names)}

    def find(self, name: str) -> int:
        if name in self._positions:
            return self._positions[name]
        matches = [i for i, own in enumerate(self.names) if fold(own) == fold(name)]
        if len(matches) == 1:
            return matches[0]
        near = [self.names[i] for i in matches] or difflib.get_close_matches(name, self.names)
        listed = ", ".join(map(repr, near or self.names[:12]))
        hint = f"did you mean {listed}?" if near else f"its columns begin with {listed}"
        raise SettingsError(f"{self.path} has no column {name!r}; {hint}")

    def has(self, name: str) -> bool:
        return fold(name) in map(fold, self.names)

    def keep(self, rows: Array) -> None:
        """Leave out all rows but those of a mask."""
        numbers, before = np.flatnonzero(rows), self.line_of or (lambda row: row + 1)
        self.columns = [
            c[rows] if isinstance(c, np.ndarray) else c.filter(rows) for c in self.columns
        ]
        self.rows, self.line_of = len(numbers), lambda row: before(numbers[row])

    def restore_empty_rows(self) -> None:
        """Put back those that lie among the data, so that the rows line up with the file's.

        A line without even a separator is no row, unless the table has one column.
        """
        if not (below := {line: n for line, n in self.gaps.items() if line > self.header_line}):
            return
        last = self.number(self.rows - 1)
        below = {line: cells for line, cells in below.items() if line < last}
        empty = [line for line, cells in below.items() if cells > 1 or len(self.names) == 1]
        if skipped := below.keys() - empty:
            self.notices.append(f"blank lines, such as line {min(skipped)}, do not count as rows")
        if empty:
            lines = np.array([*map(self.number, range(self.rows)), *empty])
            order, blank = lines.argsort(), pa.array([""] * len(empty))
            self.columns = [pa.chunked_array([*c.chunks, blank]).take(order) for c in self.columns]  # type: ignore[union-attr]
            self.rows, self.line_of = len(lines), lines[order].item

    def number(self, row: int) -> int:
        """What a user would call that row."""
        return self.line_of(row) if self.line_of else row + 1

    def complaint(self, row: int, column: int, problem: str) -> SettingsError:
        place = f"row {self.number(row)}, column {self.names[column]!r}"
        return SettingsError(f"{self.path}, {place}: {problem}")
