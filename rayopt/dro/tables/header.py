"""From rows of text to a table: finding the header, and turning the rest into columns."""

from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayopt.core import SettingsError
from rayopt.dro.tables.dates import PATTERNS
from rayopt.dro.tables.table import INDEX, Gaps, Table, check_size, fold
from rayopt.dro.tables.values import matches

_BATCH_CELLS = 200_000
#: A row that is not blank, with the line on which it starts.
Row = tuple[int, list[str]]


def filled(cells: list[str]) -> bool:
    return any(cell.strip(" \t\xa0\x1a\ufeff") for cell in cells)


def find_header(records: Iterator[Row], wanted: Collection[str]) -> tuple[tuple[float, ...], int]:
    """How well the best row serves as the header, and its position.

    `wanted` names columns that the header should have, which tells it from a title.
    """
    top, folded, scores = list(islice(records, 50)), set(map(fold, wanted)), []
    for position, (_, cells) in enumerate(top[:30]):
        names, below = {fold(cell) for cell in cells} - {""}, top[position + 1 : position + 21]
        fits = sum(_fits(other, len(cells)) for _, other in below) / max(len(below), 1)
        full = len(names) > len(cells) / 2 and len(cells) > 1
        scores.append(
            ((len(names & folded), full and fits > 0.5, -position, fits, len(cells)), position)
        )
    return max(scores, default=((0.0,), 0))


def _fits(cells: list[str], width: int) -> bool:
    return len(cells) >= width and not "".join(cells[width:]).strip()


def names_in(header: list[str]) -> list[str]:
    return [name.replace("\ufeff", "").strip() for name in header]


def table_of(
    path: Path, records: Iterator[Row], header: int, delimiter: str | None, gaps: Gaps
) -> Table:
    """`gaps` fills as the records are read."""
    top = list(islice(records, header + 1))
    if not top:
        raise SettingsError(f"{path} is empty")
    names = names_in(top[-1][1])
    while not names[-1]:
        names.pop()
    chunks: list[list[pa.Array]] = [[] for _ in names]
    lines, width, rows = [], len(names), 0
    while batch := list(islice(records, _BATCH_CELLS // width + 1)):
        for line, cells in batch:
            if len(cells) != width and not _fits(cells, width):
                short = len(cells) < width
                where = f"column {names[len(cells)]!r} is missing" if short else "it has too many"
                advice = f"; a cell that holds {delimiter!r} needs quotes" if delimiter else ""
                raise SettingsError(
                    f"{path}, row {line}: {len(cells)} cells under a header of {width}; "
                    f"{where}{advice}"
                )
        lines.append(np.array([line for line, _ in batch]))
        check_size(path, (rows := rows + len(batch)) * width)
        by_column = zip(*(cells for _, cells in batch), strict=False)
        for column, texts in zip(chunks, by_column, strict=False):
            column.append(pc.utf8_trim_whitespace(pa.array(texts, pa.string())))
    notices = [
        f"row {line} lies above the header, and was taken for a title" for line, _ in top[:-1]
    ]
    columns = [pa.chunked_array(parts, pa.string()) for parts in chunks]
    # A first column of dates with no name is a data frame's index, and often its only clock.
    if not names[0] and rows and matches(columns[0][:100], PATTERNS["date"]).all():
        names[0] = INDEX
    notices += [
        f"column {i + 1} has no name, and was left out" for i, name in enumerate(names) if not name
    ]
    columns = [column for name, column in zip(names, columns, strict=True) if name]
    numbers = np.concatenate(lines or [np.zeros(0, dtype=int)])
    names, place = list(filter(None, names)), top[-1][0]
    return Table(path, names, columns, numbers.item, delimiter, notices, None, gaps, place)
