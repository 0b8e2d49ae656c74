"""A robust linear model of one column of a table: the problem, its report, and its file."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from rayopt import checks, storage
from rayopt.errors import FolderError, SettingsError
from rayopt.oracle import Array
from rayopt.problems.robust.models import log_softmax, scores
from rayopt.problems.robust.oracle import RobustRisk
from rayopt.problems.robust.sets import UncertaintySet
from rayopt.tables.encoding import MOST_CATEGORIES, Encoding, note_near_twins
from rayopt.tables.values import Values
from rayopt.text import spreadsheet_text

MODEL = "model.npz"
#: A target of whole numbers with at most so many values is taken for classes.
_FEW_CLASSES = 20


@dataclass(frozen=True)
class Predictions:
    #: A number or a class for each row of the table.
    predictions: Array
    #: Of the predicted class, or None for regression.
    probabilities: Array | None = None

    def to_csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        if self.probabilities is None:
            writer.writerows([["prediction"], *([f"{value:.9g}"] for value in self.predictions)])
        else:
            writer.writerow(["prediction", "probability"])
            safe, best = (
                cache(spreadsheet_text),
                zip(self.predictions, self.probabilities, strict=True),
            )
            writer.writerows([safe(label), f"{chance:.6g}"] for label, chance in best)
        return text.getvalue()


@dataclass(frozen=True)
class TableModel:
    target: str
    #: None for regression.
    classes: list[str] | None
    encoding: Encoding

    def predict(self, x: Array, values: Values) -> Predictions:
        out = scores(x, self.encoding.apply(values))
        if self.classes is None:
            return Predictions(out[:, 0])
        logs = log_softmax(np.pad(out, [(0, 0), (len(self.classes) - out.shape[1], 0)]))
        labels = np.array(self.classes, dtype=object)
        return Predictions(labels[logs.argmax(axis=1)], np.exp(logs.max(axis=1)))

    def save(self, folder: Path, x: Array) -> None:
        meta = {"target": self.target, "classes": self.classes, "columns": self.encoding.columns}
        arrays = {"x": x, "mean": self.encoding.mean, "deviation": self.encoding.deviation}
        storage.write_arrays(folder / MODEL, meta, arrays)

    @classmethod
    def load(cls, folder: Path) -> tuple["TableModel", Array]:
        meta, arrays = storage.read_arrays(folder / MODEL)
        try:
            encoding = Encoding(meta["columns"], arrays["mean"], arrays["deviation"])
            return cls(meta["target"], meta["classes"], encoding), arrays["x"]
        except KeyError as error:
            raise FolderError(f"{folder / MODEL} is damaged: it lacks {error}") from error


def _read_target(values: Values, column: int, task: str) -> tuple[list[str] | None, Array]:
    checks.choice("--task", task, ["auto", "classification", "regression"])
    try:
        advice = "; correct it, or say --task classification"
        numbers = values.numbers(column, required=task == "regression", advice=advice)
    except SettingsError:
        if task != "classification":
            raise
        numbers = None
    if numbers is not None and task != "classification":
        count, whole = len(np.unique(numbers)), (numbers % 1 == 0).all()
        if task == "regression" or not (
            count <= 2 or (whole and count <= min(_FEW_CLASSES, len(numbers) / 2))
        ):
            return None, numbers.astype(np.float64)
    classes, codes = values.categories(column, numbers)
    if not 2 <= len(classes) <= MOST_CATEGORIES:
        raise SettingsError(
            f"the target {values.table.names[column]!r} has {len(classes)} different values, "
            f"and classification takes 2 to {MOST_CATEGORIES}"
        )
    note_near_twins(values, column, classes)
    return classes, codes


class TableRisk(RobustRisk):
    """`RobustRisk` for a linear model of the column `target`, from all columns not set aside."""

    def __init__(
        self,
        values: Values,
        target: str,
        uncertainty: UncertaintySet,
        *,
        task: str = "auto",
        group: str | None = None,
        drop: Sequence[str] = (),
        categorical: Sequence[str] = (),
    ) -> None:
        table = values.table
        column = table.find(target)
        classes, targets = _read_target(values, column, task)
        self.groups = (
            values.categories(table.find(group)) if group else classes and (classes, targets)
        )
        aside = {column, *map(table.find, [*drop, *([group] if group else [])])}
        used = [i for i in range(len(table.names)) if i not in aside]
        if not used:
            raise SettingsError(f"{table.path} has no column left to learn {target!r} from")
        encoding, features = Encoding.learn(values, used, set(map(table.find, categorical)))
        self.table_model = TableModel(table.names[column], classes, encoding)
        loss = "squared" if classes is None else "logistic" if len(classes) == 2 else "softmax"
        super().__init__(features, targets, uncertainty, loss=loss)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"target": self.table_model.target, "rows": self.row_count}

    def save(self, folder: Path, x: Array) -> None:
        self.table_model.save(folder, x)

    def report(self, x: Array) -> dict[str, Any]:
        """Figures of the fit on the full data."""
        losses, weights = self.losses(x), x[: self.intercepts.start]
        found: dict[str, Any] = {
            "robust_loss": self.uncertainty.value(losses),
            "mean_loss": float(losses.mean()),
            "zero_weights": int((weights == 0).sum()),
            "weights": weights.size,
        }
        if self.table_model.classes:
            out = scores(x, self.features)
            guesses = out.argmax(axis=1) if out.shape[1] > 1 else out[:, 0] > 0
            found["accuracy"] = float((guesses == self.targets).mean())
        if self.groups:
            labels, codes = self.groups
            means = np.bincount(codes, losses) / np.bincount(codes)
            found["worst_group"] = {"name": labels[means.argmax()], "mean_loss": float(means.max())}
        return found
