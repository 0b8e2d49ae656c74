"""`predict`: from a fitted model back to the rows of a table."""

import os
from pathlib import Path
from typing import Any

from rayopt.core import File, SettingsError, storage
from rayopt.dro.fit import Fit
from rayopt.dro.table_model import Predictions, TableModel
from rayopt.dro.tables.reading import Dialect, read_values, tell_notices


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
    """Predict a table's rows.

    Args:
        fitted: The result of `fit`, or its run folder.
        table: A table with the columns that the model was fitted on.
        out: A CSV file to write.
        probabilities: Give that file a column for each class, as the result's `by_class` has.
        encoding, decimal, dates: Of a text file, where it does not show them.

    Returns:
        The `predictions` and their `probabilities`, and `scores` if the table has the target.
    """
    files = [Path(one) for one in (out, table) if isinstance(one, str | os.PathLike)]
    if len(files) == 2 and all(map(Path.exists, files)) and files[0].samefile(files[1]):
        raise SettingsError(f"--out would overwrite the table {table}; name another file")
    out = out and storage.output(out)
    model, x = (fitted.model, fitted.x) if isinstance(fitted, Fit) else TableModel.load(fitted)
    wanted = [column.name for column in model.encoding.columns]
    values = read_values(table, wanted, model.labelled, Dialect(encoding, decimal, dates))
    values.table.restore_empty_rows()
    found = model.predict(x, values)
    tell_notices(values)
    if out:
        storage.write_text(Path(out), found.to_csv(every_class=probabilities))
    return found
