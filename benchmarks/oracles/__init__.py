"""Biased oracles with exact gaps, and the best constant settings for each in hindsight."""
