"""Fits on some rows, scored on the others: to choose the radius, and to show what it bought."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rayopt.core import Array, Json
from rayopt.dro import defaults
from rayopt.dro.models import Linear, by_class, scores
from rayopt.dro.risks import RobustRisk
from rayopt.dro.sets import CVaR, parse_set
from rayopt.dro.solvers.newton import Newton
from rayopt.dro.table_risk import Examples

PLAIN = "none"
_RADII = (0.003, 0.01, 0.03, 0.1, 0.3, 1, 3)
#: Fewer rows are not split, and no more are used.
FEWEST_ROWS, _MOST_ROWS = 20, 20_000
#: Every fold is held out in turn where rows × parameters is at most this, and else only one.
_FOLDS, _SMALL = 5, 200_000
#: The share of the rows, those with the largest losses, that make the tail.
TAIL = 0.1
#: What a chosen radius may cost against the plain fit: in accuracy, and as a share of mean loss.
_ACCURACY, _MEAN_LOSS = 0.005, 0.1
#: A group's loss counts toward the choice with so many held-out rows. A table lists so many groups.
_GROUP_ROWS, _LISTED = 5, 30


class Scored(NamedTuple):
    """By held-out row. `hits` is None for regression."""

    losses: Array
    hits: Array | None


class HeldOut:
    def __init__(self, examples: Examples, l1: float, l2: float, seed: int) -> None:
        self._examples, self._penalty = examples, (l1, l2)
        rng, count = np.random.default_rng(seed), len(examples.targets)
        strata = examples.targets if examples.classes else np.zeros(count, dtype=int)
        rows = rng.choice(count, min(count, _MOST_ROWS), replace=False)
        # Each class keeps a row that is never held out, so that every fit knows it.
        always = np.unique(strata, return_index=True)[1][: len(examples.classes or [])]
        sizes = np.bincount(strata[rows], minlength=len(always))
        always = always[sizes[: len(always)] < 2]
        rows = rows[~np.isin(rows, always)]
        rows = rows[np.argsort(strata[rows], kind="stable")]
        size = len(rows) * examples.features.shape[1] * max(len(examples.classes or []) - 1, 1)
        folds = np.arange(len(rows)) % _FOLDS
        self._splits = [
            (np.append(rows[folds != fold], always), rows[folds == fold])
            for fold in range(_FOLDS if size <= _SMALL else 1)
        ]
        self.rows = np.concatenate([held for _, held in self._splits])
        self.work = 0
        self._scored: dict[str, Scored] = {}
        self._starts: dict[int, Array] = {}

    def scored(self, robust: str) -> Scored:
        if robust not in self._scored:
            parts = [self._fit(robust, number) for number in range(len(self._splits))]
            losses, hits = map(np.concatenate, zip(*parts, strict=True))
            self._scored[robust] = Scored(losses, hits if self._examples.classes else None)
        return self._scored[robust]

    def _fit(self, robust: str, number: int) -> tuple[Array, Array]:
        (features, targets, *_), (used, held) = self._examples, self._splits[number]
        oracle = RobustRisk(
            features[used], targets[used], parse_set(robust), loss=self._examples.loss
        )
        start, (l1, l2) = self._starts.get(number), self._penalty
        levels = defaults.levels(len(used)) if start is None else [len(used)]
        solver = Newton(eta=levels, l1=l1, l2=l2, accuracy=1e-4)
        result = defaults.solve(oracle, solver, x0=start, steps=300, shards=0)
        if (result.objective or 0) > 1e-3:
            self._starts[number] = result.x  # a fit that separates the classes is no start
        self.work += int(result.cost.work)
        out = scores(result.x, features[held])
        assert isinstance(oracle.model, Linear)
        losses = oracle.model.losses_and_slopes(out, targets[held])[0]
        return losses, by_class(out).argmax(axis=1) == targets[held]

    def choose(self) -> str:
        """The χ² radius that best serves the worst group, or else the tail, at a small price."""
        plain, best, least = self.scored(PLAIN), PLAIN, 0.0
        base = self._concern(plain.losses)
        for radius in _RADII:
            found = self.scored(name := f"chi2:{radius}")
            if found.losses.mean() > (1 + _MEAN_LOSS) * plain.losses.mean():
                break
            gain = _mean(base - self._concern(found.losses))
            hits = [0.0 if one.hits is None else one.hits.mean() for one in (found, plain)]
            accurate = hits[0] >= hits[1] - _ACCURACY
            if accurate and gain["mean"] > max(gain["error"], least):
                best, least = name, gain["mean"]
            elif gain["mean"] < least:
                break
        return best

    def _concern(self, losses: Array) -> Array:
        """By row, terms whose mean is the loss that the radius is chosen for."""
        if self._examples.groups:
            codes = self._examples.groups[1][self.rows]
            sizes = np.bincount(codes)
            means = np.bincount(codes, losses) / np.maximum(sizes, 1)
            if (large := sizes >= _GROUP_ROWS).any():
                worst = np.where(large, means, -1).argmax()
                apart = (codes == worst) * (losses - means[worst])
                return means[worst] + apart * len(codes) / sizes[worst]
        return _tail_terms(losses)

    def comparison(self, robust: str) -> Json:
        """The figures of this set and of the plain fit, and their differences, with errors."""
        pair = self.scored(robust), self.scored(PLAIN)
        found: Json = {"rows": len(self.rows), "folds": len(self._splits)}
        found |= _figures(pair, slice(None)) | {
            "tail_loss": _paired(pair, lambda s: _tail_terms(s.losses))
        }
        if parts := self._examples.parts:
            labels, codes = parts[0], parts[1][self.rows]
            sizes = np.bincount(codes, minlength=len(labels))
            listed = np.sort(np.argsort(-sizes, kind="stable")[:_LISTED])
            found["groups"] = {
                labels[code]: {"rows": int(sizes[code]), **_figures(pair, codes == code)}
                for code in listed
                if sizes[code]
            }
        return found


def _mean(terms: Array) -> Json:
    error = float(terms.std(ddof=1)) / math.sqrt(len(terms)) if len(terms) > 1 else None
    return {"mean": float(terms.mean()), "error": error}


def _tail_terms(losses: Array) -> Array:
    """Their mean is the CVaR, and their spread gives its error (Rockafellar and Uryasev 2000)."""
    edge = losses[CVaR(TAIL).weights(losses) > 0].min()
    return edge + np.maximum(losses - edge, 0) / TAIL


def _root_terms(losses: Array) -> Array:
    """Their mean is the RMSE, and their spread gives its error to first order."""
    root = math.sqrt(2 * losses.mean())
    return root / 2 + losses / (root or 1)


def _paired(pair: tuple[Scored, Scored], terms: Callable[[Scored], Array]) -> Json:
    robust, plain = map(terms, pair)
    return {"robust": _mean(robust), "plain": _mean(plain), "difference": _mean(robust - plain)}


def _figures(pair: tuple[Scored, Scored], rows: Array | slice) -> Json:
    found = {"mean_loss": _paired(pair, lambda one: one.losses[rows])}
    if pair[0].hits is None:
        return found | {"rmse": _paired(pair, lambda one: _root_terms(one.losses[rows]))}
    return found | {"accuracy": _paired(pair, lambda one: np.asarray(one.hits, float)[rows])}


def settle_on(
    examples: Examples, robust: str | None, l1: float | None, l2: float | None, seed: int
) -> tuple[str, float | None, HeldOut | None]:
    """The set and the ℓ₂ weight, where the user has left them open, and any folds."""
    count = len(examples.targets)
    if robust is None and examples.classes and l1 is None and l2 is None:
        l2 = 1 / count  # without it, classes that can be separated would have no optimum
    folds = HeldOut(examples, l1 or 0.0, l2 or 0.0, seed) if count >= FEWEST_ROWS else None
    if folds and len(folds.rows) < FEWEST_ROWS / 2:
        folds = None
    return robust or (folds.choose() if folds else PLAIN), l2, folds
