"""The numbers that an env reports in `info`, added up by name."""

import math
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

import numpy as np

from rayopt.core import Array

#: The most names that a run logs, and that one copy collects in an update.
MOST, _COLLECTED = 32, 64
#: The most entries that are read of one dict, the deepest nesting, and the longest name.
_ENTRIES, _DEPTH, _LENGTH = 256, 4, 100
_NUMBERS = {float, int, bool, np.float64, np.float32, np.int64, np.int32, np.bool_}
#: By name: the sum of the finite values, and their count.
Totals = dict[str, tuple[float, int]]


class InfoLog:
    """Of one copy. Values are read at once, since an env may fill the same dict again."""

    def __init__(self) -> None:
        self._columns: dict[Any, list[Any]] = {}

    def add(self, info: Mapping[Any, Any], path: tuple[Any, ...] = ()) -> None:
        columns = self._columns
        for key, value in info.items() if len(info) <= _ENTRIES else islice(info.items(), _ENTRIES):
            if type(value) not in _NUMBERS:
                if isinstance(value, Mapping) and len(path) + 1 < _DEPTH:
                    self.add(value, (*path, key))
                if (array := _real(value)) is None or array.size != 1:
                    continue
                value = array.item()
            try:
                columns[(*path, key) if path else key].append(value)
            except KeyError:
                self._extend((*path, key) if path else key, [value])

    def add_lanes(self, info: Mapping[Any, Any], live: Array, path: tuple[Any, ...] = ()) -> None:
        """A vector env's info has an array for each key, and says under `_key` where it holds."""
        everyone = np.count_nonzero(live) == live.size
        for key, value in islice(info.items(), 2 * _ENTRIES):
            if key == "final_obs" or ((name := str(key))[:1] == "_" and name[1:] in info):
                continue
            held = info.get(f"_{name}")
            if isinstance(value, np.ndarray) and value.size == live.size:
                lanes = live & held if held is not None else slice(None) if everyone else live
                self._extend((*path, key), _numbers(value.ravel()[lanes]))
            elif isinstance(value, Mapping) and len(path) + 1 < _DEPTH:
                inner = path if key == "final_info" else (*path, key)
                self.add_lanes(value, live if held is None else live & held, inner)

    def _extend(self, key: Any, values: list[Any]) -> None:
        if values and (key in self._columns or len(self._columns) < _COLLECTED):
            self._columns.setdefault(key, []).extend(values)

    def totals(self) -> Totals:
        found = []
        for key, column in self._columns.items():
            try:
                values = np.array(column, dtype=float)
            except OverflowError:  # such as a 1,024-bit hash
                continue
            with np.errstate(over="ignore"):
                values = values[np.isfinite(values)]
                found.append({_name(key): (float(values.sum()), len(values))})
        return joined(found)


def number(value: Any) -> float:
    """An entry of an info, or NaN unless it is one number."""
    if type(value) in _NUMBERS:
        return float(value)
    array = _real(value)
    return float(array.item()) if array is not None and array.size == 1 else math.nan


def entry(info: Mapping[Any, Any], name: Any) -> Any:
    """What it has under a name, which for a nested dict is a path as in the history."""
    if name in info or not isinstance(name, str):
        return info.get(name)
    key, _, rest = name.partition("/")
    return entry(inner, rest) if isinstance(inner := info.get(key), Mapping) else None


def _numbers(array: Array) -> list[Any]:
    values: list[Any] = array.tolist()
    if array.dtype.kind in "biuf":
        return values
    return [real.item() for real in map(_real, values) if real is not None and real.size == 1]


def _real(value: Any) -> Array | None:
    if isinstance(value, np.ndarray | np.generic | int | float):
        array = np.asarray(value)
        return array if array.dtype.kind in "biuf" else None
    return None


def _name(key: Any) -> str:
    text = "/".join(map(str, key if isinstance(key, tuple) else [key]))[:_LENGTH]
    return "".join(letter if letter.isprintable() else " " for letter in text)


def joined(parts: Iterable[Totals]) -> Totals:
    found: Totals = {}
    for part in parts:
        for name, (total, count) in part.items():
            if count and math.isfinite(total):
                before = found.get(name, (0.0, 0))
                found[name] = before[0] + total, before[1] + count
    return found
