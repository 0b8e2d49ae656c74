"""The path under which release 0.2 pickled an estimator's findings."""

from rayopt.core.findings import Finding  # noqa: F401
