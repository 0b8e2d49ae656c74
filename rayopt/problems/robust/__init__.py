"""Distributionally robust learning: uncertainty sets, the oracle, and fitting tables."""
