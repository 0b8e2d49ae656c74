"""Running solvers: the driver loop, run folders, comparisons and reports."""
