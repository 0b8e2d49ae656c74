"""rayopt by itself: kernels, start-up, and how time and memory grow."""

import sys
import tempfile
from pathlib import Path

import common
import numpy as np
import psutil

import rayopt

RAYOPT = [sys.executable, "-m", "rayopt"]


def kernel():
    for hidden, batch in [((10, 10), 32_768), ((64, 64), 4096)]:
        oracle = rayopt.PolicyGradient("Pendulum-v1", hidden=hidden)
        found = common.rates(oracle, eta=200, batch_size=batch, shards=0)
        common.record(f"kernel {hidden[0]}", million_steps_a_second=[rate / 1e6 for rate in found])


def weights():
    losses = np.random.default_rng(0).exponential(size=10_000)
    seconds = common.timings(lambda: rayopt.ChiSquare(1).weights(losses), 200)
    common.record("chi-square weights", milliseconds=[1e3 * s for s in seconds])


def start_up():
    def seconds(command):
        return [common.process(command).seconds for _ in range(5)]

    common.record(
        "start-up",
        import_seconds=seconds([sys.executable, "-c", "import rayopt"]),
        help_seconds=seconds([*RAYOPT, "--help"]),
    )


_GROWTH = """
import statistics, common, rayopt
limit = dict(max_episode_steps={eta})
oracle = rayopt.PolicyGradient("Pendulum-v1", hidden=({width}, {width}), env_kwargs=limit)
seconds, _ = common.gradient_seconds(oracle, eta={eta}, batch_size={batch}, shards=0, repeats=3)
print(statistics.median(seconds))
"""


def growth():
    usual = {"batch": 4096, "eta": 200, "width": 32}
    changes = {
        "usual": {},
        "batch": {"batch": 40_960},
        "horizon": {"eta": 2000},
        "parameters": {"width": 106},
    }
    for name, change in changes.items():
        done = common.process(
            [sys.executable, "-c", _GROWTH.format(**usual | change)], cwd=common.HERE
        )
        common.record(f"growth {name}", seconds=float(done.output), megabytes=done.megabytes)


def shard_memory():
    oracle = rayopt.PolicyGradient("Pendulum-v1", hidden=(10, 10))
    # With a known bias the step searches the grid, which is when shards want to keep rollouts.
    solver = rayopt.ABSG(
        step_size=1e-3, batch_size=1_000_000, eta=[50, 200], bias=lambda eta: 1e9 / eta
    )

    def peak(step):
        shards = [
            p
            for p in psutil.Process().children(recursive=True)
            if "RayoptShard" in " ".join(p.cmdline())
        ]
        lines = [
            line for p in shards for line in Path(f"/proc/{p.pid}/status").read_text().splitlines()
        ]
        common.record(
            "million rollouts",
            shard_peak_megabytes=[int(line.split()[1]) / 1000 for line in lines if "VmHWM" in line],
        )

    rayopt.minimize(oracle, solver, steps=1, shards=2, callback=peak)


_TABLE = """
import numpy as np
rng = np.random.default_rng(0)
features = rng.normal(size=({rows}, 100))
weights = 2 * rng.normal(size=100) * (rng.random(100) < 0.3)
np.savez("table.npz", x=features, y=features @ weights + rng.logistic(size={rows}) > 0)
"""


def tables():
    from sklearn.datasets import load_breast_cancer

    def fit(name, *flags):
        done = common.process([*RAYOPT, "fit", *flags, "--shards", "0", "--out", name], cwd=folder)
        result = rayopt.load_result(Path(folder, name))
        common.record(
            f"fit {name}",
            seconds=done.seconds,
            megabytes=done.megabytes,
            objective=result.objective,
            status=result.status,
        )

    with tempfile.TemporaryDirectory() as folder:
        load_breast_cancer(as_frame=True).frame.to_csv(f"{folder}/cancer.csv", index=False)
        fit("cancer", "cancer.csv", "--target", "target", "--robust", "chi2:1", "--l1", "0.01")
        for rows in (100_000, 1_000_000):
            common.process([sys.executable, "-c", _TABLE.format(rows=rows)], cwd=folder)
            fit(f"{rows}-rows", "table.npz", "--target", "y", "--l1", "0.001")


_CSV = """
import numpy as np, pandas as pd
rng = np.random.default_rng(0)
table = pd.DataFrame(rng.normal(size=(1_000_000, 20))).add_prefix("x")
table["y"] = (table @ rng.normal(size=20) + rng.logistic(size=len(table)) > 0).astype(int)
table.to_csv("table.csv", index=False)
"""
_PLAIN = """
import pandas as pd
from sklearn.linear_model import LogisticRegression
table = pd.read_csv("table.csv")
LogisticRegression().fit(table.drop(columns="y"), table["y"])
"""


def long_csv():
    with tempfile.TemporaryDirectory() as folder:
        common.process([sys.executable, "-c", _CSV], cwd=folder)
        commands = [*RAYOPT, "fit", "table.csv", "--target", "y"], [sys.executable, "-c", _PLAIN]
        turns = [[common.process(command, cwd=folder) for command in commands] for _ in range(3)]
    for name, runs in zip(["rayopt", "scikit-learn"], zip(*turns, strict=True), strict=True):
        figures = {key: [getattr(run, key) for run in runs] for key in ("seconds", "megabytes")}
        common.record(f"long CSV {name}", **figures)


if __name__ == "__main__":
    cases = (kernel, weights, start_up, growth, shard_memory, tables, long_csv)
    common.choose({case.__name__.replace("_", "-"): case for case in cases})
