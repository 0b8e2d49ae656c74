"""One self-contained HTML page for a run or a comparison."""

import base64
import io
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any

from rayopt import storage
from rayopt.runs.folder import RUN, SUMMARY
from rayopt.runs.result import COLUMNS, Result
from rayopt.runs.trials import COMPARISON, Comparison
from rayopt.text import number

_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,"><title>{title}</title><style>{style}</style></head>
<body><h1>{title}</h1>
{body}
</body></html>
"""


def report(folder: str | os.PathLike[str], *, out: str | os.PathLike[str] | None = None) -> Path:
    """Write the page of a run or comparison folder, by default as its report.html."""
    from rayopt.runs import plots

    folder = Path(folder)
    source = plots.load(folder)
    stored = storage.read_json(folder / (RUN if isinstance(source, Result) else COMPARISON))
    parts = _run_summary(source) if isinstance(source, Result) else _comparison_summary(source)
    runs = [run for group in plots.histories(source).values() for run in group]
    main = list(dict.fromkeys([plots.headline(source), "stationarity"]))
    for y in main:
        parts += [
            _heading(y.replace("_", " ").capitalize()),
            _figures(plots.progress(source, y, x) for x in plots.AXES),
        ]
    parts += [
        _heading("η, bias and variance"),
        _figures(f(source) for f in (plots.eta, plots.bias, plots.variance)),
    ]
    shown = (*COLUMNS, *main, *stored["notes"].get("bookkeeping", ()))
    others = [n for n in dict.fromkeys(n for run in runs for n in run) if n not in shown]
    if others:
        parts += [_heading("Other columns"), _figures(plots.progress(source, y) for y in others)]
    if isinstance(source, Result):
        parts += [_heading("Work by shard"), _figures([plots.shards(source)]), _heading("Faults")]
        parts.append(_table(source.faults) if source.faults else "<p>None.</p>")
    for title, key in [("Settings", "settings"), ("Versions", "versions")]:
        parts += [_heading(title), _table([{"name": n, "value": v} for n, v in _flat(stored[key])])]
    style = resources.files(__package__).joinpath("report.css").read_text()
    page = _PAGE.format(title=escape(folder.resolve().name), style=style, body="\n".join(parts))
    path = folder / "report.html" if out is None else Path(out)
    storage.write_text(path, page)
    return path


def _run_summary(result: Result) -> list[str]:
    cost = result.cost
    facts = {
        "steps": result.steps,
        "objective": result.objective,
        "seconds": round(result.seconds, 2),
    }
    facts |= {"real work": cost.work, "ΣB": cost.samples, "Ση": cost.eta, "ΣηB": cost.eta_batch}
    facts |= {
        "calibration": cost.calibration,
        "evaluation": cost.evaluation,
        "lost work": cost.lost,
    }
    facts |= {"outvoted blocks": cost.outvoted or None}
    if result.folder and (result.folder / SUMMARY).exists():
        scored = storage.read_json(result.folder / SUMMARY).get("evaluation", {})
        rate = scored.get("success_rate")
        facts = {"mean return": scored.get("mean"), "success rate": rate and f"{rate:.0%}"} | facts
    tiles = "".join(
        f"<div><dt>{n}</dt><dd>{number(v)}</dd></div>" for n, v in facts.items() if v is not None
    )
    advice = escape(result.limit or result.status.advice)
    solver = escape(str(result.settings["solver"]["name"]))
    return [
        *(
            f'<p class="finding"><b>{escape(one.code)}</b> {escape(one.message)}. '
            f"<i>Remedy:</i> {escape(one.remedy)}.</p>"
            for one in result.findings
        ),
        f"<p>{solver}. Status: {result.status} ({advice}).</p>",
        f"<dl>{tiles}</dl>",
    ]


def _comparison_summary(comparison: Comparison) -> list[str]:
    parts = [
        f"<p>{len(comparison.trials)} runs. Each solver is shown at its best step size, as the "
        "median over seeds with a band between the quartiles.</p>",
        _table(comparison.table()),
    ]
    keys = ("solver", "scale", "seed", "status", "message")
    if broken := [{key: getattr(t, key) for key in keys} for t in comparison.trials if t.broke]:
        parts.append(
            f"<details><summary>{len(broken)} diverged runs</summary>{_table(broken)}</details>"
        )
    return parts


def _heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def _table(rows: Sequence[Mapping[str, Any]]) -> str:
    def line(tag: str, cells: Iterable[Any]) -> str:
        return (
            "<tr>" + "".join(f"<{tag}>{escape(number(cell))}</{tag}>" for cell in cells) + "</tr>"
        )

    lines = [line("th", rows[0]), *(line("td", row.values()) for row in rows)] if rows else []
    return f'<div class="scroll"><table>{"".join(lines)}</table></div>'


def _figures(all_axes: Iterable[Any]) -> str:
    import matplotlib

    images = []
    for ax in all_axes:
        if ax.has_data():
            svg = io.BytesIO()
            with matplotlib.rc_context({"svg.hashsalt": "rayopt"}):
                ax.figure.savefig(svg, format="svg", metadata={"Date": None})
            # As an image, nothing in a figure can act on the page.
            data, text = (
                base64.b64encode(svg.getvalue()).decode(),
                f"{ax.get_ylabel()} by {ax.get_xlabel() or 'shard'}",
            )
            images.append(f'<img alt="{escape(text)}" src="data:image/svg+xml;base64,{data}">')
    return f'<div class="figures">{"".join(images)}</div>'


def _flat(value: Any, path: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, dict) and "function" not in value:
        for key, item in value.items():
            yield from _flat(item, f"{path}.{key}" if path else key)
    elif value not in (None, []):
        yield path, "a function" if isinstance(value, dict) else f"{value!s:.300}"
