"""Telling a table's format by its first bytes, and reading the binary ones."""

import math
import struct
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy

from rayopt.core import Array, File, SettingsError
from rayopt.dro.tables.delimited import open_bytes, read_delimited
from rayopt.dro.tables.frames import column_of, text_of
from rayopt.dro.tables.sheets import read_workbook
from rayopt.dro.tables.table import MOST_BYTES, Table, check_size

_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_DAMAGED = (EOFError, ValueError, struct.error, zlib.error, zipfile.BadZipFile, pa.ArrowException)


def read_table(
    path: File,
    *,
    wanted: Collection[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    labels: Collection[str] = (),
) -> Table:
    """`wanted` names columns that it should have, and `labels` those that may hold categories."""
    path = Path(path)
    try:
        if (size := path.stat().st_size) > MOST_BYTES:
            raise SettingsError(
                f"{path} has {size / 2**30:.1f} GiB, and the limit is {MOST_BYTES >> 30} GiB"
            )
        with open_bytes(path) as file:
            start = file.read(4)
        if start == b"PAR1":
            return _parquet(path)
        if start == b"PK\x03\x04":
            with zipfile.ZipFile(path) as archive:
                workbook = "xl/workbook.xml" in archive.namelist()
            return read_workbook(path, wanted) if workbook else _npz(path)
        if len(start) == 4 and start[:2] == b"\0\0" and start[2] in _IDX_TYPES:
            return _idx(path)
        return read_delimited(path, wanted, encoding, decimal, labels)
    except SettingsError:
        raise
    except (OSError, *_DAMAGED) as error:
        raise SettingsError(
            f"cannot read {path}: {getattr(error, 'strerror', None) or error}"
        ) from error


def _parquet(path: Path) -> Table:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        check_size(path, file.metadata.num_rows * file.metadata.num_columns)
        names = [n for n in file.schema_arrow.names if not n.startswith("__index_level_")]
        columns = [column_of(file.read([name]).column(0)) for name in names]
    return Table(path, [name.strip() for name in names], columns)


def _from_arrays(path: Path, arrays: dict[str, Array]) -> Table:
    """A flat array is a column. One with more axes gives the columns name_0, name_1, ..."""
    names, columns = [], []
    for name, array in arrays.items():
        if not array.ndim or array.dtype.kind not in "fiubUS":
            raise SettingsError(f"{path}: {name!r} is not an array of numbers or text by rows")
        for i, column in enumerate(array.reshape(len(array), math.prod(array.shape[1:])).T):
            names.append(name if array.size == len(array) else f"{name}_{i}")
            columns.append(
                text_of(pa.chunked_array([column.tolist()])) if array.dtype.kind in "US" else column
            )
    return Table(path, names, columns)


def _npz(path: Path) -> Table:
    with zipfile.ZipFile(path) as archive:
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise SettingsError(f"{path} is an archive, but neither xlsx nor NPZ; save it as CSV")
        cells = 0
        for name in archive.namelist():
            with archive.open(name) as entry:
                first = npy.read_magic(entry) == (1, 0)
                read = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
                cells += math.prod(read(entry)[0])
        check_size(path, cells)
    with np.load(path, allow_pickle=False) as arrays:
        return _from_arrays(path, dict(arrays))


def _idx_array(path: Path) -> Array:
    with open_bytes(path) as file:
        _, kind, axes = struct.unpack(">HBB", file.read(4))
        if kind not in _IDX_TYPES:
            raise SettingsError(f"{path} is not an IDX file")
        shape, dtype = struct.unpack(f">{axes}I", file.read(4 * axes)), np.dtype(_IDX_TYPES[kind])
        check_size(path, math.prod(shape))
        data = file.read(size := math.prod(shape) * dtype.itemsize)
    if len(data) < size:
        raise SettingsError(f"{path} is cut short: it has {len(data)} of {size} bytes of data")
    return np.frombuffer(data, dtype).reshape(shape)


def _idx(path: Path) -> Table:
    """MNIST's images as pixel_0, pixel_1, ..., and the labels beside them as `label`."""
    arrays = {"pixel": _idx_array(path)}
    labels = path.with_name(path.name.replace("images", "labels").replace("idx3", "idx1"))
    if labels != path and labels.exists():
        arrays["label"] = _idx_array(labels)
    return _from_arrays(path, arrays)
