"""`rayopt fit` and `predict`."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import rayopt
from rayopt.cli.flags import RunFlags, ShardFlags, SolverFlags, group
from rayopt.tasks.options import RunOptions, SolverOptions


@group("Reading", 1)
@dataclass(frozen=True, kw_only=True)
class ReadFlags:
    encoding: str | None = None
    "The encoding of a text file that is not Unicode."
    decimal: Literal[".", ","] | None = None
    "The decimal mark, where the cells do not show it."


def fit(
    table: Path,
    /,
    *,
    target: str,
    robust: str = "chi2:1",
    task: Literal["auto", "classification", "regression"] = "auto",
    group: str | None = None,
    drop: tuple[str, ...] = (),
    categorical: tuple[str, ...] = (),
    reading: ReadFlags = ReadFlags(),
    method: SolverFlags = SolverOptions(),
    run: RunFlags = RunOptions(),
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
    from rayopt.cli import output

    options: dict[str, Any] = {
        "task": task,
        "group": group,
        "drop": drop,
        "categorical": categorical,
    }
    options |= vars(reading) | vars(method) | vars(run) | placement.arguments()
    with output.Progress() as progress:
        options |= {"out": run.out or True, "callback": progress, "until_settled": until_settled}
        result = rayopt.fit(table, target=target, robust=robust, **options)
    found = result.figures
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
    return output.finish(result, facts)


def predict(
    folder: Path, table: Path, /, *, out: Path | None = None, reading: ReadFlags = ReadFlags()
) -> None:
    """Predict a table's rows with a fitted model.

    Args:
        folder: The run folder of `rayopt fit`.
        table: A table with the columns that the model was fitted on.
        out: A CSV file to write. The default is standard output.
    """
    found = rayopt.predict(folder, table, out=out, **vars(reading))
    if out:
        print(f"wrote {len(found.predictions):,} predictions to {out}")
    else:
        sys.stdout.write(found.to_csv())
