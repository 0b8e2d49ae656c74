"""A long text file's cells by pyarrow, once its first rows have shown the dialect."""

import contextlib
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayopt.dro.tables.header import Row, names_in
from rayopt.dro.tables.table import INDEX, Cells, Table, check_size, fold
from rayopt.dro.tables.values import NO_NUMBER, Values, among, matches


def read_bulk(
    start: Table,
    header: Row,
    opened: Callable[[], IO[bytes]],
    encoding: str,
    decimal: str | None,
    labels: Collection[str],
) -> Table | None:
    """The whole of the table that begins as `start`, or None if it needs the careful reader.

    Columns named in `labels` stay text unless they have fractions, since 007 is not 7 there.
    """
    convention = decimal or Values(start).convention
    mark = convention or ("." if start.delimiter != ";" else None)
    plain = rf"^-?(0|[1-9]\d{{0,14}})([{mark}]\d+)?([eE][-+]?\d+)?$"
    numeric = set()
    for name, cells in zip(start.names, start.columns, strict=True):
        cells = pc.filter(cells, ~among(cells, NO_NUMBER))
        code = fold(name) in map(fold, labels) and not matches(cells, f"[{mark}]").any()
        if mark and len(cells) and matches(cells, plain).all() and not code:
            numeric.add(name)
    for typed in (numeric, set()) if numeric else (numeric,):
        with contextlib.suppress(pa.ArrowInvalid, UnicodeError), opened() as file:
            columns = _parse(file, start, header, encoding, mark or ".", typed)
            return None if columns is None else replace(start, columns=columns, decimal=convention)
    return None


def _parse(
    file: IO[bytes], start: Table, header: Row, encoding: str, mark: str, typed: set[str]
) -> list[Cells] | None:
    from pyarrow import csv

    (line, cells), names = header, names_in(header[1])
    keys = [str(0 if name == INDEX else names.index(name)) for name in start.names]
    types = [pa.float64() if name in typed else pa.string() for name in start.names]
    reading = csv.ReadOptions(
        skip_rows=line + sum(cell.count("\n") for cell in cells),
        column_names=list(map(str, range(len(names)))),
        encoding=encoding.removesuffix("-sig"),
    )
    kinds = dict.fromkeys(reading.column_names, pa.string()) | dict(zip(keys, types, strict=True))
    converting = csv.ConvertOptions(column_types=kinds, null_values=NO_NUMBER, decimal_point=mark)
    parsing = csv.ParseOptions(delimiter=start.delimiter, newlines_in_values=_has_quotes(file))
    parsing.ignore_empty_lines = len(names) > 1  # with one column, that is an empty row
    whole = csv.read_csv(file, reading, parsing, converting)
    check_size(start.path, whole.num_rows * whole.num_columns)
    raw = dict(zip(whole.column_names, whole.columns, strict=True))
    blank = np.ones(whole.num_rows, dtype=bool)
    del whole
    columns = []
    for key, first in zip(keys, start.columns, strict=True):
        column = raw.pop(key)
        if column.type == pa.float64():
            if pc.any(pc.is_nan(column)).as_py():  # pyarrow knows more spellings than we do
                raise pa.ArrowInvalid("not a number")
            column = column.to_numpy()
            blank &= np.isnan(column)
            pa.default_memory_pool().release_unused()
        else:
            # A quote after a space opens a quoted cell for the careful reader alone.
            if pc.any(pc.starts_with(pc.utf8_ltrim_whitespace(column), '"')).as_py():
                return None
            column = pc.utf8_trim_whitespace(column)
            blank &= among(column, ["", "\x1a", "\ufeff"])
            if not column[: len(first)].equals(first):
                return None
        columns.append(column)
    beyond = [cells for key, cells in raw.items() if int(key) > int(keys[-1])]
    return None if blank.any() or not all(among(c, [""]).all() for c in beyond) else columns


def _has_quotes(file: IO[bytes]) -> bool:
    """Without any, pyarrow can cut the file at any line, and so use every core."""
    found = any(b'"' in chunk for chunk in iter(lambda: file.read(2**20), b""))
    file.seek(0)
    return found
