"""The report's figures. Each function draws on `ax`, or on a new figure, and returns the axes.

A `source` is a `Result`, a `Comparison`, or the folder of either.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from rayopt.bias.calibration import Calibration
from rayopt.bias.estimator import BiasState
from rayopt.core import Array, File, SettingsError, storage
from rayopt.runs.folder import load_result
from rayopt.runs.history import History
from rayopt.runs.report import outcome
from rayopt.runs.result import Result
from rayopt.runs.studies import Study
from rayopt.runs.trials import COMPARISON, Comparison

#: What `rayopt.plots` offers.
__all__ = ["bias", "choices", "eta", "learning", "progress", "shards", "side_by_side", "spending"]
__all__ += ["variance"]
Source = Result | Comparison | File
#: What progress can be drawn against.
AXES = {
    "work": "real work",
    "step": "steps",
    "seconds": "solver time, s",
    "samples": "ΣB",
    "eta_sum": "Ση",
    "eta_batch": "ΣηB",
}
# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#888888"]


def load(source: Source) -> Result | Comparison:
    if isinstance(source, Result | Comparison):
        return source
    return Comparison.load(source) if (Path(source) / COMPARISON).exists() else load_result(source)


def _one_run(source: Source) -> Result:
    if not isinstance(result := load(source), Result):
        raise SettingsError("this figure belongs to a single run, not to a comparison")
    return result


def histories(source: Result | Comparison) -> dict[str, list[History]]:
    """The runs behind each curve, by its label."""
    if isinstance(source, Result):
        return {"": [source.history]}
    curves = {}
    for name, trials in source.best().items():
        broken = sum(trial.broke for trial in trials)
        label = f"{name} ({broken} of {len(trials)} diverged)" if broken else name
        curves[label] = [trial.history for trial in trials if not trial.broke]
    return curves


def _axes(ax: Axes | None, x: str, y: str) -> Axes:
    ax = ax or _row(1, 4.8, 3.4)[0]
    # Labels may be users' text, in which a dollar sign is a dollar sign.
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def wide_axes(x: str, y: str, height: float = 2.6) -> Axes:
    """On a new figure as wide as the page."""
    return _axes(Figure(figsize=(9.2, height), layout="constrained").subplots(), x, y)


def small_axes(x: str, y: str) -> Axes:
    """On a new figure, of which several fit side by side."""
    return _axes(_row(1, 4.8, 2.6)[0], x, y)


def legend(ax: Axes, lines: Mapping[str, Artist]) -> None:
    if any(lines):
        box = ax.legend(
            list(lines.values()), [f" {label}" for label in lines], fontsize=8, frameon=False
        )
        for text in box.get_texts():
            text.set_parse_math(False)


def _band(runs: list[History], y: str, x: str) -> Array | None:
    """Rows of x, the lower quartile, the median and the upper quartile."""
    pairs = [(run[x], run[y]) for run in runs if y in run]
    pairs = [
        (xs[np.isfinite(ys)], ys[np.isfinite(ys)]) for xs, ys in pairs if np.isfinite(ys).any()
    ]
    if not pairs:
        return None
    grid = np.unique(np.concatenate([xs for xs, _ in pairs]))
    grid = grid[grid <= min(xs[-1] for xs, _ in pairs)]
    grid = grid[np.linspace(0, len(grid) - 1, min(len(grid), 400)).astype(int)]
    return np.vstack(
        [grid, np.quantile([np.interp(grid, *pair) for pair in pairs], [0.25, 0.5, 0.75], axis=0)]
    )


def progress(
    source: Source, y: str = "stationarity", x: str = "work", *, ax: Axes | None = None
) -> Axes:
    """A history column against a measure of cost: the median over seeds, and the quartiles."""
    curves = histories(load(source))
    for name in (x, y):
        runs = [run for group in curves.values() for run in group]
        if runs and not any(name in run for run in runs):
            raise SettingsError(f"the history has no column {name!r}")
    return bands(curves, y, x, _axes(ax, AXES.get(x, x), "η" if y == "eta" else y))


def bands(curves: Mapping[str, list[History]], y: str, x: str, ax: Axes) -> Axes:
    """`progress`, from the runs behind each curve."""
    lines, drawn = {}, []
    for number, (label, runs) in enumerate(curves.items()):
        band, colour = _band(runs, y, x), COLOURS[number % len(COLOURS)]
        if band is None:
            (lines[label],) = ax.plot([], [], color=colour)
            continue
        drawn.append(band)
        (lines[label],) = ax.plot(
            band[0], band[2], color=colour, marker="o" if band.shape[1] < 20 else "", ms=3
        )
        if len(runs) > 1:
            ax.fill_between(band[0], band[1], band[3], color=colour, alpha=0.15, lw=0)
    if drawn:
        values = np.concatenate([band[1:].ravel() for band in drawn])
        ends = [band[0, -1] for band in drawn]
        if values.min() > 0 and values.max() > 20 * values.min():
            ax.set_yscale("log")
        if min(ends) > 0 and max(ends) > 8 * min(ends) and x != "step":
            ax.set_xscale("log")
        elif max(ends) > 1e4:
            ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    legend(ax, lines)
    return ax


def eta(source: Source, *, ax: Axes | None = None) -> Axes:
    """η by step."""
    return progress(source, "eta", "step", ax=ax)


def learning(source: Source, x: str = "work", *, ax: Axes | None = None) -> Axes:
    """The column that best shows progress. For a policy, its scores beside its training returns."""
    source = load(source)
    ax = ax or _row(1, 9.2, 3.6)[0]
    if not (isinstance(source, Result) and "return" in source.history):
        return progress(source, headline(source), x, ax=ax) if _has_steps(source) else ax
    lines = {"in training, with noise": progress(source, "return", x, ax=ax).lines[0]}
    if (band := _band([source.history], "score", x)) is not None:
        (lines["scored on fresh episodes"],) = ax.plot(
            band[0], band[2], "o", color=COLOURS[1], ms=4
        )
    ax.set_yscale("linear")
    legend(ax, lines)
    return ax


def choices(source: Source, x: str = "work") -> Axes:
    """η and the batch, side by side. It returns the axes of η."""
    source, (left, right) = load(source), _row(2, 4.6, 3.3)
    if _has_steps(source):
        progress(source, "eta", x, ax=left)
        if isinstance(source, Result) and "kl" in (run := source.history):  # the recipe's unit
            sizes = History({**run, "batch": np.diff(run["work"], prepend=0)})
            progress(replace(source, history=sizes), "batch", x, ax=right).set_ylabel(
                "batch, in steps"
            )
        else:
            progress(source, "batch_size", x, ax=right).set_ylabel("batch")
    return left


def _has_steps(source: Result | Comparison) -> bool:
    return any(run.rows for runs in histories(source).values() for run in runs)


def spending(source: Source, unit: str = "work") -> Axes:
    """Work and time by purpose, side by side. It returns the axes of the work."""
    result = _one_run(source)
    cost, seconds = result.cost, result.history["seconds"] if result.steps else np.zeros(1)
    work = {"steps": cost.work - cost.calibration, "measuring the bias": cost.calibration}
    work |= {"scoring": cost.evaluation, "set-up": cost.setup, "done twice": cost.lost}
    time = {"first step, with start-up": seconds[0], "later steps": seconds[-1] - seconds[0]}
    time["scoring and saving"] = max(result.seconds - seconds[-1], 0)
    axes = Figure(figsize=(9.2, 2.2), layout="constrained").subplots(1, 2)
    for ax, parts, name in zip(axes, (work, time), (unit, "seconds"), strict=True):
        parts = {label: value for label, value in parts.items() if value}
        bars = _axes(ax, name, "").barh(
            list(parts), list(parts.values()), color=COLOURS[0], height=0.6
        )
        ax.bar_label(bars, [f" {value / sum(parts.values()):.0%}" for value in parts.values()])
        ax.invert_yaxis()
        ax.margins(x=0.15)
    axes[0].xaxis.set_major_formatter(EngFormatter(sep=""))
    return axes[0]


def _by_level(
    ax: Axes | None, source: Source, name: str, values: Callable[[History], Array]
) -> Axes:
    """The median of `values(history)` at each η that a run used."""
    ax, lines = _axes(ax, "η", name), {}
    for number, (label, runs) in enumerate(histories(load(source)).items()):
        etas, found = np.hstack([np.zeros((2, 0)), *([run["eta"], values(run)] for run in runs)])
        etas, found = etas[found > 0], found[found > 0]
        if 0 < len(levels := np.unique(etas)) <= 60:
            medians = [np.median(found[etas == level]) for level in levels]
            (lines[label],) = ax.loglog(
                levels, medians, "o-", color=COLOURS[number % len(COLOURS)], ms=4
            )
    legend(ax, lines)
    return ax


def _tracked(source: Source, field: str, name: str, ax: Axes | None) -> Axes | None:
    """A curve over the whole grid, from a run that measured its bias."""
    key = BiasState.stored_name(field)
    if isinstance(source, Result) and np.any(source.state.get(key, 0)):
        ax, values = _axes(ax, "η", name), source.state[key]
        etas, known = np.array(source.settings["solver"]["eta"]), values > 0
        ax.loglog(etas[known], values[known], "o-", color=COLOURS[0], ms=4)
        return ax
    return None


def _with_errors(ax: Axes | None, name: str, etas: Array, values: Array, errors: Array) -> Axes:
    ax = _axes(ax, "η", name)
    ax.errorbar(etas, values, errors, fmt="o", color=COLOURS[0], ms=4, capsize=2)
    ax.set_xscale("log")
    if (values > 0).all():
        ax.set_yscale("log")
    return ax


def bias(source: Source | Calibration, *, ax: Axes | None = None) -> Axes:
    """The bias by η: as calibrated, as last measured in a run, or as the solvers used it."""
    if isinstance(source, Calibration):
        ax = _with_errors(ax, "bias", source.etas, source.bias, source.bias_error)
        etas = np.geomspace(source.etas[0], source.etas[-1], 100)
        legend(ax, {str(source.model): ax.plot(etas, source.model(etas), color=COLOURS[1])[0]})
        return ax
    source = load(source)
    return _tracked(source, "h", "bias against η̄", ax) or _by_level(
        ax, source, "bias", lambda run: run["bias"]
    )


def variance(source: Source | Calibration, *, ax: Axes | None = None) -> Axes:
    """The variance by η."""
    name = "variance of a sample"
    if isinstance(source, Calibration):
        return _with_errors(ax, name, source.etas, source.variance, source.variance_error)
    source = load(source)

    def scaled(run: History) -> Array:
        return run["noise"] ** 2 * run["batch_size"]

    measured = _tracked(source, "variance", name, ax)
    return measured or _by_level(ax, source, "variance of the estimate × B", scaled)


def shards(source: Source, *, ax: Axes | None = None) -> Axes:
    """Work by shard, of one run."""
    ax, by_shard = _axes(ax, "", "real work"), _one_run(source).cost.by_shard
    ax.bar(range(len(by_shard)), list(by_shard.values()), color=COLOURS[0], width=0.6)
    if len(by_shard) <= 8:
        ax.set_xticks(range(len(by_shard)), list(by_shard), parse_math=False)
    ax.yaxis.set_major_formatter(EngFormatter(sep=""))
    return ax


def scores(studies: Mapping[str, Study]) -> Axes:
    """Each seed's score, and each study's interquartile mean with its interval."""
    ax = wide_axes("score", "", min(1.2 + 0.45 * len(studies), 8))
    for row, study in enumerate(studies.values()):
        colour = COLOURS[row % len(COLOURS)]
        ax.plot(study.interval, [row] * 2, color=colour, lw=10, alpha=0.25, solid_capstyle="butt")
        ax.plot(study.mean, row, "|", color=colour, ms=18, mew=2)
        ax.plot(study.scores, 0 * study.scores + row, "o", color=colour, ms=4)
    ax.set_yticks(range(len(studies)), [f"{name:.40}" for name in studies], parse_math=False)
    ax.set_ylim(len(studies) - 0.4, -0.6)
    return ax


def waiting(seconds: Mapping[str, Mapping[str, float]]) -> Axes:
    """What each shard did with its time, from a summary's `shard_seconds`."""
    ax = wide_axes("seconds", "", min(1.6 + 0.25 * len(seconds), 6))
    names = sorted(seconds, key=lambda name: (len(name), name))
    labels = {
        "computing": "computing",
        "shards": "waiting for other shards and for Ray",
        "driver": "waiting for the driver",
    }
    left, bars = np.zeros(len(names)), dict[str, Artist]()
    for (key, label), colour in zip(labels.items(), COLOURS, strict=False):
        values = [seconds[name][key] for name in names]
        bars[label] = ax.barh(range(len(names)), values, 0.7, left, color=colour)[0]
        left = left + values
    if len(names) <= 16:
        ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.invert_yaxis()
    ax.figure.legend(bars.values(), bars, loc="outside upper center", ncols=3, frameon=False)
    return ax


def side_by_side(count: int) -> Array:
    """A row of empty axes on a new figure."""
    figure = Figure(figsize=(4.6 * count, 3.3), layout="constrained")
    return figure.subplots(1, count, squeeze=False)[0]


def _row(count: int, width: float, height: float) -> Array:
    """Margins are fixed, in inches, since fitting them would double the time to draw."""
    left, right, bottom, top = 0.95, 0.2, 0.55, 0.25
    figure = Figure(figsize=(count * width, height))
    across = {"left": left / width / count, "right": 1 - right / width / count}
    down = {"bottom": bottom / height, "top": 1 - top / height}
    figure.subplots_adjust(wspace=(left + right) / (width - left - right), **across, **down)
    return figure.subplots(1, count, squeeze=False)[0]


def save(ax: Axes, path: Path) -> None:
    """Write the figure that holds these axes as a PNG file."""
    figure = ax.figure.figure
    storage.write_atomic(path, lambda file: figure.savefig(file, format="png", dpi=110))


def headline(source: Source) -> str:
    """The column that best shows a run's progress."""
    return outcome.headline([run for group in histories(load(source)).values() for run in group])
