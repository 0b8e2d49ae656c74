"""What a column holds: numbers in one convention, dates or categories. No guess is silent."""

import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayopt.core import Array
from rayopt.dro.tables import dates
from rayopt.dro.tables.table import Table

#: What stands for a missing value in any column, and what does so only among numbers or dates.
MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NaT", "NULL", "null", "#N/A", "<NA>")
_NANS = ("NAN", "-nan", "+nan", "-NaN", "-NAN", "nan(ind)", "-nan(ind)")
_DASHES = ("-", "--", "\u2013", "\u2014")
NO_NUMBER = (*MISSING, *_NANS, *_DASHES, "na", "n.a.", "None", "none", "?", ".")
_SPACES = " \xa0\u202f\u2009'\u2019"
_OTHER = {".": ",", ",": "."}
_CURRENCY = r"^([-+\x{2212}]?)\p{Sc}\pZ?|\pZ?\p{Sc}$"
_PERCENT = r"\pZ?%$"


def _pattern(mark: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER[mark]}{_SPACES}]\d{{3}})+"
    return rf"^[-+\x{{2212}}]?((\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"


def matches(cells: pa.ChunkedArray, pattern: str) -> Array:
    """A null matches any pattern."""
    found = pc.fill_null(pc.match_substring_regex(cells, pattern), True)
    return np.asarray(found.to_numpy(zero_copy_only=False))


def among(cells: pa.ChunkedArray, texts: Sequence[str]) -> Array:
    return np.asarray(pc.is_in(cells, pa.array(texts)).to_numpy(zero_copy_only=False))


def _convert(cells: pa.ChunkedArray, mark: str) -> Array:
    if mark == ".":
        try:
            return np.asarray(pc.cast(cells, pa.float64()).to_numpy())
        except pa.ArrowInvalid:
            pass
    cells = pc.replace_substring_regex(cells, f"[{_OTHER[mark]}{_SPACES}+]", "")
    cells = pc.replace_substring(pc.replace_substring(cells, "\u2212", "-"), mark, ".")
    return np.asarray(pc.cast(cells, pa.float64()).to_numpy())


def _without_blanks(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    blank = among(cells, NO_NUMBER)
    return pc.if_else(blank, pa.scalar(None, cells.type), cells) if blank.any() else cells


def _without_units(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    cells = pc.replace_substring_regex(cells, _CURRENCY, r"\1")
    return pc.replace_substring_regex(cells, _PERCENT, "")


def label_of(number: float) -> str:
    return str(int(number)) if number == int(number) else str(number)


class Values:
    """Reads a table's columns. `decimal` is "." or ",", or None to go by the cells.

    `order` is that of day and month, for dates that do not show it.
    """

    def __init__(self, table: Table, decimal: str | None = None, order: str | None = None) -> None:
        self.table, self._decimal, self._order = table, decimal, order
        self.convention = table.decimal or self._find_convention()

    def note(self, column: int, text: str) -> None:
        self.table.notices.append(f"column {self.table.names[column]!r}: {text}")

    def _fail(self, bad: Array, column: int, problem: str) -> None:
        if bad.any():
            row, cells = int(bad.argmax()), self.table.columns[column]
            cell = cells[row].item() if isinstance(cells, np.ndarray) else cells[row].as_py()
            raise self.table.complaint(row, column, problem.replace("CELL", f"{cell!r:.60}", 1))

    def free(self, column: int) -> None:
        """Let go of a column's cells, which take more memory as text than as numbers."""
        self.table.columns[column] = np.zeros(0)
        pa.default_memory_pool().release_unused()

    def _find_convention(self) -> str | None:
        """The decimal mark, where the columns that admit only one agree on it."""
        found = set()
        for cells in self.table.columns:
            if not isinstance(cells, np.ndarray):
                top = _without_units(_without_blanks(cells[:2000]))
                marks = [mark for mark in ".," if matches(top, _pattern(mark)).all()]
                found |= set(marks) if len(marks) == 1 else set()
        return found.pop() if len(found) == 1 else None

    def missing(self, column: int) -> Array:
        cells = self.table.columns[column]
        return np.isnan(cells) if isinstance(cells, np.ndarray) else among(cells, MISSING)

    def numbers(self, column: int, *, required: bool = False, advice: str = "") -> Array | None:
        """The column as numbers, with NaN where one is missing, or None if it is text.

        A stray word among numbers is an error, since it is likely to be a slip.
        """
        cells = self.table.columns[column]
        numbers = cells if isinstance(cells, np.ndarray) else self._parse(column, required, advice)
        if numbers is not None:
            self._fail(np.isinf(numbers), column, "CELL is too large a number")
        return numbers

    def _fits(self, cells: pa.ChunkedArray) -> dict[str, Array]:
        fits = {}
        for mark in self._decimal or ".,":
            fits[mark] = matches(cells, _pattern(mark))
            # Outside files with semicolons, a lone point is a decimal point.
            usual = self.table.delimiter != ";" and self.convention != ","
            if usual and fits[mark].all() and not pc.any(pc.match_substring(cells, ",")).as_py():
                break
        return fits

    def _parse(self, column: int, required: bool, advice: str) -> Array | None:
        cells = given = _without_blanks(self.table.columns[column])
        fits = self._fits(cells)
        if not any(fit.all() for fit in fits.values()):
            fits = self._fits(cells := _without_units(given))
        if not (marks := [mark for mark, fit in fits.items() if fit.all()]):
            odd = ~max(fits.values(), key=np.count_nonzero)
            if required or _has_slips(cells, odd):
                self._fail(odd, column, f"CELL is not a number like the rest of the column{advice}")
            return None
        values = [_convert(cells, mark) for mark in marks]
        if len(marks) == 2 and (differ := abs(values[0] - values[1]) > 0).any():
            if self.convention is None:
                problem = "CELL is ambiguous; name the decimal mark: --decimal . or --decimal ,"
                self._fail(differ, column, problem)
            values = [values[marks.index(str(self.convention))]]
        if cells is given:
            return values[0]
        signs = pc.unique(pc.replace_substring_regex(given, r"[^\p{Sc}]", "")).drop_null()
        if len(signs := sorted(set(signs.to_pylist()) - {""})) > 1:
            self._fail(~matches(given, f"[{signs[0]}]"), column, "CELL is in another currency")
        self.note(column, "read without its currency sign" if signs else "5% was read as 0.05")
        return np.where(matches(given, _PERCENT), values[0] / 100, values[0])

    def moment_kind(self, column: int) -> str | None:
        """ "date" or "time" if most of the first cells are such."""
        cells = self.table.columns[column]
        if isinstance(cells, np.ndarray) or not len(
            top := _without_blanks(cells).drop_null()[:500]
        ):
            return None
        return next((k for k, p in dates.PATTERNS.items() if matches(top, p).mean() > 0.5), None)

    def moments(self, column: int, kind: str, order: str | None = None) -> tuple[Array, str | None]:
        """Days or hours, and the order of day and month. `order` is that of an earlier table."""
        cells, problem = self.table.columns[column], f"CELL is not a {kind} like the rest"
        if isinstance(cells, np.ndarray):
            self._fail(~np.isnan(cells), column, problem)
            return cells, order
        cells = _without_blanks(cells)
        self._fail(~matches(cells, dates.PATTERNS[kind]), column, problem)
        texts, codes = _distinct(cells)
        if (shown := dates.order_of(texts)) == "open":
            shown = self._order or order
            if shown is None:
                european = "," in (self.convention, self._decimal) or self.table.delimiter == ";"
                shown = "day-first" if european else "month-first"
                self.note(
                    column, f"its dates can be read two ways, and were read {shown}; see --dates"
                )
        numbers = np.append(dates.numbers_of(texts, kind, shown), np.nan)[codes]
        self._fail(np.isnan(numbers) & (codes >= 0), column, problem)
        return numbers, shown or order

    def categories(self, column: int, numbers: Array | None = None) -> tuple[list[str], Array]:
        """The column's sorted labels, and each row's position among them.

        With the column's `numbers`, 1 and 1.0 are one label, 2 comes before 10, and NaN is "".
        """
        cells = self.table.columns[column]
        if isinstance(cells, np.ndarray):
            numbers = self.numbers(column)
        elif numbers is not None and (matches(cells, r"^0\d") | (abs(numbers) > 2**53)).any():
            numbers = None  # codes such as 007 stay as they are written
        if numbers is not None:
            distinct = np.unique(numbers)
            return ["" if n != n else label_of(n) for n in distinct], distinct.searchsorted(numbers)
        texts, codes = _distinct(cells)
        spelled = [unicodedata.normalize("NFC", text) for text in texts]
        order = {label: i for i, label in enumerate(sorted(set(spelled)))}
        return list(order), np.array([order[text] for text in spelled])[codes]


def _distinct(cells: pa.ChunkedArray) -> tuple[list[str], Array]:
    """The different texts, and each cell's position among them, which for a null is −1."""
    encoded = pc.dictionary_encode(cells.cast(pa.large_string()).combine_chunks())
    return encoded.dictionary.to_pylist(), encoded.indices.fill_null(-1).to_numpy()


def _has_slips(cells: pa.ChunkedArray, odd: Array) -> bool:
    """Whether these are numbers with a few others among them, and not codes such as 0, 1, 2, 3+."""
    present, strange = len(cells) - cells.null_count, int(odd.sum())
    kinds, all_kinds = (len(pc.unique(c.drop_null())) for c in (cells.filter(odd), cells))
    if strange == present or (all_kinds <= min(20, present / 2) and strange >= 2 * kinds):
        return False
    return strange <= 0.1 * present or (kinds <= 2 and strange <= present / 2)
