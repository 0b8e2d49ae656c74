"""`fit`: from a table to a robust linear model."""

import dataclasses
import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rayopt.config.launch import in_folder, launch
from rayopt.config.notes import notes_of, stored_arguments, stored_run
from rayopt.config.options import Arguments, RunOptions, SolverOptions, picked, with_defaults
from rayopt.config.solvers import build_solver, solver_class
from rayopt.core import File, Json, require_known
from rayopt.dro import cross_validation, defaults, summary
from rayopt.dro.sets import parse_set
from rayopt.dro.solvers.catalog import SOLVERS
from rayopt.dro.solvers.newton import Certificate, Newton
from rayopt.dro.table_model import MODEL, TableModel
from rayopt.dro.table_risk import Examples, TableRisk, read_examples
from rayopt.dro.tables.reading import Dialect, read_values, tell_notices
from rayopt.dro.tables.totals import leave_out_totals
from rayopt.runs.folder import add_to_summary
from rayopt.runs.loop import Callback
from rayopt.runs.result import Result
from rayopt.sampling.placement import PlacementArguments

_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True, repr=False)
class Fit(Result):
    """What `fit` returns: a `Result`, and the model."""

    #: The set, the losses on all rows, `gap`, `held_out`, `coefficients` and `notes`.
    figures: Json
    model: TableModel = field(repr=False)
    #: The same for people: each has a title and rows of text.
    tables: list[Json] = field(repr=False)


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
        target: The name of the column to predict.
        robust: "chi2:RHO", "cvar:ALPHA", "chi2-penalty:WEIGHT" or "none". By default a χ² radius is
            chosen on held-out rows.
        task: "classification" or "regression". By default text and few whole numbers are classes.
        group: A column of groups to serve and to report on, which is then no feature.
        drop, categorical: Columns to leave out, and to read as categories.
        encoding, decimal, dates: Of a text file, where it does not show them.
        out: A run folder to write, or True for a new one under runs/.
        compare: Compare with the plain fit on held-out rows, which takes further fits.
        until_settled: Stop when the objective settles even under a budget, as happens without one.
        shards, callback: As for `minimize`.
        options: Any solver or run flag of `rayopt fit`, such as `l1=0.01` or `seed=1`, and the
            placement arguments of `minimize`.

    Returns:
        The run's result, with the model and its `figures`. `predict` takes it.
    """
    flags = SolverOptions.__annotations__ | RunOptions.__annotations__
    require_known("fit", options, [*flags, *PlacementArguments.__annotations__])
    placement = {name: value for name, value in options.items() if name not in flags}
    columns: Arguments = {"target": str(target), "task": task, "group": None}
    columns |= {} if group is None else {"group": str(group)}
    for name, names in [("drop", drop), ("categorical", categorical)]:
        columns[name] = [names] if isinstance(names, str) else list(map(str, names))
    parse_set(robust or cross_validation.PLAIN)
    is_file, dialect = isinstance(table, str | os.PathLike), Dialect(encoding, decimal, dates)
    run = in_folder(picked(RunOptions, options), out, Path(table).stem if is_file else "table")
    # A run goes on with the defaults and the encoding that it started with, whatever today's are.
    stored = stored_arguments("fit", run.out) if run.resume else {}
    method = with_defaults(picked(SolverOptions, options), stored.get("method", {}))
    examples, model, notices = _read(table, columns, dialect, run.out if run.resume else None)
    oracle, method, figures = _problem(
        examples, model, robust or stored.get("robust"), method, run.seed, compare
    )
    if not run.bounded:
        run = dataclasses.replace(run, steps=defaults.MOST_STEPS)
        until_settled = run.tolerance is None
    arguments: Arguments = columns | {"table": table, "robust": figures["robust"]}
    arguments |= {"reading": dialect._asdict(), "method": method, "run": run, "compare": compare}
    notes = notes_of("fit", arguments | {"until_settled": until_settled}) if is_file else {}
    notes |= {"bookkeeping": ["solved"], "without_totals": True}
    solver = build_solver(method, SOLVERS, oracle)
    callbacks = [defaults.stopping_rule(solver) if until_settled else None, callback]
    placement |= {"shards": shards, "progress": False if any(callbacks) else None}
    result = launch(oracle, solver, run, placement, notes, callbacks)
    figures |= oracle.figures(result.x) | {"coefficients": model.coefficients(result.x)}
    return _summed_up(result, model, figures | {"notes": notices}, columns["group"] or "class")


def _read(
    table: Any, columns: Arguments, dialect: Dialect, folder: Path | None
) -> tuple[Examples, TableModel, list[str]]:
    """The examples, their encoding and the notices. A `folder`'s model sets the encoding."""
    like = TableModel.load(folder)[0] if folder and (folder / MODEL).exists() else None
    labels = [columns["target"], *columns["categorical"], *filter(None, [columns["group"]])]
    values = read_values(table, labels[:1], labels + (like.labelled if like else []), dialect)
    # A run of an earlier release goes on with the rows that it began with.
    if not (stored := stored_run(folder)) or "without_totals" in stored["notes"]:
        leave_out_totals(values)
    examples, model = read_examples(values, **columns, like=like)
    notices = tell_notices(values)
    kind = f"classification, {len(examples.classes)} classes" if examples.classes else "regression"
    rows, features = examples.features.shape
    _log.info("%s rows, %s features; %s", f"{rows:,}", features, kind)
    return examples, model, notices


def _problem(
    examples: Examples,
    model: TableModel,
    given: str | None,
    method: SolverOptions,
    seed: int,
    compare: bool,
) -> tuple[TableRisk, SolverOptions, Json]:
    """The oracle and the solver's options, with all that was open chosen, and figures so far."""
    if solver_class(defaults.solver_name(method), SOLVERS) is not Newton:
        method = with_defaults(method, {"l2": 0.0})  # not every solver can take a penalty
        examples = examples._replace(features=examples.features.astype(np.float32, copy=False))
    robust, l2, folds = cross_validation.settle_on(examples, given, method.l1, method.l2, seed)
    oracle = TableRisk(examples, parse_set(robust), model)
    figures: Json = {"robust": robust}
    if not given:
        _log.info(_choice(robust, folds is not None) + (f", with --l2 {l2!r}" if l2 else ""))
    if folds:
        figures |= {"held_out": folds.comparison(robust)} if compare else {}
        oracle.setup_work = folds.work
    return oracle, defaults.solver_options(dataclasses.replace(method, l2=l2), oracle), figures


def _summed_up(result: Result, model: TableModel, figures: Json, by: str) -> Fit:
    if np.isfinite(gap := Certificate.of(result.history.last()).gap):
        figures["gap"] = gap
    tables = summary.tables(figures, model.encoding.deviation, by)
    if result.folder:
        add_to_summary(result.folder, {"fit": figures, "tables": tables} | summary.outcome(figures))
    return Fit(**vars(result), figures=figures, model=model, tables=tables)


def _choice(robust: str, tried: bool) -> str:
    if not tried:
        return "there are too few rows to choose a radius on, so this is the plain fit"
    if robust == cross_validation.PLAIN:
        return "on held-out rows no radius did clearly better, so this is the plain fit"
    return f"chose --robust {robust} on held-out rows"
