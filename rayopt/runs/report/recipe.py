"""The report's answers on the actor-critic: why η moved, and where the median overruled."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from rayopt.core import Cell
from rayopt.runs.report import markup, plots
from rayopt.runs.report.markup import heading, paragraph
from rayopt.runs.result import Result

#: The history's columns that are explained here.
COLUMNS = ("bias_share", "bias_share_below", "overruled")
#: The most rows of a table, and the share of the weight that counts as overruled.
_ROWS, _NOTABLE = 200, 1e-3


def why_eta_moved(result: Result, tuning: dict[str, float]) -> list[str]:
    history = result.history
    if "bias_share" not in history:
        return []
    high = tuning.get("bias_share", 0.5)  # the paper's
    low, parts = high**2, [heading("Why did η move?")]
    if not (moves := list(_moves(result, high, low))):
        return [*parts, paragraph(f"It stayed at {history['eta'][-1]:g} throughout.")]
    rule = (
        "A level's bias share is the squared gap to the gradient at half its η, over the squared "
        f"gradient. η doubles when its share is above {high:g}. It halves when the share of the "
        f"level below is at most {low:g}, once an episode has been played."
    )
    table = markup.folded(f"Moves of η: {len(moves):,}", markup.table(moves[-_ROWS:]))
    return [*parts, paragraph(rule), markup.figure(_shares(result, high, low)), table]


def _moves(result: Result, high: float, low: float) -> Iterator[dict[str, Cell]]:
    history = result.history
    etas, own, below = (history[name] for name in ("eta", *COLUMNS[:2]))
    for row in np.flatnonzero(np.diff(etas)).tolist():
        if etas[row + 1] > etas[row] and own[row] > high:
            why = f"its bias share was {_share(own[row])}, above {high:g}"
        elif etas[row + 1] < etas[row] and below[row] <= low:
            why = f"the level below had a bias share of {_share(below[row])}, at most {low:g}"
        elif etas[row + 1] > etas[row] and history["stationarity"][row] == 0:
            why = "no reward or ending told one step from another"
        else:
            why = "the discount or the number of envs changed, or the steps ran out"
        move = f"{etas[row]:g} to {etas[row + 1]:g}"
        yield {"after update": row + 1, "work": int(history["work"][row]), "η": move, "why": why}


def _share(value: float) -> str:
    return "at least 10" if value >= 10 else f"{value:.2g}"


def _shares(result: Result, high: float, low: float) -> Axes:
    history, ax = result.history, plots.wide_axes("update", "bias share")
    lines = {}
    for name, label, limit, colour in zip(
        COLUMNS, ("at η", "at the level below"), (high, low), plots.COLOURS, strict=False
    ):
        values = history[name].clip(0.01)
        (lines[label],) = ax.semilogy(history["step"] + 1, values, ".", color=colour, ms=4)
        ax.axhline(limit, color=colour, lw=1, ls="--")
    for row in np.flatnonzero(np.diff(history["eta"]))[-_ROWS:]:
        ax.axvline(row + 1.5, color="#888888", lw=0.6)
    plots.legend(ax, lines)
    return ax


def where_the_median_overruled(result: Result) -> list[str]:
    history = result.history
    if "overruled" not in history:
        return []
    shares, parts = history["overruled"], [heading("Where did the median overrule the mean?")]
    if not (rows := np.flatnonzero(shares > _NOTABLE)).size:
        return [*parts, paragraph("Nowhere: every update took the mean of its groups.")]
    worst = rows[shares[rows].argmax()]
    words = (
        f"In {len(rows):,} of {history.rows:,} updates, a group lay so far from the geometric "
        f"median that its pull was cut. The most was in update {worst + 1:,}, where "
        f"{shares[worst]:.1%} of the weight moved to other groups."
    )
    ax = plots.wide_axes("update", "weight moved, %")
    ax.vlines(rows + 1, 0, 100 * shares[rows], color=plots.COLOURS[1], lw=2)
    ax.set(xlim=(0, history.rows + 1), ylim=(0, None))
    return [*parts, paragraph(words), markup.figure(ax)]
