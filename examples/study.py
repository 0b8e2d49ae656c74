"""What the paper's three studies share: their flags, and what they print and draw."""

import argparse
from pathlib import Path

import numpy as np

import rayopt


def options(name, description, extra=()):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="two short runs of each method")
    parser.add_argument("--out", type=Path, help=f"the default is runs/paper-{name}")
    parser.add_argument("--shards", default="auto", type=lambda s: int(s) if s.isdigit() else s)
    for flag, text in extra:
        parser.add_argument(flag, help=text)
    found = parser.parse_args()
    found.out = found.out or Path("runs", f"paper-{name}{'-quick' if found.quick else ''}")
    return found


def run(oracle, solvers, flags, *, seeds, **settings):
    """The authors' step sizes as they are, with no sweep. A second call goes on with the first."""
    return rayopt.compare(
        oracle, solvers, seeds=2 if flags.quick else seeds, sweep=[1], out=flags.out, resume=True,
        shards=flags.shards, **settings,
    )  # fmt: skip


def _mean_at(trials, column, axis, value):
    found = []
    for trial in trials:
        known = ~np.isnan(trial.history[column])
        found.append(np.interp(value, trial.history[axis][known], trial.history[column][known]))
    return np.mean(found), np.std(found) / np.sqrt(max(len(found) - 1, 1))


def present(comparison, columns, axes=("step", "eta_batch", "work")):
    """Print means over seeds at the last cost that every method reached, and draw the curves."""
    sound = {n: [t for t in trials if not t.broke] for n, trials in comparison.best().items()}
    for column in columns:
        ends = {a: min(t.history[a][-1] for ts in sound.values() for t in ts) for a in axes}
        print(f"\n{column:22}" + "".join(f"{f'{a} {end:.3g}':>22}" for a, end in ends.items()))
        for name, trials in sound.items():
            cells = [_mean_at(trials, column, *end) for end in ends.items()] if trials else []
            line = "".join(f"{f'{mean:.4g} +- {error:.2g}':>22}" for mean, error in cells)
            broken = len(comparison.best()[name]) - len(trials)
            print(f"{name:22}{line}{f'  ({broken} diverged)' if broken else ''}")
    first, second, third = rayopt.plots.side_by_side(3)
    legend = rayopt.plots.progress(comparison, columns[0], "eta_batch", ax=first).get_legend()
    # Above the plots, where it covers no curve.
    names = [text.get_text() for text in legend.get_texts()]
    first.figure.legend(
        legend.legend_handles, names, loc="outside upper center", ncols=len(names), frameon=False
    )
    legend.remove()
    rayopt.plots.progress(comparison, columns[0], "work", ax=second).get_legend().remove()
    rayopt.plots.eta(comparison, ax=third).get_legend().remove()
    first.figure.savefig(comparison.folder / "curves.png", dpi=80)
    print(f"\nwrote {rayopt.report(comparison.folder)}")
