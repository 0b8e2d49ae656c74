"""Whole jobs, which join a problem, a solver and a run. Heavy imports wait until one starts."""
