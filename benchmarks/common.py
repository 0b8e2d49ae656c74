"""What the benchmarks share: timing, medians with spreads, and the record of a result."""

import json
import statistics
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "examples"))


def timings(function, repeats=5):
    """The seconds of each of several calls, after one that warms up."""
    function()
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - start)
    return seconds


def spread(values):
    """The median, and the range in brackets."""
    return f"{statistics.median(values):.3g} [{min(values):.3g}, {max(values):.3g}]"


def record(name, **figures):
    """Print a result, and keep it in benchmarks/results/."""
    for key, value in figures.items():
        shown = spread(value) if isinstance(value, list) else f"{value:.4g}" if isinstance(value, float) else value
        print(f"{name}: {key.replace('_', ' ')} = {shown}", flush=True)
    (HERE / "results").mkdir(exist_ok=True)
    (HERE / "results" / f"{name.replace(' ', '-')}.json").write_text(json.dumps(figures, indent=1))


def choose(cases):
    """Run the cases named on the command line, or all of them."""
    names = sys.argv[1:] or list(cases)
    if unknown := set(names) - set(cases):
        raise SystemExit(f"unknown: {', '.join(sorted(unknown))}; choose from {', '.join(cases)}")
    for name in names:
        cases[name]()
