"""The report's figures, as matplotlib functions."""

from rayopt.runs.report.plots import (
    bias,
    choices,
    eta,
    learning,
    progress,
    shards,
    side_by_side,
    spending,
    variance,
)

__all__ = [
    "bias",
    "choices",
    "eta",
    "learning",
    "progress",
    "shards",
    "side_by_side",
    "spending",
    "variance",
]
