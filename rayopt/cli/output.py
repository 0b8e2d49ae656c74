"""What the commands show: live progress, summaries and tables."""

import math
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Self

from rich.console import Console
from rich.live import Live
from rich.table import Column, Table
from rich.text import Text

from rayopt.core import Cell, Finding, Json, number, storage
from rayopt.runs.folder import SUMMARY
from rayopt.runs.report import outcome
from rayopt.runs.result import Result, Status, Step

#: `reward` is known long before an episode ends, and `score` is that of the last check.
_SHOWN = {"return": "training return", "reward": "reward a step", "score": "last score"}


class Progress:
    """A callback: a line that is redrawn on a terminal, and plain lines elsewhere."""

    def __init__(self) -> None:
        self._latest = dict[str, float]()
        self._live = Live(console=Console(), transient=True) if sys.stdout.isatty() else None
        self._shown = -math.inf
        self._since: dict[str, float] | None = None

    def __enter__(self) -> Self:
        if self._live:
            self._live.start()
            self._live.update(Text("starting"))
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def __call__(self, step: Step) -> None:
        row = self._latest = self._latest | {k: v for k, v in step.row.items() if not math.isnan(v)}
        if time.monotonic() < self._shown + (0.1 if self._live else 2.0):
            return
        parts = [f"step {step.index + 1}"]
        other = "objective" if "objective" in row else "stationarity"
        shown = {label: row[name] for name, label in _SHOWN.items() if name in row}
        parts += [f"{label} {value:.5g}" for label, value in (shown or {other: row[other]}).items()]
        parts += [f"eta {row['eta']:.5g}", f"work {number(row['work'])}"]
        if self._since:  # the first step also pays for starting the shards
            rate = (row["work"] - self._since["work"]) / (row["seconds"] - self._since["seconds"])
            parts.append(f"{rate:,.0f} {step.sampler.oracle.work_unit}/s")
        self._since, self._shown = self._since or row, time.monotonic()
        if self._live:
            self._live.update(Text("  ".join(parts)))
        else:
            print("  ".join(parts), flush=True)


def print_facts(facts: Mapping[str, Cell]) -> None:
    for name, value in facts.items():
        print(f"{name:<16}{number(value)}")


def print_findings(findings: Iterable[Finding]) -> None:
    for finding in findings:
        print_facts({"finding": f"{finding.code}: {finding.message}", "  remedy": finding.remedy})
        for line in finding._traceback.splitlines():
            print_facts({"": line})


def print_summary(result: Result, more: Mapping[str, Cell]) -> None:
    assert result.folder is not None
    summary = storage.read_json(result.folder / SUMMARY)
    cost, unit = result.cost, summary["work_unit"]
    apart = {"evaluation": cost.evaluation, "setup": cost.setup, "done twice": cost.lost}
    probes = f", {number(cost.calibration)} of them to measure the bias"
    paper = {"B": cost.samples, "eta": cost.eta, "eta x B": cost.eta_batch}
    facts = {
        "status": f"{result.status}: {outcome.advice(result)}",
        "steps": f"{result.steps} in {result.seconds:.1f} s",
        "objective": result.objective,
        **more,
        "work": f"{number(cost.work)} {unit}{probes if cost.calibration else ''}",
        "by shard": "; ".join(f"{name} {number(work)}" for name, work in cost.by_shard.items()),
        "outside work": "; ".join(f"{name} {number(work)}" for name, work in apart.items() if work),
        "paper's cost": "; ".join(f"{name} {number(total)}" for name, total in paper.items()),
        "faults": len(result.faults) or None,
        "outvoted": f"{cost.outvoted} non-finite blocks" if cost.outvoted else None,
        "folder": result.folder,
    }
    print()
    print_facts({"outcome": outcome.sentence(result, summary)})
    print_findings(outcome.findings(result))
    print_facts({name: value for name, value in facts.items() if value not in (None, "")})


def print_table(rows: Sequence[Mapping[str, Cell]]) -> None:
    table = Table(*map(Column, map(Text, rows[0])), box=None, pad_edge=False)
    for row in rows:
        table.add_row(*(Text(number(cell)) for cell in row.values()))
    Console(width=None if sys.stdout.isatty() else 200).print(table)


def finish(result: Result, more: Mapping[str, Cell], tables: Iterable[Json] = ()) -> int:
    """Print the summary, draw the learning curve, and return the exit code."""
    for table in tables:
        print(f"\n{table['title']}")
        print_table(table["rows"])
    print_summary(result, more)
    if result.folder:
        _draw_curve(result, result.folder / "curve.png")
    return 130 if result.status is Status.INTERRUPTED else 0


def _draw_curve(result: Result, path: Path) -> None:
    from rayopt.runs.report import plots  # it loads matplotlib

    left, right = plots.side_by_side(2)
    if result.steps:
        plots.learning(result, ax=left)
        plots.eta(result, ax=right)
    plots.save(left, path)
