"""Solvers that work on a `RobustRisk` only."""
