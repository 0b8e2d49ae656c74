"""`fit` and `predict`: from a table to a robust linear model, and back to its rows."""

import dataclasses
import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rayopt.config.launch import in_folder, launch
from rayopt.config.notes import notes_of, stored_arguments
from rayopt.config.options import RunOptions, SolverOptions, names_of, sort_out, with_defaults
from rayopt.config.solvers import build_solver, solver_class
from rayopt.core import checks, storage
from rayopt.core.errors import SettingsError
from rayopt.dro import cross_validation, defaults, summary
from rayopt.dro.sets import parse_set
from rayopt.dro.solvers.catalog import SOLVERS
from rayopt.dro.solvers.newton import Newton
from rayopt.dro.table_model import MODEL, Predictions, TableModel
from rayopt.dro.table_risk import Examples, TableRisk, read_examples
from rayopt.dro.tables.formats import read_table
from rayopt.dro.tables.frames import read_frame
from rayopt.dro.tables.values import Values
from rayopt.runs.folder import add_to_summary
from rayopt.runs.loop import Callback
from rayopt.runs.result import Result
from rayopt.sampling.placement import PlacementArguments

_log = logging.getLogger(__name__)
File = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True, repr=False)
class Fit(Result):
    #: The set, the losses on all rows, `gap`, `held_out`, `coefficients` and `notes`.
    figures: dict[str, Any]
    model: TableModel = field(repr=False)
    #: The same for people: each has a title and rows of text.
    tables: list[dict[str, Any]] = field(repr=False)


def fit(
    table: Any,
    *,
    target: str,
    robust: str | None = None,
    task: str = "auto",
    group: str | None = None,
    drop: Sequence[str] = (),
    categorical: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    shards: int | str = "auto",
    out: File | bool | None = None,
    compare: bool = True,
    until_settled: bool = False,
    callback: Callback | None = None,
    **options: Any,
) -> Fit:
    """Fit a robust linear model of one column of a table.

    Args:
        table: A data frame, or a file: CSV, TSV, xlsx, Parquet, NPZ or MNIST's IDX images.
        robust: "chi2:RHO", "cvar:ALPHA", "chi2-penalty:WEIGHT" or "none". By default a χ² radius is
            chosen on held-out rows.
        task: "classification" or "regression". By default text and few whole numbers are classes.
        group: A column of groups to serve and to report on, which is then no feature.
        drop, categorical: Columns to leave out, and to read as categories.
        encoding, decimal, dates: Of a text file, where it does not show them.
        out: A run folder to write, or True for a new one under runs/.
        compare: Compare with the plain fit on held-out rows, which takes further fits.
        until_settled: Stop when the objective settles even under a budget, as happens without one.
        callback: As for `minimize`.
        options: Any solver or run flag of `rayopt fit`, such as `l1=0.01` or `seed=1`, and the
            placement arguments of `minimize`.
    """
    solver_options, run_options, placement = sort_out(
        options, names_of(SolverOptions), names_of(RunOptions), PlacementArguments.__annotations__
    )
    target, group = str(target), None if group is None else str(group)
    columns: Any = {"task": task, "group": group}
    for name, names in [("drop", drop), ("categorical", categorical)]:
        columns[name] = [names] if isinstance(names, str) else list(map(str, names))
    parse_set(robust or cross_validation.PLAIN)
    is_file = isinstance(table, str | os.PathLike)
    run = in_folder(RunOptions(**run_options), out, Path(table).stem if is_file else "table")
    # A run goes on with the defaults and the encoding that it started with, whatever today's are.
    stored = stored_arguments("fit", run.out) if run.resume else {}
    method = with_defaults(SolverOptions(**solver_options), stored.get("method", {}))
    if run.resume and run.out and (run.out / MODEL).exists():
        like = TableModel.load(run.out)[0]
    else:
        like = None
    reading = {"encoding": encoding, "decimal": decimal, "dates": dates}
    labels = [target, *columns["categorical"], *filter(None, [group])]
    values = _read(table, [target], labels + _labelled(like), **reading)
    examples, model = read_examples(values, target, **columns, like=like)
    notes = _tell_notices(values)
    _introduce(examples)
    if solver_class(defaults.solver_name(method), SOLVERS) is not Newton:
        method = with_defaults(method, {"l2": 0.0})  # not every solver can take a penalty
        examples = examples._replace(features=examples.features.astype(np.float32, copy=False))

    given = robust or stored.get("robust")
    robust, l2, folds = cross_validation.settle_on(examples, given, method.l1, method.l2, run.seed)
    oracle = TableRisk(examples, parse_set(robust), model)
    figures: dict[str, Any] = {"robust": robust}
    if not given:
        _log.info(_choice(robust, folds is not None))
    if folds:
        figures |= {"held_out": folds.comparison(robust)} if compare else {}
        oracle.setup_work = folds.work
    method = defaults.solver_options(dataclasses.replace(method, l2=l2), oracle)
    if not run.bounded:
        run = dataclasses.replace(run, steps=defaults.MOST_STEPS)
        until_settled = run.tolerance is None
    arguments = {"table": table, "target": target, "robust": robust, **columns, "reading": reading}
    arguments |= {"compare": compare, "method": method, "run": run, "until_settled": until_settled}
    solver = build_solver(method, SOLVERS, free=oracle.intercepts)
    result = launch(
        oracle,
        solver,
        run,
        placement | {"shards": shards},
        (notes_of("fit", arguments) if is_file else {}) | {"bookkeeping": ["solved"]},
        [defaults.stopping_rule(solver) if until_settled else None, callback],
    )
    figures |= oracle.figures(result.x) | {
        "coefficients": model.coefficients(result.x),
        "notes": notes,
    }
    if result.steps and np.isfinite(gap := result.history.last().get("gap", np.nan)):
        figures["gap"] = gap
    tables = summary.tables(figures, model.encoding.deviation, group or "class")
    if result.folder:
        add_to_summary(result.folder, fit=figures, tables=tables, **summary.outcome(figures))
    return Fit(**vars(result), figures=figures, model=model, tables=tables)


def _introduce(examples: Examples) -> None:
    kind = f"classification, {len(examples.classes)} classes" if examples.classes else "regression"
    rows, features = examples.features.shape
    _log.info("%s rows, %s features; %s", f"{rows:,}", features, kind)


def _choice(robust: str, tried: bool) -> str:
    if not tried:
        return "there are too few rows to choose a radius on, so this is the plain fit"
    if robust == cross_validation.PLAIN:
        return "on held-out rows no radius did clearly better, so this is the plain fit"
    return f"chose --robust {robust} on held-out rows"


def predict(
    fitted: Fit | File,
    table: Any,
    *,
    out: File | None = None,
    probabilities: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
) -> Predictions:
    """Predict a table's rows. The result has `predictions`, `probabilities` and `scores`.

    Args:
        fitted: The result of `fit`, or its run folder.
        table: A table with the columns that the model was fitted on.
        out: A CSV file to write.
        probabilities: Give that file a column for each class, as the result's `by_class` has.
    """
    files = [Path(one) for one in (out, table) if isinstance(one, str | os.PathLike)]
    if len(files) == 2 and all(map(Path.exists, files)) and files[0].samefile(files[1]):
        raise SettingsError(f"--out would overwrite the table {table}; name another file")
    model, x = (
        (fitted.model, fitted.x) if isinstance(fitted, Fit) else TableModel.load(Path(fitted))
    )
    wanted = [column.name for column in model.encoding.columns]
    values = _read(table, wanted, _labelled(model), encoding, decimal, dates)
    found = model.predict(x, values)
    _tell_notices(values)
    if out:
        storage.write_text(Path(out), found.to_csv(every_class=probabilities))
    return found


def _labelled(model: TableModel | None) -> list[str]:
    return [model.target, *(c.name for c in model.encoding.columns if c.labels)] if model else []


def _read(
    table: Any,
    wanted: list[str],
    labels: list[str],
    encoding: str | None,
    decimal: str | None,
    dates: str | None,
) -> Values:
    checks.choice("decimal", decimal, [None, ".", ","])
    checks.choice("dates", dates, [None, "day-first", "month-first"])
    if not isinstance(table, str | os.PathLike):
        return Values(read_frame(table), decimal, dates)
    found = read_table(table, wanted=wanted, encoding=encoding, decimal=decimal, labels=labels)
    return Values(found, decimal, dates)


def _tell_notices(values: Values) -> list[str]:
    for notice in values.table.notices:
        _log.warning("%s", notice)
    return values.table.notices
