"""The columns of a log that a flag or a usual name points to, as checked numbers."""

import re
from collections.abc import Sequence

import numpy as np

from rayopt.core import Array, SettingsError
from rayopt.dro.tables.table import fold
from rayopt.dro.tables.totals import leave_out_totals
from rayopt.dro.tables.values import Values
from rayopt.rl.envs import numbers
from rayopt.rl.envs.spaces import Space

#: The usual names. The first two take a number after them.
NAMES = {
    "observations": ("obs", "observation", "observations"),
    "actions": ("action", "actions", "act"),
    "reward": ("reward", "rewards"),
    "episode": ("episode", "episode_id"),
    "time": ("time", "timestamp", "datetime", "(index)", "step"),
    "terminated": ("terminated", "terminations", "terminal", "terminals"),
    "truncated": ("truncated", "truncations", "timeout", "timeouts", "done", "dones"),
    "start": ("episode_start", "episode_starts"),
}
_TRUTHS = {"true": 1, "false": 0, "yes": 1, "no": 0, "1": 1, "0": 0}
_NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?")
#: How far beyond a Box a logged action may lie, as a share of its width, since logs are rounded.
_ROUNDING = 1e-3


class LogColumns:
    """Each error names the row and the column."""

    def __init__(self, values: Values) -> None:
        self._values, self.table = values, values.table
        self._leave_out_units()
        leave_out_totals(values)

    def _leave_out_units(self) -> None:
        """A historian may write a row of units or descriptions under the names."""
        table = self.table
        if table.rows > 1 and not any(isinstance(cells, np.ndarray) for cells in table.columns):
            first, second = ([str(cells[row]) for cells in table.columns] for row in (0, 1))
            if not any(map(_NUMBER.fullmatch, first)) and any(map(_NUMBER.fullmatch, second)):
                table.notices.append(f"row {table.number(0)} has no number, and was left out")
                table.keep(np.arange(table.rows) > 0)

    def find(self, role: str, given: str | None = None) -> int | None:
        """The column of this name, or else one with a usual name for its role."""
        usual = (self.table.find(name) for name in NAMES[role] if self.table.has(name))
        filled = (column for column in usual if not self._values.missing(column).all())
        return self.table.find(given) if given else next(filled, None)

    def several(self, role: str, given: Sequence[str], space: Space) -> Array:
        """The observations or the actions, which must be of this space."""
        table, wanted = self.table, numbers.count(space)
        names = [
            part for name in given for part in ([name] if table.has(name) else name.split(","))
        ]
        columns = [c for name in names for c in self._numbered(name.strip(), required=True)]
        for stem in () if names else NAMES[role]:
            columns = columns or self._numbered(stem, required=False)
        if len(columns) != wanted:
            found = ", ".join(repr(table.names[column]) for column in columns)
            raise SettingsError(
                f"{table.path} has {len(columns)} columns of {role} ({found or 'none':.200}) in "
                f"row {table.header_line or 1}, and the env's have {wanted} numbers; name them in "
                f"the env's order with --log-{role}, or call them {NAMES[role][0]}_0 and so on"
            )
        rows = np.column_stack([self.numbers(column) for column in columns])
        low, high, discrete = numbers.bounds(space)
        with np.errstate(over="ignore"):
            slack = np.where(discrete, 0, _ROUNDING * np.nan_to_num(high - low, posinf=0))
        outside = (rows < low - slack) | (rows > high + slack) | (discrete & (rows != rows.round()))
        # Envs often go beyond the bounds that they state for their observations.
        for row, i in np.argwhere(outside & (discrete | (role == "actions")))[:1].tolist():
            what = f"{'whole numbers from ' * int(discrete[i])}{low[i]:g} to {high[i]:g}"
            problem = f"{rows[row, i]:g} lies outside the env's {role}, which are {what}"
            raise table.complaint(row, columns[i], problem)
        return rows

    def _numbered(self, stem: str, required: bool) -> list[int]:
        """The column of this name, or those that have a number after it."""
        if self.table.has(stem):
            return [self.table.find(stem)]
        pattern = re.compile(rf"{re.escape(fold(stem))}[ _.\[]?(\d+)\]?")
        matches = [(pattern.fullmatch(fold(name)), i) for i, name in enumerate(self.table.names)]
        found = [i for _, i in sorted((int(match[1]), i) for match, i in matches if match)]
        return found or ([self.table.find(stem)] if required else [])

    def numbers(self, column: int) -> Array:
        """It may have no gap. TRUE and FALSE are 1 and 0."""
        if not isinstance(cells := self.table.columns[column], np.ndarray) and (
            str(cells[0]).casefold() in ("true", "false", "yes", "no")
        ):
            labels, codes = self._values.categories(column)
            found = np.array([_TRUTHS.get(label.casefold(), np.nan) for label in labels])[codes]
        else:
            found = np.asarray(self._values.numbers(column, required=True), float)
        return self._whole(found, column)

    def _whole(self, found: Array, column: int) -> Array:
        if (gaps := np.isnan(found)).any():
            problem = "a value is missing; fill the gap, or take out the episode that has it"
            raise self.table.complaint(int(gaps.argmax()), column, problem)
        return found

    def codes(self, column: int) -> Array:
        """The same number for the rows that have the same label."""
        self._whole(np.where(self._values.missing(column), np.nan, 0), column)
        return self._values.categories(column)[1]

    def times(self, column: int) -> Array:
        """Numbers, dates or times of day, in any unit."""
        if not (kind := self._values.moment_kind(column)):
            return self.numbers(column)
        found = self._whole(self._values.moments(column, kind)[0], column)
        return np.unwrap(found, period=24) if kind == "time" else found
