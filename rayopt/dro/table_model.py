"""A linear model of one column of a table: its predictions, its coefficients and its file."""

import csv
import io
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np

from rayopt.core import Array, File, FolderError, spreadsheet_text, storage
from rayopt.dro.models import by_class, log_softmax, scores
from rayopt.dro.tables.columns import positions
from rayopt.dro.tables.encoding import Encoding
from rayopt.dro.tables.values import Values

MODEL = "model.npz"


@dataclass(frozen=True)
class Predictions:
    #: A number or a class for each row of the table.
    predictions: Array
    #: Of the predicted class, or None for regression.
    probabilities: Array | None = None
    #: By class: its probability for each row.
    by_class: dict[str, Array] = field(default_factory=dict)
    #: Where the table has the target: its rows with one, and their accuracy or RMSE and mean loss.
    scores: dict[str, float] = field(default_factory=dict)

    def to_csv(self, *, every_class: bool = False) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        if self.probabilities is None:
            writer.writerows([["prediction"], *([f"{value:.15g}"] for value in self.predictions)])
        else:
            more, safe = self.by_class if every_class else {}, cache(spreadsheet_text)
            writer.writerow(["prediction", "probability", *(f"probability of {n}" for n in more)])
            rows = zip(self.predictions, self.probabilities, *more.values(), strict=True)
            writer.writerows([safe(label), *(f"{p:.6g}" for p in rest)] for label, *rest in rows)
        return text.getvalue()


def in_own_units(x: Array, mean: Array, deviation: Array) -> tuple[Array, Array]:
    """The weights, with a row for each output, and the intercepts, for unstandardised features."""
    table = x.reshape(len(mean) + 1, -1)
    weights = table[:-1].T / deviation
    return weights, table[-1] - weights @ mean


@dataclass(frozen=True)
class TableModel:
    target: str
    #: None for regression.
    classes: list[str] | None
    encoding: Encoding

    @property
    def labelled(self) -> list[str]:
        """The columns that may hold categories."""
        return [self.target, *(column.name for column in self.encoding.columns if column.labels)]

    def predict(self, x: Array, values: Values) -> Predictions:
        out = scores(x, self.encoding.apply(values))
        known = values.table.has(self.target)
        if self.classes is None:
            truth = values.numbers(values.table.find(self.target), required=True) if known else None
            return Predictions(out[:, 0], scores=_errors(out[:, 0], truth))
        logs, labels = log_softmax(by_class(out)), np.array(self.classes, dtype=object)
        chances = np.exp(logs)
        each = dict(zip(self.classes, chances.T, strict=True))
        hits = self._hits(logs, values) if known else {}
        return Predictions(labels[logs.argmax(axis=1)], chances.max(axis=1), each, hits)

    def codes(self, values: Values) -> Array:
        """Each row's class, or −1 for one that the model does not know."""
        labels, codes = values.categories(values.table.find(self.target))
        return positions(labels, self.classes or [])[codes]

    def _hits(self, logs: Array, values: Values) -> dict[str, float]:
        column, codes = values.table.find(self.target), self.codes(values)
        rows = np.flatnonzero((codes >= 0) | ~values.missing(column))
        if not len(rows):
            return {}
        found = {"rows": len(rows), "accuracy": float((logs.argmax(axis=1) == codes)[rows].mean())}
        if strange := np.count_nonzero(codes[rows] < 0):
            values.note(column, f"{strange:,} rows of an unknown class count as wrong")
            return found
        return found | {"mean_loss": -float(logs[rows, codes[rows]].mean())}

    def coefficients(self, x: Array) -> dict[str, dict[str, float]]:
        """For the target or each class, by feature. Of two classes, the log-odds of the second."""
        weights, intercepts = in_own_units(x, self.encoding.mean, self.encoding.deviation)
        outputs = (self.classes or [self.target])[-len(weights) :]
        names = self.encoding.feature_names
        return {
            output: {"(intercept)": float(first), **dict(zip(names, row.tolist(), strict=True))}
            for output, first, row in zip(outputs, intercepts, weights, strict=True)
        }

    def save(self, folder: Path, x: Array) -> None:
        meta, arrays = self.encoding.to_stored()
        meta |= {"target": self.target, "classes": self.classes}
        storage.write_arrays(folder / MODEL, meta, arrays | {"x": x})

    @classmethod
    def load(cls, folder: File) -> tuple["TableModel", Array]:
        meta, arrays = storage.read_arrays(path := Path(folder, MODEL))
        try:
            model = cls(meta["target"], meta["classes"], Encoding.from_stored(meta, arrays))
            return model, arrays["x"]
        except KeyError as error:
            raise FolderError(f"{path} is damaged: it lacks {error}") from error


def _errors(predicted: Array, truth: Array | None) -> dict[str, float]:
    if truth is None or not len(errors := (predicted - truth)[~np.isnan(truth)]):
        return {}
    square = float(errors @ errors) / len(errors)
    return {"rows": len(errors), "rmse": square**0.5, "mean_loss": square / 2}
