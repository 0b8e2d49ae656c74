"""CSV and its kin, in whichever encoding, with whichever separator, below whatever title."""

import csv
import gzip
import io
from collections.abc import Collection, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO

from charset_normalizer import from_bytes

from rayopt.core import SettingsError
from rayopt.dro.tables.bulk import read_bulk
from rayopt.dro.tables.header import Row, filled, find_header, table_of
from rayopt.dro.tables.table import Gaps, Table

#: What a file may be in, unless the user says. Among more, short files would be misjudged.
_NARROW, _WIDE = ["utf_8", "cp1252"], ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
#: The bytes from which that is judged.
_FIRST_BYTES = 2**22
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
    found = encoding or _encoding_of(path)
    try:
        table = _parse(path, found, wanted, decimal, labels)
    except UnicodeError:
        raise SettingsError(
            f"{path} is not valid {found} text; name its encoding with --encoding"
        ) from None
    except LookupError:
        raise SettingsError(f"--encoding {found} is not an encoding that Python knows") from None
    if found == "cp1252" and not encoding:
        table.notices.append("the file is not UTF-8, and was read as Windows-1252; see --encoding")
    return table


def _encoding_of(path: Path) -> str:
    with open_bytes(path) as file:
        start = file.read(_FIRST_BYTES)
        start = start.rstrip(bytes(range(128, 256))) if file.read(1) else start  # half a letter
    found = from_bytes(start, cp_isolation=_WIDE if 0 in start else _NARROW).best()
    if found is None:
        raise SettingsError(
            f"{path} is not CSV, TSV, xlsx, Parquet, NPZ or IDX, or its encoding is unclear; "
            "save it as one, or give --encoding"
        )
    return "utf-8-sig" if found.encoding == "utf_8" else found.encoding


def _records(path: Path, encoding: str, delimiter: str, gaps: Gaps) -> Iterator[Row]:
    with io.TextIOWrapper(open_bytes(path), encoding, newline="") as text:
        reader, line = csv.reader(text, delimiter=delimiter, skipinitialspace=True), 1
        try:
            for cells in reader:
                if filled(cells):
                    yield line, cells
                else:
                    gaps[line] = len(cells)
                line = reader.line_num + 1
        except csv.Error as error:
            raise SettingsError(f"{path}, row {line}: {error}; is a quote left open?") from None


def _parse(path: Path, encoding: str, wanted: Names, decimal: str | None, labels: Names) -> Table:
    guesses = {d: find_header(_records(path, encoding, d, {}), wanted) for d in ",;\t|"}
    delimiter = max(guesses, key=lambda d: guesses[d][0])
    gaps: Gaps = {}
    records, header = partial(_records, path, encoding, delimiter, gaps), guesses[delimiter][1]
    top = list(islice(records(), header + 1 + _FIRST_ROWS))
    start = table_of(path, iter(top), header, delimiter, gaps)
    if start.rows < _FIRST_ROWS:
        return start
    opened = partial(open_bytes, path)
    if whole := read_bulk(start, top[header], opened, encoding, decimal, labels):
        whole.line_of = lambda row: next(islice(records(), header + 1 + row, None))[0]
    return whole or table_of(path, records(), header, delimiter, gaps)
