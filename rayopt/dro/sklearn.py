"""`RobustClassifier` and `RobustRegressor`: `fit`'s models as scikit-learn estimators."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import Array
from rayopt.dro import cross_validation, defaults
from rayopt.dro.models import by_class, log_softmax
from rayopt.dro.sets import parse_set
from rayopt.dro.solvers.newton import Newton
from rayopt.dro.table_model import in_own_units
from rayopt.dro.table_risk import Examples, TableRisk

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError:
    # So that `from rayopt import *` works without it.
    class BaseEstimator:  # type: ignore[no-redef]
        def __new__(cls, *_: Any, **__: Any) -> Self:
            raise ImportError(f"{cls.__name__} needs scikit-learn 1.6 or later; install it")

    ClassifierMixin = RegressorMixin = type("Mixin", (), {})


class _Chosen(str):
    """`robust_`. It carries the ℓ₂ weight of its fit, so that it reproduces that model."""

    l2: float


class _Robust(BaseEstimator):
    def __init__(
        self,
        robust: str | None = None,
        *,
        l1: float | None = None,
        l2: float | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = 0,
        shards: int | str = 0,
    ) -> None:
        self.robust, self.l1, self.l2 = robust, l1, l2
        self.random_state, self.shards = random_state, shards

    def _fit(
        self, features: Array, targets: Array, classes: list[str] | None, groups: ArrayLike | None
    ) -> None:
        mean, deviation = features.mean(axis=0), features.std(axis=0)
        deviation = np.where(np.ptp(features, axis=0) > 0, deviation, 1.0)
        named = None
        if groups is not None:
            labels, codes = np.unique(np.asarray(groups), return_inverse=True)
            if len(codes) != len(features):
                raise ValueError(f"groups has {len(codes)} entries for {len(features)} rows")
            named = list(map(str, labels)), codes
        examples = Examples((features - mean) / deviation, targets, classes, named)
        seed = int(np.random.default_rng(self.random_state).integers(2**31))
        l2 = self.robust.l2 if self.l2 is None and isinstance(self.robust, _Chosen) else self.l2
        robust, l2, _ = cross_validation.settle_on(examples, self.robust, self.l1, l2, seed)
        oracle = TableRisk(examples, parse_set(robust))
        solver = Newton(eta=defaults.levels(len(targets)), l1=self.l1 or 0.0, l2=l2 or 0.0)
        result = defaults.solve(
            oracle, solver, steps=defaults.MOST_STEPS, seed=seed, shards=self.shards
        )
        self.robust_ = _Chosen(robust)
        self.robust_.l2 = self.l2_ = solver.l2
        self.coef_, self.intercept_ = in_own_units(result.x, mean, deviation)
        self.n_iter_, self.objective_ = result.steps, result.objective
        self.findings_ = result.findings

    def _scores(self, features: ArrayLike) -> Array:
        check_is_fitted(self)
        rows = validate_data(self, features, reset=False, dtype=float)
        return rows @ self.coef_.T + self.intercept_


class RobustClassifier(ClassifierMixin, _Robust):
    """A logistic or softmax model that minimises a robust loss.

    Args:
        robust: "chi2:RHO", "cvar:ALPHA", "chi2-penalty:WEIGHT" or "none". By default a χ² radius is
            chosen on held-out rows, and `robust_` says which.
        l1, l2: Penalties on the weights of the standardised features. With all three left out,
            l2 is 1 / rows. `l2_` says what it was, and `robust_` brings it to another estimator.
        random_state: The seed of the held-out rows.
    """

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """With `groups`, a label for each row, the radius is chosen for the worst of them."""
        features, labels = validate_data(self, X, y, dtype=float)
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y has only 1 class, and a classifier needs two or more")
        self._fit(features, codes, list(map(str, self.classes_)), groups)
        return self

    def decision_function(self, X: ArrayLike) -> Array:
        out = self._scores(X)
        return out[:, 0] if out.shape[1] == 1 else out

    def predict_log_proba(self, X: ArrayLike) -> Array:
        return log_softmax(by_class(self._scores(X)))

    def predict_proba(self, X: ArrayLike) -> Array:
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: ArrayLike) -> Array:
        best = by_class(self._scores(X)).argmax(axis=1)
        return self.classes_[best]


class RobustRegressor(RegressorMixin, _Robust):
    """A linear model that minimises a robust squared error. See `RobustClassifier`."""

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        features, targets = validate_data(self, X, y, dtype=float, y_numeric=True)
        self._fit(features, targets.astype(float), None, groups)
        self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: ArrayLike) -> Array:
        return self._scores(X)
