"""Tables that are in memory already: pandas and other data frames, and dicts of columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayopt.core import SettingsError
from rayopt.dro.tables.table import INDEX, Cells, Table, check_size

_NAME = "the data frame"


def text_of(values: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.utf8_trim_whitespace(pc.fill_null(pc.cast(values, pa.string()), ""))


def column_of(values: pa.ChunkedArray) -> Cells:
    """An Arrow column as numbers, with NaN where one is missing, or as text."""
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if pa.types.is_duration(values.type):
        return values.to_numpy() / np.timedelta64(1, "s")
    if pa.types.is_decimal(values.type):
        values = values.cast(pa.float64())
    numeric = pa.types.is_floating(values.type) or pa.types.is_integer(values.type)
    return values.to_numpy() if numeric else text_of(values)


def _read(name: str, values: Any) -> Cells:
    if not isinstance(values, pa.ChunkedArray):
        try:
            values = pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # numbers and words in one column
            values = pa.array([str(value) for value in values])
        values = values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])
    if values.type == pa.bool_():
        values = pc.if_else(values, "True", "False")
    try:
        return column_of(values)
    except pa.ArrowException:
        raise SettingsError(
            f"{_NAME}, column {name!r} holds {values.type}, not numbers, text or dates; drop it"
        ) from None


def read_frame(frame: Any) -> Table:
    if isinstance(frame, Mapping) or hasattr(frame, "iloc"):
        pairs = list(frame.items())
        index: Any = getattr(frame, "index", None)
        if hasattr(index, "year") and index.name not in frame:  # dates are data, row numbers not
            pairs.insert(0, (index.name or INDEX, index.astype(str)))
    elif hasattr(frame, "__arrow_c_stream__"):
        whole = pa.table(frame)
        pairs = list(zip(whole.column_names, whole.columns, strict=True))
    else:
        pairs = []
    if not pairs or not all(hasattr(values, "__len__") for _, values in pairs):
        raise SettingsError(
            "table must be the path of a file, a data frame or a dict of columns, "
            f"got {'an empty ' * isinstance(frame, Mapping)}{type(frame).__name__}"
        )
    check_size(_NAME, len(pairs) * len(pairs[0][1]))
    names = [str(name).strip() for name, _ in pairs]
    return Table(_NAME, names, [_read(str(name), values) for name, values in pairs], decimal=".")
