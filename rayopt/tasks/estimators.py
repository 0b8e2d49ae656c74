"""The path under which release 0.2 pickled the estimators."""

from rayopt.dro.sklearn import RobustClassifier, RobustRegressor  # noqa: F401
