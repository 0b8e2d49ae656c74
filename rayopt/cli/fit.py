"""`rayopt fit` and `predict`."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

import rayopt
from rayopt.cli.flags import RunFlags, ShardFlags, SolverFlags, group
from rayopt.config.options import Arguments, RunOptions, SolverOptions
from rayopt.core import Cell, Json, number


@group("Reading", 1)
@dataclass(frozen=True, kw_only=True)
class ReadFlags:
    encoding: str | None = None
    "The encoding of a text file that is not Unicode."
    decimal: Literal[".", ","] | None = None
    "The decimal mark, where the cells do not show it."
    dates: Literal["day-first", "month-first"] | None = None
    "How to read 01/02/2024, where no other date shows it."


def fit(
    table: Path,
    /,
    *,
    target: str,
    robust: str | None = None,
    task: Literal["auto", "classification", "regression"] = "auto",
    group: str | None = None,
    drop: tuple[str, ...] = (),
    categorical: tuple[str, ...] = (),
    compare: bool = True,
    reading: ReadFlags = ReadFlags(),
    method: SolverFlags = SolverOptions(),
    run: RunFlags = RunOptions(),
    placement: ShardFlags = ShardFlags(),
    until_settled: Annotated[bool, Parameter(parse=False)] = False,
) -> int:
    """Fit a robust linear model to a table.

    Args:
        table: CSV, TSV, xlsx, Parquet, NPZ or IDX images, of at most 4 GiB and 500 million cells.
        target: The column to predict.
        robust: chi2:RHO, cvar:ALPHA, chi2-penalty:WEIGHT or none. By default it is chosen on
            held-out rows.
        task: By default, text and a few whole numbers are classes.
        group: A column of groups to serve and to report on, which is then no feature.
        drop: A column to leave out. May be repeated.
        categorical: A column to read as categories. May be repeated.
        compare: Compare with the plain fit on held-out rows, which takes further fits.
    """
    from rayopt.cli import output

    options: Arguments = {"task": task, "group": group, "drop": drop, "categorical": categorical}
    options |= vars(reading) | vars(method) | vars(run) | placement.arguments()
    options |= {"out": run.out or True, "compare": compare, "until_settled": until_settled}
    with output.Progress() as progress:
        result = rayopt.fit(table, target=target, robust=robust, callback=progress, **options)
    return output.finish(result, _facts(result.figures, group), result.tables)


def _facts(found: Json, group: str | None) -> dict[str, Cell]:
    facts = {
        "gap": f"at most {found['gap']:.2g} above the optimum" if "gap" in found else None,
        "robust": found["robust"],
        "robust loss": found["robust_loss"],
        "mean loss": found["mean_loss"],
        "accuracy": found.get("accuracy"),
    }
    if worst := found.get("worst_group"):
        kind = "group" if group else "class"
        facts[f"worst {kind}"] = f"{worst['name']!r}, mean loss {worst['mean_loss']:.6g}"
    facts["sparsity"] = f"{found['zero_weights']} of {found['weights']} weights are 0"
    return facts


def predict(
    folder: Path,
    table: Path,
    /,
    *,
    out: Path | None = None,
    probabilities: bool = False,
    reading: ReadFlags = ReadFlags(),
) -> None:
    """Predict a table's rows with a fitted model.

    Args:
        folder: The run folder of `rayopt fit`.
        table: A table with the columns that the model was fitted on.
        out: A CSV file to write. The default is standard output.
        probabilities: Add a column with the probability of each class.
    """
    found = rayopt.predict(folder, table, out=out, probabilities=probabilities, **vars(reading))
    if out:
        print(f"wrote {len(found.predictions):,} predictions to {out}")
    else:
        sys.stdout.write(found.to_csv(every_class=probabilities))
    if found.scores:
        scores = ", ".join(
            f"{name.replace('_', ' ')} {number(v)}" for name, v in found.scores.items()
        )
        print(f"against the table's target: {scores}", file=sys.stdout if out else sys.stderr)
