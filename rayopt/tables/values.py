"""What a column holds: numbers in one convention, or categories. Nothing is guessed silently."""

import unicodedata
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayopt.oracle import Array
from rayopt.tables.table import Table

_SPACES = " \xa0\u202f\u2009'\u2019"
_OTHER = {".": ",", ",": "."}
#: Digits with no word in sight: a date, a time, a price or a percentage.
_NEARLY_A_NUMBER = r"^[^\pL]*\d[^\pL]*(T[\d:.+-]+Z?)?$"


def _pattern(mark: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER[mark]}{_SPACES}]\d{{3}})+"
    return rf"^[-+\x{{2212}}]?((\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"


def _matches(cells: Any, pattern: str) -> Array:
    return np.asarray(pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False))


def _convert(cells: Any, mark: str) -> Array:
    if mark == ".":
        try:
            return np.asarray(pc.cast(cells, pa.float64()).to_numpy())
        except pa.ArrowInvalid:
            pass
    cells = pc.replace_substring_regex(cells, f"[{_OTHER[mark]}{_SPACES}+]", "")
    cells = pc.replace_substring(pc.replace_substring(cells, "\u2212", "-"), mark, ".")
    return np.asarray(pc.cast(cells, pa.float64()).to_numpy())


class Values:
    """Reads a table's columns. `decimal` is "." or ",", or None to go by the cells."""

    def __init__(self, table: Table, decimal: str | None = None) -> None:
        self.table, self._decimal = table, decimal
        self._convention = self._find_convention()

    def _fail(self, bad: Array, column: int, problem: str) -> None:
        if bad.any():
            row, cells = int(bad.argmax()), self.table.columns[column]
            cell = cells[row].item() if isinstance(cells, np.ndarray) else cells[row].as_py()
            raise self.table.complaint(row, column, problem.replace("CELL", f"{cell!r:.60}", 1))

    def _present(self, column: int) -> Any:
        cells = self.table.columns[column]
        if not isinstance(cells, np.ndarray):
            empty = pc.equal(cells, "").to_numpy(zero_copy_only=False)
            self._fail(
                empty, column, "the cell is empty; fill it in, remove the row, or --drop the column"
            )
        elif cells.dtype.kind == "f":
            self._fail(
                ~np.isfinite(cells),
                column,
                "the cell is empty or CELL; fill it in or remove the row",
            )
        return cells

    def free(self, column: int) -> None:
        """Let go of a column's cells, which take more memory as text than as numbers."""
        self.table.columns[column] = None
        pa.default_memory_pool().release_unused()

    def _find_convention(self) -> str | None:
        """The decimal mark, where the columns that admit only one agree on it."""
        found = set()
        for cells in self.table.columns:
            if not isinstance(cells, np.ndarray):
                marks = [mark for mark in ".," if _matches(cells[:2000], _pattern(mark)).all()]
                found |= set(marks) if len(marks) == 1 else set()
        return found.pop() if len(found) == 1 else None

    def numbers(self, column: int, *, required: bool = False, advice: str = "") -> Array | None:
        """The column as numbers, or None if it is plain text. A mixture is an error."""
        cells = self._present(column)
        if isinstance(cells, np.ndarray):
            return cells
        fits = {}
        for mark in self._decimal or ".,":
            fits[mark] = _matches(cells, _pattern(mark))
            # Outside files with semicolons, a lone point is a decimal point.
            usual = self.table.delimiter != ";" and self._convention != ","
            if usual and fits[mark].all() and not _matches(cells, ",").any():
                break
        marks = [mark for mark, fit in fits.items() if fit.all()]
        if not marks:
            best = max(fits.values(), key=np.count_nonzero)
            if required or best.any():
                self._fail(
                    ~best, column, f"CELL is not a number like the rest of the column{advice}"
                )
            if (odd := _matches(cells, _NEARLY_A_NUMBER)).all():
                self._fail(odd, column, f"CELL is neither a plain number nor a word{advice}")
            return None
        values = [_convert(cells, mark) for mark in marks]
        if len(marks) == 2 and (differ := values[0] != values[1]).any():
            if self._convention is None:
                problem = "CELL is ambiguous; name the decimal mark: --decimal . or --decimal ,"
                self._fail(differ, column, problem)
            values = [values[marks.index(str(self._convention))]]
        self._fail(~np.isfinite(values[0]), column, "CELL is too large a number")
        return values[0]

    def categories(self, column: int, numbers: Array | None = None) -> tuple[list[str], Array]:
        """The column's sorted labels, and each row's position among them.

        With the column's `numbers`, 1 and 1.0 are one label, and 2 comes before 10.
        """
        cells = self._present(column)
        if isinstance(cells, np.ndarray):
            numbers = cells
        elif numbers is not None and (_matches(cells, r"^0\d") | (abs(numbers) > 2**53)).any():
            numbers = None  # codes such as 007 stay as they are written
        if numbers is not None:
            distinct, codes = np.unique(numbers, return_inverse=True)
            return [str(int(n)) if n == int(n) else str(n) for n in distinct], codes
        encoded = pc.dictionary_encode(cells.cast(pa.large_string()).combine_chunks())
        spelled = [unicodedata.normalize("NFC", text) for text in encoded.dictionary.to_pylist()]
        order = {label: i for i, label in enumerate(sorted(set(spelled)))}
        return list(order), np.array([order[text] for text in spelled])[encoded.indices.to_numpy()]
