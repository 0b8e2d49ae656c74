"""Distributionally robust learning: uncertainty sets, their solvers, and fitting tables."""
