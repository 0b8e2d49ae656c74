"""Findings: what is suspect about a run, but not fatal."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    #: A short name for the kind, which programs may rely on.
    code: str
    message: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.code}: {self.message}; {self.remedy}"


class FindingWarning(UserWarning):
    """How a finding is announced when it is first seen."""


class Findings:
    """The first finding of each code, in the order in which they were seen."""

    def __init__(self, known: Iterable[Finding] = ()) -> None:
        self._by_code: dict[str, Finding] = {}
        self.keep(known)

    def add(self, code: str, message: str, remedy: str) -> None:
        if code not in self._by_code:
            self._by_code[code] = finding = Finding(code, message, remedy)
            warnings.warn(str(finding), FindingWarning, stacklevel=2)

    def keep(self, findings: Iterable[Finding]) -> None:
        """Take in findings that have been warned of already."""
        for finding in findings:
            self._by_code.setdefault(finding.code, finding)

    def __iter__(self) -> Iterator[Finding]:
        return iter(self._by_code.values())
