"""How one column becomes features: learnt from a table, and applied alike to any later one."""

import re
from dataclasses import dataclass

import numpy as np

from rayopt.core import Array
from rayopt.dro.tables.table import fold
from rayopt.dro.tables.values import MISSING, Values, label_of

#: The most categories of a column, and how many are kept of one that has more.
MOST_CATEGORIES, _COMMON = 1000, 100
_ADVICE = "; correct it, --drop the column, or name it in --categorical"
_ID = re.compile(
    r"(?i:(^|[\W_])(id|key)|^(id[\W_].*|index|row ?(names?)?|unnamed: 0))$|[a-z]I[Dd]$"
)
_UNITS = {"date": "days since 1970", "time": "hours since midnight"}
#: The code of a category that the model does not know.
_UNSEEN = -1


@dataclass(frozen=True)
class Column:
    name: str
    #: Its categories, or None for numbers. "" is the category of missing cells.
    labels: list[str] | None = None
    #: "number", "date" or "time", and a date's order of day and month.
    kind: str = "number"
    order: str | None = None
    #: What stands in for a missing number, and whether a second feature marks it.
    fill: float = 0.0
    marked: bool = False

    @property
    def feature_names(self) -> list[str]:
        if self.labels is None:
            name = f"{self.name} ({_UNITS[self.kind]})" if self.kind in _UNITS else self.name
            return [name, f"{self.name} is missing"][: 1 + self.marked]
        own = self.labels[len(self.labels) == 2 :]
        return [f"{self.name}={label}" if label else f"{self.name} is missing" for label in own]

    def features(self, data: Array) -> Array:
        """A row for each feature, from numbers or codes. An unseen category gives NaN."""
        if self.labels is not None:
            found = data == np.arange(len(self.labels))[len(self.labels) == 2 :, None]
            return found if data.min() >= 0 else np.where(data == _UNSEEN, np.nan, found)
        if not (missing := np.isnan(data)).any() and not self.marked:
            return data[None]
        return np.array([np.where(missing, self.fill, data), missing][: 1 + self.marked])

    def moments(self, data: Array) -> list[tuple[float, float]]:
        """The mean and the deviation of each feature."""
        if self.labels is not None:
            counts = np.bincount(data[data >= 0], minlength=len(self.labels))
            return [(s, np.sqrt(s * (1 - s))) for s in counts[len(counts) == 2 :] / len(data)]
        rows = self.features(data).astype(np.float64, copy=False)
        return [(row.mean(), row.std() if np.ptp(row) else 0.0) for row in rows]

    def read(self, values: Values) -> Array:
        """This column of another table, as numbers or codes."""
        column = values.table.find(self.name)
        if self.labels is not None:
            labels, codes = values.categories(column)
            mapped = positions(labels, self.labels)[codes]
            if (unseen := mapped == _UNSEEN).any():
                values.note(
                    column,
                    f"{_cells(unseen)} of a category that the model does not know, such as "
                    f"{labels[codes[unseen.argmax()]]!r}, counted as an average one",
                )
            return mapped
        if self.kind == "number":
            numbers = values.numbers(column, required=True)
            assert numbers is not None
        else:
            numbers = values.moments(column, self.kind, self.order)[0]
        if (missing := np.isnan(numbers)).any():
            values.note(column, f"{_cells(missing)} with no value, filled in with {self.fill:.6g}")
        return numbers


def _cells(which: Array) -> str:
    return f"{which.sum():,} cell{'s' * int(which.sum() != 1)}"


def _plainly(label: str) -> str:
    """Without what differs between two files of the same data."""
    if label in MISSING:
        return ""
    try:
        return label_of(float(label.replace(",", ".")))
    except (ValueError, OverflowError):
        return fold(label)


def positions(labels: list[str], known: list[str]) -> Array:
    """Where each label is among the known ones, as it is or else spelt another way, or −1."""
    exact = {label: position for position, label in enumerate(known)}
    plain = {_plainly(label): position for label, position in reversed(exact.items())}
    return np.array([exact.get(label, plain.get(_plainly(label), _UNSEEN)) for label in labels])


def present(labels: list[str], codes: Array) -> tuple[list[str], Array]:
    """The same categories, with every way to write a missing cell as "", and no unused label."""
    used = np.bincount(codes, minlength=len(labels)) > 0
    merged = ["" if label in MISSING else label for label in labels]
    order = {label: None for label, use in zip(merged, used, strict=True) if use}
    place = {label: position for position, label in enumerate(order)}
    return list(order), np.array([place.get(label, 0) for label in merged])[codes]


def learn(values: Values, column: int, *, categorical: bool) -> tuple[Column, Array] | None:
    """How to read a column, and its numbers or codes. None, with a note, if it is no use."""
    name, order = values.table.names[column], None
    kind = None if categorical else values.moment_kind(column)
    if kind:
        numbers, order = values.moments(column, kind)
        values.note(column, f"read as {_UNITS[kind]}")
    elif categorical or (found := values.numbers(column, advice=_ADVICE)) is None:
        return _learn_categories(values, column, asked=categorical)
    else:
        numbers = found
    missing = np.isnan(numbers)
    if missing.all():
        values.note(column, "left out, as it is empty")
        return None
    if _ID.search(name) and not (numbers % 1).any() and len(np.unique(numbers)) == len(numbers):
        values.note(column, "left out as an id; rename it to use it")
        return None
    known = numbers[~missing] if missing.any() else numbers
    fill = float(np.median(known[:: 1 + len(known) // 20_000]))
    if missing.any():
        values.note(
            column, f"{_cells(missing)} with no value, filled in with {fill:.6g} and marked"
        )
    return Column(name, None, kind or "number", order, fill, bool(missing.any())), numbers


def _learn_categories(values: Values, column: int, *, asked: bool) -> tuple[Column, Array] | None:
    labels, codes = present(*values.categories(column))
    name, counts = values.table.names[column], np.bincount(codes)
    filled = len(codes) - (counts[labels.index("")] if "" in labels else 0)
    unique = counts.max() == 1 and (len(codes) >= 8 or _ID.search(name))
    if not asked and (unique or len(labels) > max(20, filled / 2)):
        values.note(
            column,
            f"left out as an id or free text, with {len(labels):,} different texts in "
            f"{filled:,} cells; name it in --categorical to use it",
        )
        return None
    if "" in labels:
        values.note(
            column, f"{_cells(codes == labels.index(''))} with no value, taken as a category"
        )
    if len(labels) > MOST_CATEGORIES:
        values.note(
            column, f"only the {_COMMON} most common of {len(labels):,} categories are used"
        )
        kept = np.sort(np.argsort(-counts, kind="stable")[:_COMMON])
        places = np.full(len(labels), _UNSEEN)
        places[kept] = range(_COMMON)
        labels, codes = [labels[i] for i in kept], places[codes]
    elif not asked and sum(label[:1].isdecimal() for label in labels) > 0:
        values.note(column, "read as categories, since not all of it is numbers")
    note_near_twins(values, column, labels)
    return Column(name, labels), codes


def note_near_twins(values: Values, column: int, labels: list[str]) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        if (twin := seen.setdefault(fold(label), label)) != label:
            values.note(column, f"{twin!r} and {label!r} count as different")
            return
