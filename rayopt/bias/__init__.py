"""Grids of η, models of the bias, and its measurement."""
