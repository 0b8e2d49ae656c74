"""One self-contained HTML page for a run or a comparison: the outcome, then a plot a question."""

from collections.abc import Callable, Iterator
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from rayopt.core import Cell, File, Finding, Json, storage
from rayopt.runs import private
from rayopt.runs.folder import RUN, SUMMARY
from rayopt.runs.history import INFO
from rayopt.runs.report import evidence, markup, outcome, plots, recipe
from rayopt.runs.report.markup import heading, paragraph
from rayopt.runs.result import COLUMNS, Result
from rayopt.runs.trials import COMPARISON, Comparison


def report(folder: File, *, out: File | None = None, episode: bytes | str | None = None) -> Path:
    """Write a folder's page. `episode` is a GIF of its policy, or the reason why there is none."""
    folder = Path(folder)
    source = plots.load(folder)
    stored = storage.read_json(folder / (RUN if isinstance(source, Result) else COMPARISON))
    summary = storage.read_json(folder / SUMMARY) if (folder / SUMMARY).exists() else {}
    parts = _outcome(source, summary) if isinstance(source, Result) else _ranking(source)
    if isinstance(episode, bytes):
        parts.append(markup.image(episode, "gif", "one episode of the policy"))
    elif episode:
        parts.append(paragraph(f"There is no picture of an episode: {episode}."))
    for table in summary.get("tables", []):
        parts += [heading(table["title"]), markup.table(table["rows"])]

    if isinstance(source, Result):
        parts += evidence.against_controller(folder, summary)
        parts += [*evidence.limits(source, summary), *evidence.kinds(source, summary)]

    def by_axis(name: str, draw: Callable[[plots.Source, str], Axes]) -> str:
        views = {label: markup.figure(draw(source, x)) for x, label in plots.AXES.items()}
        drawn = any(views.values())
        return markup.switch(name, views) if drawn else paragraph("No step was taken.")

    parts += [heading("Is it learning?"), by_axis("learning", plots.learning)]
    parts += [heading("How were η and the batch chosen?"), by_axis("choices", plots.choices)]
    if isinstance(source, Result):
        parts += recipe.why_eta_moved(source, stored.get("tuning", {}).get("actor_critic", {}))
        parts += recipe.where_the_median_overruled(source)
        parts += [heading("Where did the work and the time go?"), *_spending(source, summary)]
        parts += _waiting(summary.get("shard_seconds", {}))
    runs = [run for group in plots.histories(source).values() for run in group]
    shown = (*COLUMNS, plots.headline(source), "return", *stored["notes"].get("bookkeeping", ()))
    shown += recipe.COLUMNS
    others = [n for n in dict.fromkeys(n for run in runs for n in run) if n not in shown]
    if own := [name for name in others if name.startswith(INFO)]:
        figures = {name.removeprefix(INFO): plots.progress(source, name) for name in own}
        parts += [heading("What did the env report?"), markup.captioned(figures, "mean")]
    others = [name for name in others if name not in own and not name.startswith(evidence.COLUMNS)]
    more = [plots.bias(source), plots.variance(source)]
    more += [
        plots.progress(source, y) for y in ("stationarity", *others) if any(y in r for r in runs)
    ]
    parts.append(heading("More"))
    parts.append(markup.folded("Bias, variance and other columns", markup.figures(more)))
    for title, key in [("Settings", "settings"), ("Versions", "versions")]:
        rows = [
            {"name": name, "value": value} for name, value in _flat(private.public(stored[key]))
        ]
        parts.append(markup.folded(title, markup.table(rows)))
    path = folder / "report.html" if out is None else Path(out)
    storage.write_text(path, markup.page(folder.resolve().name, parts))
    return path


def _outcome(result: Result, summary: Json) -> list[str]:
    scored, fit = summary.get("evaluation", {}), summary.get("fit", {})
    rate, words = scored.get("success_rate"), outcome.sentence(result, summary)
    solver = result.settings["solver"]["name"]
    facts = {
        "mean return": scored.get("mean"),
        "success rate": None if rate is None else f"{rate:.0%}",
        "objective": None if scored else result.objective,
        "gap, at most": fit.get("gap") and float(f"{fit['gap']:.2g}"),
        "robust": fit.get("robust"),
        "updates": result.steps,
        "work": result.cost.work,
        "seconds": round(result.seconds, 2),
    }
    return [
        paragraph(f"{words[0].upper()}{words[1:].replace('+-', '±')}.", "outcome"),
        *map(_finding, outcome.findings(result)),
        paragraph(f"{solver} ended with {result.status}: {outcome.advice(result)}."),
        markup.tiles(facts),
        *(paragraph(f"Note: {note}.") for note in fit.get("notes", [])),
    ]


def _finding(one: Finding) -> str:
    text = (
        f'<p class="finding"><strong>{escape(one.code)}</strong> {escape(one.message)}. '
        f"<i>Remedy:</i> {escape(one.remedy)}.</p>"
    )
    trace = f'<pre class="scroll">{escape(one._traceback)}</pre>'
    return text + (markup.folded("Its traceback", trace) if one._traceback else "")


def _spending(result: Result, summary: Json) -> list[str]:
    cost = result.cost
    facts: dict[str, Cell] = {"ΣB": cost.samples, "Ση": cost.eta, "ΣηB": cost.eta_batch}
    facts |= {"outvoted blocks": cost.outvoted or None}
    unit = summary.get("work_unit", "work")
    parts = [markup.figure(plots.spending(result, unit)), markup.tiles(facts)]
    if len(cost.by_shard) > 1:
        parts.append(markup.folded("Work by shard", markup.figures([plots.shards(result)])))
    if result.faults:
        parts.append(markup.folded(f"{len(result.faults)} faults", markup.table(result.faults)))
    return parts


def _waiting(seconds: Json) -> list[str]:
    if not (total := sum(sum(own.values()) for own in seconds.values())):
        return []
    share = {key: sum(own[key] for own in seconds.values()) / total for key in ("shards", "driver")}
    words = (
        f"Once they had started, shards waited {share['shards']:.0%} of their time for one another "
        f"and for Ray, and {share['driver']:.0%} for the driver."
    )
    figure = markup.figure(plots.waiting(seconds))
    return [heading("How long did shards wait?"), paragraph(words), figure]


def _ranking(comparison: Comparison) -> list[str]:
    parts = [
        paragraph(
            f"{len(comparison.trials)} runs. Each solver is shown at its best step size, as the "
            "median over seeds with a band between the quartiles."
        ),
        markup.table(comparison.table()),
    ]
    keys = ("solver", "scale", "seed", "status", "message")
    if broken := [{key: getattr(t, key) for key in keys} for t in comparison.trials if t.broke]:
        parts.append(markup.folded(f"{len(broken)} diverged runs", markup.table(broken)))
    return parts


def _flat(value: Any, path: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, dict) and "function" not in value:
        for key, item in value.items():
            yield from _flat(item, f"{path}.{key}" if path else key)
    elif value not in (None, []):
        yield path, "a function" if isinstance(value, dict) else f"{value!s:.300}"
