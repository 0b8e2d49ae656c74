"""CSV and its kin, in whichever encoding, with whichever separator, below whatever title."""

import codecs
import csv
import gzip
import io
from collections.abc import Collection, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO

from rayopt.core import SettingsError
from rayopt.dro.tables.bulk import read_bulk
from rayopt.dro.tables.header import Row, filled, find_header, table_of
from rayopt.dro.tables.table import Table

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
#: Rows from which a longer file's columns are judged.
_FIRST_ROWS = 2000
Names = Collection[str]


def open_bytes(path: Path) -> IO[bytes]:
    with open(path, "rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else open(path, "rb")  # type: ignore[return-value]


def read_delimited(
    path: Path, wanted: Names, encoding: str | None, decimal: str | None, labels: Names
) -> Table:
    with open_bytes(path) as file:
        start = file.read(4096)
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if not marked and start.count(0) > len(start) / 4:
        marked = "utf-16-be" if start[0::2].count(0) > start[1::2].count(0) else "utf-16-le"
    elif not marked and 0 in start:
        raise SettingsError(f"{path} is not CSV, TSV, xlsx, Parquet, NPZ or IDX; save it as one")
    for attempt in [marked or encoding] if marked or encoding else ["utf-8", "cp1252"]:
        try:
            table = _parse(path, str(attempt), wanted, decimal, labels)
        except UnicodeError:
            if attempt == "utf-8":
                _refuse_a_mixture(path)
            continue
        except LookupError:
            raise SettingsError(
                f"--encoding {encoding} is not an encoding that Python knows"
            ) from None
        if attempt == "cp1252" and not encoding:
            table.notices.append(
                "the file is not UTF-8, and was read as Windows-1252; see --encoding"
            )
        return table
    raise SettingsError(f"{path} is not valid {attempt} text; name its encoding with --encoding")


def _refuse_a_mixture(path: Path) -> None:
    """Reading UTF-8 with one stray byte as a legacy file would garble every accent."""
    broken, sound = None, False
    with open_bytes(path) as file:
        for number, line in enumerate(file, start=1):
            if not line.isascii():
                if "\ufffd" in line.decode(errors="replace"):
                    broken = broken or number
                else:
                    sound = True
    if broken and sound:
        raise SettingsError(
            f"{path}, row {broken}: this row is not UTF-8, but others are; "
            "correct it, or name the encoding with --encoding"
        )


def _records(path: Path, encoding: str, delimiter: str) -> Iterator[Row]:
    with io.TextIOWrapper(open_bytes(path), encoding, newline="") as text:
        reader, line = csv.reader(text, delimiter=delimiter, skipinitialspace=True), 1
        try:
            for cells in reader:
                if filled(cells):
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise SettingsError(f"{path}, row {line}: {error}; is a quote left open?") from None


def _parse(path: Path, encoding: str, wanted: Names, decimal: str | None, labels: Names) -> Table:
    guesses = {d: find_header(_records(path, encoding, d), wanted) for d in ",;\t|"}
    delimiter = max(guesses, key=lambda d: guesses[d][0])
    records, header = partial(_records, path, encoding, delimiter), guesses[delimiter][1]
    top = list(islice(records(), header + 1 + _FIRST_ROWS))
    start = table_of(path, iter(top), header, delimiter)
    if start.rows < _FIRST_ROWS:
        return start
    opened = partial(open_bytes, path)
    if whole := read_bulk(start, top[header], opened, encoding, decimal, labels):
        whole.line_of = lambda row: next(islice(records(), header + 1 + row, None))[0]
    return whole or table_of(path, records(), header, delimiter)
