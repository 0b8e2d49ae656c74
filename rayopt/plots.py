"""The report's figures, as matplotlib functions."""

from rayopt.runs.report.plots import bias, eta, progress, shards, side_by_side, variance

__all__ = ["bias", "eta", "progress", "shards", "side_by_side", "variance"]
