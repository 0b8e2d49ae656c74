"""Dates as days since 1970, and times of day as hours."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from rayopt.core import Array

_CLOCK = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)?( ?(Z|UTC|[-+]\d\d(:?\d\d)?))?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY_AND_MONTH = r"(\d{1,2})([-/.])(\d{1,2})[-/.](?:\d{4}|\d\d)"
_DAYS = (
    r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{4}-(0[1-9]|1[0-2])",
    _DAY_AND_MONTH,
    rf"(\d{{1,2}}\.?[- ])?{_MONTH}[- ](\d{{4}}|\d\d)|{_MONTH} \d{{1,2}},? \d{{4}}",
)
#: What a cell of each kind looks like.
PATTERNS = {"date": rf"(?i)^({'|'.join(_DAYS)})([T ,]+{_CLOCK})?$", "time": rf"(?i)^{_CLOCK}$"}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def order_of(texts: Sequence[str]) -> str | None:
    """ "day-first" or "month-first" where the cells show it, "open" where it matters, else None."""
    found = [m for text in texts if (m := re.match(_DAY_AND_MONTH + r"\b", text))]
    if any(int(m[1]) > 12 or m[2] == "." for m in found):
        return "day-first"
    if any(int(m[3]) > 12 for m in found):
        return "month-first"
    return "open" if any(int(m[1]) != int(m[3]) for m in found) else None


def numbers_of(texts: Sequence[str], kind: str, order: str | None) -> Array:
    """NaN for what is no date or time."""
    days = np.array([_days(text, order == "day-first") for text in texts])
    return days if kind == "date" else days % 1 * 24


def _days(text: str, day_first: bool) -> float:
    try:
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            from dateutil import parser

            # A year in front is followed by its month, in any country.
            day_first = day_first and not text[:4].isdecimal()
            moment = parser.parse(text, default=datetime(1970, 1, 1), dayfirst=day_first)
    except (ValueError, OverflowError):
        return np.nan
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds() / 86400
