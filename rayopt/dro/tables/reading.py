"""From whatever a user gives as a table to its values, saying aloud what was assumed."""

import logging
import os
from typing import Any, NamedTuple

from rayopt.core import checks
from rayopt.dro.tables.formats import read_table
from rayopt.dro.tables.frames import read_frame
from rayopt.dro.tables.values import Values

_log = logging.getLogger(__name__)


class Dialect(NamedTuple):
    """What a text file may not show of itself."""

    encoding: str | None
    decimal: str | None
    dates: str | None


def read_values(table: Any, wanted: list[str], labels: list[str], dialect: Dialect) -> Values:
    encoding, decimal, dates = dialect
    checks.choice("decimal", decimal, [None, ".", ","])
    checks.choice("dates", dates, [None, "day-first", "month-first"])
    if not isinstance(table, str | os.PathLike):
        return Values(read_frame(table), decimal, dates)
    found = read_table(table, wanted=wanted, encoding=encoding, decimal=decimal, labels=labels)
    return Values(found, decimal, dates)


def tell_notices(values: Values) -> list[str]:
    for notice in values.table.notices:
        _log.warning("%s", notice)
    return values.table.notices
