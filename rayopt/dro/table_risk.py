"""A table as a problem: its target, features and groups, and what is suspect about a fit."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rayopt.core import Array, Finding, Json, SettingsError, checks
from rayopt.dro.models import by_class, scores
from rayopt.dro.risks import RobustRisk
from rayopt.dro.sets import UncertaintySet
from rayopt.dro.solvers.newton import Certificate
from rayopt.dro.table_model import TableModel
from rayopt.dro.tables.columns import MOST_CATEGORIES, note_near_twins, present
from rayopt.dro.tables.encoding import Encoding
from rayopt.dro.tables.values import Values

#: A target of whole numbers with at most so many values is taken for classes.
_FEW_CLASSES = 20
Groups = tuple[list[str], Array]


class Examples(NamedTuple):
    #: Standardised.
    features: Array
    targets: Array
    classes: list[str] | None
    #: The labels of the groups that a user named, and each row's position among them.
    groups: Groups | None = None

    @property
    def loss(self) -> str:
        if self.classes is None:
            return "squared"
        return "logistic" if len(self.classes) == 2 else "softmax"

    @property
    def parts(self) -> Groups | None:
        """The groups, or else the classes."""
        return self.groups or (None if self.classes is None else (self.classes, self.targets))


def _read_target(values: Values, column: int, task: str) -> tuple[list[str] | None, Array]:
    """It leaves the rows that have no target out of the table."""
    checks.choice("--task", task, ["auto", "classification", "regression"])
    try:
        advice = "; correct it, or say --task classification"
        numbers = values.numbers(column, required=task == "regression", advice=advice)
    except SettingsError:
        if task != "classification":
            raise
        numbers = None
    missing = values.missing(column) if numbers is None else np.isnan(numbers)
    if missing.all():
        raise SettingsError(f"the target {values.table.names[column]!r} has no values")
    if missing.any():
        rows = f"{missing.sum():,} of the rows"
        values.note(column, f"the target is empty or NA in {rows}, which were left out")
        values.table.keep(~missing)
        numbers = None if numbers is None else numbers[~missing]
    if numbers is not None and task != "classification":
        count, whole = len(np.unique(numbers)), (numbers % 1 == 0).all()
        few = count <= 2 or (whole and count <= min(_FEW_CLASSES, len(numbers) / 2))
        if task == "regression" or not few:
            return None, numbers.astype(np.float64)
    classes, codes = values.categories(column, numbers)
    if not 2 <= len(classes) <= MOST_CATEGORIES:
        raise SettingsError(
            f"the target {values.table.names[column]!r} has {len(classes)} different values, "
            f"and classification takes 2 to {MOST_CATEGORIES}"
        )
    note_near_twins(values, column, classes)
    return classes, codes


def read_examples(
    values: Values,
    target: str,
    *,
    task: str = "auto",
    group: str | None = None,
    drop: Sequence[str] = (),
    categorical: Sequence[str] = (),
    like: TableModel | None = None,
) -> tuple[Examples, TableModel]:
    """Every column is a feature unless it is set aside. A run that goes on reads `like` it did."""
    table = values.table
    column = table.find(target)
    classes: list[str] | None
    if like and like.classes:
        classes, targets = list(like.classes), like.codes(values)
        table.keep(known := (targets >= 0) | ~values.missing(column))
        if (targets := targets[known]).min() < 0:
            raise table.complaint(int(targets.argmin()), column, "the run began without this class")
    else:
        classes, targets = _read_target(values, column, task)
    groups = present(*values.categories(table.find(group))) if group else None
    aside = {column, *map(table.find, [*drop, *([group] if group else [])])}
    if like:
        encoding, features = like.encoding, like.encoding.apply(values)
    else:
        used = [i for i in range(len(table.names)) if i not in aside]
        encoding, features = Encoding.learn(values, used, set(map(table.find, categorical)))
    model = TableModel(table.names[column], classes, encoding)
    return Examples(features, targets, classes, groups), model


def is_constant(x: Array, examples: Examples) -> bool:
    """Whether the features move the model's outputs by less than a thousandth of a unit."""
    unit = examples.targets.std() if examples.classes is None else 1.0
    some = examples.features[:: 1 + len(examples.targets) // 20_000]
    return bool(scores(x, some).std(axis=0).max() <= 1e-3 * unit)


class TableRisk(RobustRisk):
    """`RobustRisk` for a linear model of a table. Without `model`, there is none to save."""

    def __init__(
        self, examples: Examples, uncertainty: UncertaintySet, model: TableModel | None = None
    ) -> None:
        super().__init__(examples.features, examples.targets, uncertainty, loss=examples.loss)
        self.examples, self.table_model = examples, model

    def describe(self) -> Json:
        target = self.table_model and self.table_model.target
        return super().describe() | {"target": target, "rows": self.row_count}

    def save(self, folder: Path, x: Array) -> None:
        if self.table_model:
            self.table_model.save(folder, x)

    def review(self, x: Array, last: Mapping[str, float]) -> Iterator[Finding]:
        objective, (gap, solved) = last.get("objective", np.nan), Certificate.of(last)
        if is_constant(x, self.examples):
            yield Finding(
                "constant_model",
                "the model is constant: it gives every row the same prediction",
                "on noisy data that is the optimum of a wide --robust set or a large --l1, so "
                "lower them or leave them out; else the features say nothing of the target",
            )
        elif self.examples.classes and not np.ptp(guesses := self._guesses(x)):
            yield Finding(
                "one_class",
                f"the model predicts {self.examples.classes[guesses[0]]!r} for every row",
                "use its probabilities, with a threshold of your own",
            )
        elif self.examples.classes and objective < 1e-5:
            yield Finding(
                "separable",
                "the classes can be separated, so the loss has no minimum and the probabilities "
                "are far too sure",
                "give --l1 or --l2, or leave --robust out",
            )
        elif solved and gap > 1e-3 * max(objective, 1):
            yield Finding(
                "unproven",
                f"the objective has stopped falling, but may lie up to {gap:.3g} above its minimum",
                "--l2 makes the problem easier, and the bound tighter",
            )

    def _guesses(self, x: Array) -> Array:
        return by_class(scores(x, self.features)).argmax(axis=1)

    def figures(self, x: Array) -> Json:
        """Of the fit on all rows."""
        losses, weights = self.losses(x), x[: self.intercepts.start]
        found: Json = {"robust_loss": self.uncertainty.value(losses)}
        found["mean_loss"] = float(losses.mean())
        found |= {"zero_weights": int((weights == 0).sum()), "weights": weights.size}
        if self.examples.classes:
            found["accuracy"] = float((self._guesses(x) == self.targets).mean())
        if self.examples.parts:
            labels, codes = self.examples.parts
            means = np.bincount(codes, losses) / np.bincount(codes)
            found["worst_group"] = {"name": labels[means.argmax()], "mean_loss": float(means.max())}
        return found
