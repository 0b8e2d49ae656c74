"""CSV and its kin, in whichever encoding, with whichever separator, below whatever title."""

import codecs
import csv
import gzip
import io
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayopt.errors import SettingsError
from rayopt.tables.table import Table, check_size, fold

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_BATCH_CELLS = 200_000
Record = tuple[int, list[str]]


def open_bytes(path: Path) -> IO[bytes]:
    with open(path, "rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else open(path, "rb")  # type: ignore[return-value]


def read_delimited(path: Path, wanted: Collection[str], encoding: str | None) -> Table:
    """`wanted` names columns that the header should have, which tells it from a title."""
    with open_bytes(path) as file:
        start = file.read(4096)
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if not marked and start.count(0) > len(start) / 4:
        marked = "utf-16-be" if start[0::2].count(0) > start[1::2].count(0) else "utf-16-le"
    elif not marked and 0 in start:
        raise SettingsError(f"{path} is not CSV, TSV, Parquet, NPZ or IDX; save it as one of those")
    for attempt in [marked or encoding] if marked or encoding else ["utf-8", "cp1252"]:
        try:
            table = _parse(path, str(attempt), {fold(name) for name in wanted})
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


def _records(path: Path, encoding: str, delimiter: str) -> Iterator[Record]:
    """Each row that is not blank, with the line on which it starts."""
    with io.TextIOWrapper(open_bytes(path), encoding, newline="") as text:
        reader, line = csv.reader(text, delimiter=delimiter, skipinitialspace=True), 1
        try:
            for cells in reader:
                if any(cell.strip(" \t\xa0\x1a\ufeff") for cell in cells):
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise SettingsError(f"{path}, row {line}: {error}; is a quote left open?") from None


def _header(records: list[Record], wanted: set[str]) -> tuple[tuple[float, ...], int]:
    """How well the best row serves as the header, and its position."""
    scores = []
    for position, (_, cells) in enumerate(records[:30]):
        names, below = {fold(cell) for cell in cells} - {""}, records[position + 1 : position + 21]
        fits = sum(_fits(other, len(cells)) for _, other in below) / max(len(below), 1)
        full = len(names) > len(cells) / 2 and len(cells) > 1
        scores.append(
            ((len(names & wanted), full and fits > 0.5, -position, fits, len(cells)), position)
        )
    return max(scores, default=((0.0,), 0))


def _fits(cells: list[str], width: int) -> bool:
    return len(cells) >= width and not "".join(cells[width:]).strip()


def _parse(path: Path, encoding: str, wanted: set[str]) -> Table:
    guesses = {d: _header(list(islice(_records(path, encoding, d), 50)), wanted) for d in ",;\t|"}
    delimiter = max(guesses, key=lambda d: guesses[d][0])
    records = _records(path, encoding, delimiter)
    top = list(islice(records, guesses[delimiter][1] + 1))
    if not top:
        raise SettingsError(f"{path} is empty")
    names = [name.replace("\ufeff", "").strip() for name in top[-1][1]]
    while not names[-1]:
        names.pop()
    chunks: list[list[Any]] = [[] for _ in names]
    lines, width, rows = [], len(names), 0
    while batch := list(islice(records, _BATCH_CELLS // width + 1)):
        for line, cells in batch:
            if len(cells) != width and not _fits(cells, width):
                where = (
                    f"column {names[len(cells)]!r} is missing"
                    if len(cells) < width
                    else "it has too many"
                )
                raise SettingsError(
                    f"{path}, row {line}: {len(cells)} cells under a header of {width}; {where}; "
                    f"a cell that holds {delimiter!r} needs quotes"
                )
        lines.append(np.array([line for line, _ in batch]))
        check_size(path, (rows := rows + len(batch)) * width)
        by_column = zip(*(cells for _, cells in batch), strict=False)
        for column, texts in zip(chunks, by_column, strict=False):
            column.append(pc.utf8_trim_whitespace(pa.array(texts, pa.string())))
    notices = [
        f"row {line} lies above the header, and was taken for a title" for line, _ in top[:-1]
    ]
    notices += [
        f"column {i + 1} has no name, and was left out" for i, name in enumerate(names) if not name
    ]
    columns = [
        pa.chunked_array(c, pa.string()) for name, c in zip(names, chunks, strict=True) if name
    ]
    numbers = np.concatenate(lines) if lines else None
    return Table(path, [name for name in names if name], columns, numbers, delimiter, notices)
