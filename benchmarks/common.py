"""What the benchmarks share: timing, medians with spreads, and the record of a result."""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

HERE = Path(__file__).resolve().parent
sys.path[:0] = [str(HERE.parent / "examples"), str(HERE.parent / "tests")]
# Or a whole process would be timed with the compiling of all its imports.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


def timings(function, repeats=5):
    """The seconds of each of several calls, after one that warms up."""
    function()
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - start)
    return seconds


def process(command, *, env=None, **options):
    """Run a command. Return its output, its seconds and its peak memory in MB."""
    start = time.perf_counter()
    with subprocess.Popen(
        command, env=os.environ | (env or {}), stdout=subprocess.PIPE, text=True, **options
    ) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{output}")
    return SimpleNamespace(
        output=output, seconds=time.perf_counter() - start, megabytes=usage.ru_maxrss / 1000
    )


def gradient_seconds(oracle, *, eta, batch_size, repeats=5, **placement):
    """The seconds and the work of each of several gradients."""
    import rayopt

    def gradient():
        before = sampler.cost.work
        sampler.gradient(oracle.x0, eta=eta, batch_size=batch_size)
        work.append(sampler.cost.work - before)

    work = []
    with rayopt.Sampler(oracle, **placement) as sampler:
        gradient()
        return timings(gradient, repeats), work[2:]


def rates(oracle, **settings):
    """Work a second, for each of several gradients."""
    return [
        work / seconds for seconds, work in zip(*gradient_seconds(oracle, **settings), strict=True)
    ]


def spread(values):
    """The median, and the range in brackets."""
    return f"{statistics.median(values):.3g} [{min(values):.3g}, {max(values):.3g}]"


def record(name, **figures):
    """Print a result, and keep it in benchmarks/results/."""
    for key, value in figures.items():
        shown = (
            spread(value)
            if isinstance(value, list)
            else f"{value:.4g}"
            if isinstance(value, float)
            else value
        )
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
