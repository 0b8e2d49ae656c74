"""The report's answers on a policy's claims: against its controller, its limits, and by agent."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from rayopt.core import Array, Json, storage
from rayopt.runs.report import markup, outcome, plots
from rayopt.runs.report.markup import heading, paragraph
from rayopt.runs.result import Result

#: What the history's columns that are shown here start with.
COLUMNS = ("cost/", "limit/", "price/", "scored_cost/", "return/")
#: The most entries of an observation and of an action that are drawn.
_DRAWN = 12


def against_controller(folder: Path, summary: Json) -> list[str]:
    """The closing comparison, and one episode of both."""
    if "baseline" not in (scored := summary.get("evaluation", {})):
        return []
    words = (
        f"Both played the same {scored['baseline']['episodes']:,} fresh episodes, and the policy "
        f"earned more in {scored['win_rate']:.0%} of them."
    )
    parts = [heading("Is it better than the controller?"), paragraph(words)]
    parts.append(markup.table(outcome.side_by_side(scored)))
    if (folder / storage.EPISODE).exists():
        meta, arrays = storage.read_arrays(folder / storage.EPISODE)
        columns = {name: arrays[str(i)] for i, name in enumerate(meta["columns"])}
        names = ["reward"]
        for stem in ("action_", "obs_"):
            names += [name for name in columns if name.startswith(stem)][:_DRAWN]
        parts.append(paragraph("The first of those episodes, step by step."))
        parts.append(markup.figures(_both(columns, name) for name in names))
    return parts


def _both(columns: dict[str, Array], name: str) -> Axes:
    ax, lines = plots.small_axes("step", name.replace("obs_", "observation ").replace("_", " ")), {}
    first = columns.get("agent", np.zeros(1)) == columns.get("agent", [0])[0]
    for side, label in enumerate(("policy", "controller")):
        own = (columns["baseline"] == side) & first
        (lines[label],) = ax.plot(
            columns["step"][own], columns[name][own], color=plots.COLOURS[side], lw=1.2
        )
    plots.legend(ax, lines)
    return ax


def limits(result: Result, summary: Json) -> list[str]:
    """Each cost against its limit, and its price."""
    history, closing = result.history, summary.get("limits", {})
    if not (names := [name[6:] for name in history if name.startswith("limit/")]):
        return []
    words = "A price is the return that one more unit of the limit would buy."
    parts = [heading("Does it keep to the limits?")]
    parts += [
        markup.table([{"name": name, **one} for name, one in closing.items()]),
        paragraph(words),
    ]
    for name in names:
        ax, limit = plots.progress(result, f"cost/{name}"), history[f"limit/{name}"][-1]
        lines = {"in training": ax.lines[0], "limit": ax.axhline(limit, color="k", lw=1, ls="--")}
        if (scored := f"scored_cost/{name}") in history:
            (lines["as it is used"],) = ax.plot(
                history["work"], history[scored], "o", color=plots.COLOURS[1], ms=4
            )
        plots.legend(ax, lines)
        price = plots.progress(result, f"price/{name}")
        ax.set_ylabel("cost of an episode")
        price.set_ylabel("price")
        parts += [paragraph(name), markup.figures([ax, price])]
    return parts


def kinds(result: Result, summary: Json) -> list[str]:
    """The return of each kind of agent."""
    if not (names := [name for name in result.history if name.startswith("return/")]):
        return []
    closing = summary.get("evaluation", {}).get("kinds", {})
    rows = [{"kind": name, "mean return of an agent": mean} for name, mean in closing.items()]
    curves = {name.removeprefix("return/"): plots.progress(result, name) for name in names}
    parts = [heading("How does each kind of agent do?"), markup.table(rows)]
    return [*parts, markup.captioned(curves, "return in training")]
