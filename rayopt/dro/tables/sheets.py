"""Excel workbooks, read as the rows of text that their cells would give."""

import warnings
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from rayopt.core import SettingsError
from rayopt.dro.tables.header import Row, filled, find_header, table_of
from rayopt.dro.tables.table import MOST_BYTES, Gaps, Table


def read_workbook(path: Path, wanted: Collection[str]) -> Table:
    """The first visible sheet that has the most of the `wanted` columns."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MOST_BYTES:
            raise SettingsError(f"{path} unpacks to more than {MOST_BYTES >> 30} GiB")
    # As an open file, since openpyxl would judge a path by its ending.
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            headers = [find_header(_records(sheet, {}), wanted) for sheet in sheets]
            best = max(range(len(sheets)), key=lambda i: headers[i][0][:2])
            gaps: Gaps = {}
            table = table_of(path, _records(sheets[best], gaps), headers[best][1], None, gaps)
        except (KeyError, TypeError, SyntaxError) as error:
            raise SettingsError(f"cannot read {path}: the workbook is damaged ({error})") from error
    if len(sheets) > 1:
        table.notices.append(f"of {len(sheets)} sheets, only {sheets[best].title!r} was read")
    return table


def _records(sheet: Any, gaps: Gaps) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs store a wrong size
    width = 0
    for line, row in enumerate(sheet.iter_rows(values_only=True), start=1):
        if filled(cells := ["" if value is None else str(value) for value in row]):
            while not cells[-1]:
                cells.pop()
            width = max(width, len(cells))
            yield line, cells + [""] * (width - len(cells))
        else:
            gaps[line] = width
