"""The report's figures, as matplotlib functions."""

from rayopt.runs.report.plots import *  # noqa: F403
from rayopt.runs.report.plots import __all__  # noqa: F401
