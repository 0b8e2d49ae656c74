"""`fit` and `predict`: from a table to a robust linear model, and back to its rows."""

import dataclasses
import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rayopt import checks, storage
from rayopt.errors import SettingsError
from rayopt.problems.robust.sets import parse_set
from rayopt.runs.folder import add_to_summary
from rayopt.runs.loop import Callback
from rayopt.runs.result import Result
from rayopt.sampling.placement import PlacementArguments
from rayopt.tables.formats import read_table
from rayopt.tables.values import Values
from rayopt.tasks import fit_defaults
from rayopt.tasks.launch import in_folder, launch
from rayopt.tasks.notes import notes_of
from rayopt.tasks.options import RunOptions, SolverOptions, names_of, sort_out
from rayopt.tasks.solvers import build_solver
from rayopt.tasks.table_model import Predictions, TableModel, TableRisk

_log = logging.getLogger(__name__)
File = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True, repr=False)
class Fit(Result):
    #: Of the fit on all rows: the robust and the mean loss, accuracy, the worst group, sparsity.
    figures: dict[str, Any]
    model: TableModel = field(repr=False)


def fit(
    table: File,
    *,
    target: str,
    robust: str = "chi2:1",
    task: str = "auto",
    group: str | None = None,
    drop: Sequence[str] = (),
    categorical: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    shards: int | str = "auto",
    out: File | bool | None = None,
    until_settled: bool = False,
    callback: Callback | None = None,
    **options: Any,
) -> Fit:
    """Fit a robust linear model of one column of a table.

    Args:
        table: CSV, TSV, Parquet, NPZ or MNIST's IDX images.
        robust: "chi2:RHO", "cvar:ALPHA", "chi2-penalty:WEIGHT" or "none".
        task: "classification" or "regression". By default text and few whole numbers are classes.
        group: Report the worst group of this column, which is then no feature.
        drop, categorical: Columns to leave out, and to read as categories.
        encoding, decimal: Of a text file, where it does not show them.
        out: A run folder to write, or True for a new one under runs/.
        until_settled: Stop when the objective settles even under a budget, as happens without one.
        callback: As for `minimize`.
        options: Any solver or run flag of `rayopt fit`, such as `l1=0.01` or `seed=1`, and the
            placement arguments of `minimize`.
    """
    solver_options, run_options, placement = sort_out(
        options, names_of(SolverOptions), names_of(RunOptions), PlacementArguments.__annotations__
    )
    columns: Any = {"task": task, "group": group}
    for name, names in [("drop", drop), ("categorical", categorical)]:
        columns[name] = [names] if isinstance(names, str) else list(names)
    uncertainty = parse_set(robust)
    values = _read(table, [target], encoding, decimal)
    oracle = TableRisk(values, target, uncertainty, **columns)
    _tell_notices(values)
    classes = oracle.table_model.classes
    kind = f"classification, {len(classes)} classes" if classes else "regression"
    _log.info("%s rows, %s features; %s", f"{oracle.row_count:,}", oracle.features.shape[1], kind)
    method = fit_defaults.solver_options(SolverOptions(**solver_options), oracle)
    run = in_folder(RunOptions(**run_options), out, Path(table).stem)
    if not run.bounded:
        run = dataclasses.replace(run, steps=fit_defaults.MOST_STEPS)
        until_settled = run.tolerance is None
    arguments = {"table": table, "target": target, "robust": robust, **columns}
    arguments |= {"reading": {"encoding": encoding, "decimal": decimal}}
    arguments |= {"method": method, "run": run, "until_settled": until_settled}
    solver = build_solver(method, free=oracle.intercepts)
    result = launch(
        oracle,
        solver,
        run,
        placement | {"shards": shards},
        notes_of("fit", arguments),
        [fit_defaults.stopping_rule(solver) if until_settled else None, callback],
    )
    figures = oracle.report(result.x)
    if result.folder:
        add_to_summary(result.folder, fit=figures)
    return Fit(**vars(result), figures=figures, model=oracle.table_model)


def predict(
    fitted: Fit | File,
    table: File,
    *,
    out: File | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Predictions:
    """Predict a table's rows. The result has `predictions`, and for classes their `probabilities`.

    Args:
        fitted: The result of `fit`, or its run folder.
        table: A table with the columns that the model was fitted on.
        out: A CSV file to write.
    """
    if out and Path(out).exists() and Path(table).exists() and Path(out).samefile(table):
        raise SettingsError(f"--out would overwrite the table {table}; name another file")
    model, x = (
        (fitted.model, fitted.x) if isinstance(fitted, Fit) else TableModel.load(Path(fitted))
    )
    wanted = [name for name, _ in model.encoding.columns]
    values = _read(table, wanted, encoding, decimal)
    found = model.predict(x, values)
    _tell_notices(values)
    if out:
        storage.write_text(Path(out), found.to_csv())
    return found


def _read(table: File, wanted: list[str], encoding: str | None, decimal: str | None) -> Values:
    if not isinstance(table, str | os.PathLike):
        raise SettingsError(f"table must be the path of a file, got {type(table).__name__}")
    checks.choice("decimal", decimal, [None, ".", ","])
    return Values(read_table(table, wanted=wanted, encoding=encoding), decimal)


def _tell_notices(values: Values) -> None:
    for notice in values.table.notices:
        _log.warning("%s", notice)
