"""Finding the row of totals that a spreadsheet has below its data, or above."""

import copy
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rayopt.core import Array, SettingsError
from rayopt.dro.tables.values import Values, matches

#: With fewer rows a sum may be chance. Totals are looked for among so many at the end.
_FEWEST, _LAST = 5, 5
#: How far a total may be off, since the cells may have been rounded after it was taken.
_ROUNDING = 1e-3
_WORDS = r"(?i)\b(totals?|totale|totaal|sum|summe|somme|suma|gesamt|all)\b"


def leave_out_totals(values: Values) -> None:
    """Drop a row that adds up the others, with a note.

    It takes two signs, each of which is a column that adds up, a word such as "total", or that the
    row has no other numbers.
    """
    table = values.table
    rows = [0, *range(max(table.rows - _LAST, _FEWEST), table.rows)] * (table.rows > _FEWEST)
    sums, filled, words = np.zeros((3, len(rows)))
    for column, cells in enumerate(table.columns if rows else ()):
        if not isinstance(cells, np.ndarray):
            words += matches(ends := cells.take(rows), _WORDS)
            if not matches(ends, r"^[^\pL]*\d([eE][-+]?\d+)?[^\pL]*$").any():
                continue
        if (numbers := _quietly(values, column)) is not None:
            filled += ~np.isnan(numbers[rows])
            sums += _adds_up(np.nan_to_num(numbers), rows)
    found = (sums > 1) | ((sums > 0) & ((words > 0) | (sums == filled)))
    if found.any():
        row = rows[found.argmax()]
        table.notices.append(f"row {table.number(row)} holds the columns' totals, and was left out")
        table.keep(np.arange(table.rows) != row)


def _quietly(values: Values, column: int) -> Array | None:
    """Notes and errors come later, and only for the columns that are used."""
    quiet = copy.copy(values)
    quiet.table = replace(values.table, notices=[])
    with suppress(SettingsError):
        return quiet.numbers(column)
    return None


@np.errstate(over="ignore", invalid="ignore")
def _adds_up(numbers: Array, rows: list[int]) -> Array:
    """Whether each is the sum of the cells above it, or for the first row of those below."""
    numbers, own = numbers.astype(float, copy=False), numbers[rows].astype(float)
    others = numbers.sum() - [numbers[row : None if row else 1].sum() for row in rows]
    # Where values cancel or most are 0, a cell may equal their sum by chance.
    usual = np.abs(numbers[1 : rows[1]]).mean()
    plain = (np.abs(own) > 2 * usual) & (np.count_nonzero(numbers) > _FEWEST)
    return plain & (np.abs(own - others) <= _ROUNDING * np.abs(own))
