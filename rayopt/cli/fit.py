"""`rayopt fit` and `predict`."""

import dataclasses
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter

from rayopt.cli.flags import Many, RunFlags, ShardFlags, SolverFlags
from rayopt.errors import SettingsError


@Parameter(name="*", group=Group("Reading", sort_key=1))
@dataclass(frozen=True, kw_only=True)
class ReadFlags:
    encoding: str | None = None
    "The encoding of a text file that is not Unicode."
    decimal: Literal[".", ","] | None = None
    "The decimal mark, where the cells do not show it."

    def read(self, path: Path, wanted: list[str]) -> Any:
        from rayopt.problems.robust.tables.formats import read_table
        from rayopt.problems.robust.tables.values import Values

        return Values(read_table(path, wanted=wanted, encoding=self.encoding), self.decimal)


def _print_notices(values: Any) -> None:
    for notice in values.table.notices:
        print(f"rayopt: note: {notice}", file=sys.stderr)


def fit(
    table: Path,
    /,
    *,
    target: str,
    robust: str = "chi2:1",
    task: Literal["auto", "classification", "regression"] = "auto",
    group: str | None = None,
    drop: Annotated[tuple[str, ...], Many] = (),
    categorical: Annotated[tuple[str, ...], Many] = (),
    reading: ReadFlags = ReadFlags(),
    method: SolverFlags = SolverFlags(),
    run: RunFlags = RunFlags(),
    placement: ShardFlags = ShardFlags(),
    until_settled: Annotated[bool, Parameter(parse=False)] = False,
) -> int:
    """Fit a robust linear model to a table.

    Args:
        table: CSV, TSV, Parquet, NPZ or MNIST's IDX images, of at most 4 GiB and 500 million cells.
        target: The column to predict.
        robust: chi2:RHO, cvar:ALPHA, chi2-penalty:WEIGHT or none.
        task: By default, text and a few whole numbers are classes.
        group: Report the worst group of this column, which is then no feature.
        drop: A column to leave out. May be repeated.
        categorical: A column to read as categories. May be repeated.
    """
    from rayopt.cli import fit_defaults, launch, output, solvers
    from rayopt.problems.robust.fitting import TableRisk
    from rayopt.problems.robust.sets import parse_set
    from rayopt.runs.folder import add_to_summary

    uncertainty, values = parse_set(robust), reading.read(table, [target])
    columns: Any = {"task": task, "group": group, "drop": drop, "categorical": categorical}
    oracle = TableRisk(values, target, uncertainty, **columns)
    _print_notices(values)
    classes = oracle.table_model.classes
    kind = f"classification, {len(classes)} classes" if classes else "regression"
    print(f"{oracle.row_count:,} rows, {oracle.features.shape[1]} features; {kind}", flush=True)
    method = fit_defaults.solver_flags(method, oracle)
    if not run.bounded:
        run, until_settled = (
            dataclasses.replace(run, steps=fit_defaults.MOST_STEPS),
            run.tolerance is None,
        )
    arguments = {"table": table, "target": target, "robust": robust, **columns, "reading": reading}
    notes = launch.notes_of(
        "fit", arguments | {"method": method, "run": run, "until_settled": until_settled}
    )
    solver = solvers.build_solver(method, free=oracle.intercepts)
    watch = fit_defaults.stopping_rule(solver) if until_settled else None
    result = launch.launch(oracle, solver, table.stem, notes, run, placement, watch)
    assert result.folder is not None
    found = oracle.report(result.x)
    add_to_summary(result.folder, fit=found)
    facts = {
        "robust loss": found["robust_loss"],
        "mean loss": found["mean_loss"],
        "accuracy": found.get("accuracy"),
    }
    if worst := found.get("worst_group"):
        facts[f"worst {'group' if group else 'class'}"] = (
            f"{worst['name']!r}, mean loss {worst['mean_loss']:.6g}"
        )
    facts["sparsity"] = f"{found['zero_weights']} of {found['weights']} weights are 0"
    output.print_summary(result, oracle.work_unit, facts)
    return launch.finish(result)


def predict(
    folder: Path, table: Path, /, *, out: Path | None = None, reading: ReadFlags = ReadFlags()
) -> None:
    """Predict a table's rows with a fitted model.

    Args:
        folder: The run folder of `rayopt fit`.
        table: A table with the columns that the model was fitted on.
        out: A CSV file to write. The default is standard output.
    """
    from rayopt import storage
    from rayopt.problems.robust.fitting import TableModel

    if out and out.exists() and table.exists() and out.samefile(table):
        raise SettingsError(f"--out would overwrite the table {table}; name another file")
    model, x = TableModel.load(folder)
    values = reading.read(table, [name for name, _ in model.encoding.columns])
    text = model.predictions(x, values)
    _print_notices(values)
    if out:
        storage.write_text(out, text)
        print(f"wrote {values.table.rows:,} predictions to {out}")
    else:
        sys.stdout.write(text)
