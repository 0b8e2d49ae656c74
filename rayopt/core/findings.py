"""Findings: what is suspect about a run, but not fatal."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True)
class Finding:
    """Something suspect about a run, but not fatal."""

    #: A short name for the kind, which programs may rely on.
    code: str
    message: str
    remedy: str
    #: Of failed episodes: their `count`, and the first one's `traceback`, `seed` and `actions`.
    details: dict[str, Any] = field(default_factory=dict, hash=False, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"details": {}} | state)  # a pickle of release 0.2 has none

    def __str__(self) -> str:
        return f"{self._line}\n{self._traceback}".rstrip()

    @property
    def _line(self) -> str:
        return f"{self.code}: {self.message}; {self.remedy}"

    @property
    def _traceback(self) -> str:
        """Where it says more than the message."""
        text = self.details.get("traceback", "")
        return text if "Traceback" in text else ""

    def _stored(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value != {}}


class FindingWarning(UserWarning):
    """How a finding is announced when it is first seen."""


class Findings:
    """The first finding of each code, in the order in which they were seen."""

    def __init__(self, known: Iterable[Finding] = ()) -> None:
        self._by_code: dict[str, Finding] = {}
        self.keep(known)

    def add(self, code: str, message: str, remedy: str) -> None:
        if code not in self._by_code:
            self._put(Finding(code, message, remedy))

    def _put(self, finding: Finding) -> None:
        """It takes the place of any earlier one of its code, and only the first is warned of."""
        new, self._by_code[finding.code] = finding.code not in self._by_code, finding
        if new:
            warnings.warn(finding._line, FindingWarning, stacklevel=3)

    def _get(self, code: str) -> Finding | None:
        return self._by_code.get(code)

    def keep(self, findings: Iterable[Finding]) -> None:
        """Take in findings that have been warned of already."""
        for finding in findings:
            self._by_code.setdefault(finding.code, finding)

    def __iter__(self) -> Iterator[Finding]:
        return iter(self._by_code.values())
