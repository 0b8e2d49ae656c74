"""Oracles and checks that several test modules use."""

import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import psutil

import rayopt

ROOT = Path(__file__).resolve().parents[2]
CURVATURES = np.array([1.0, 0.6, 0.3])
GRID = rayopt.Grid(1, 64, growth=2)


def noisy_gradient(x, eta, size, rng):
    """Of a quadratic, with the bias 1/η and noise that depends on x and on η."""
    noise = rng.normal(size=(2, size, 3)).mean(axis=1)
    return (
        CURVATURES * x
        + np.array([0.6, 0.0, 0.8]) / eta
        + 0.3 * noise[0] * np.cos(x)
        + noise[1] / (4 + eta)
    )


def quadratic(gradient=noisy_gradient):
    return rayopt.FunctionOracle(
        gradient, [3.0, -2.0, 1.0], objective=lambda x: CURVATURES @ x**2 / 2
    )


def every_solver():
    """Each method on `quadratic`, with the options that keep the most state."""
    common = {"step_size": 0.3, "batch_size": 13}
    l1 = {"regularizer": rayopt.L1(0.01)}
    return {
        "BSGD": rayopt.BSGD(eta=8, update=rayopt.Adam(), **common),
        "ABSG": rayopt.ABSG(
            eta=GRID, step_size=rayopt.AutoStep(0.1), batch_size=rayopt.GrowingBatch(13, 40)
        ),
        "ABVSG": rayopt.ABVSG(eta=GRID, beta=0.4, tau=0.01, **common),
        "ProxABSG": rayopt.ProxABSG(eta=GRID, **l1, **common),
        "ProxABVSG": rayopt.ProxABVSG(eta=GRID, beta=0.4, bias=lambda eta: 1 / eta, **l1, **common),
        "MProxBVSG": rayopt.MProxBVSG(eta=[2, 8, 32, 64], stage_steps=40, beta=0.4, **l1, **common),
        "MLMC": rayopt.MLMC(eta=GRID, **l1, **common),
        "Auto": rayopt.Auto(eta=GRID, **l1),
    }


def assert_same(result, expected):
    """The same bits: iterates, cost, and every column but the clock."""
    assert result.x.tobytes() == expected.x.tobytes()
    assert result.x_random.tobytes() == expected.x_random.tobytes()
    assert result.cost == expected.cost
    assert sum(result.cost.by_shard.values()) == result.cost.work
    assert set(result.history) == set(expected.history)
    for name in set(expected.history) - {"seconds"}:
        np.testing.assert_array_equal(result.history[name], expected.history[name], err_msg=name)


def script(folder, source, name="program.py"):
    """The command that runs `source`, with the tests' modules in reach."""
    path = folder / name
    path.write_text(
        f"import sys; sys.path.append({str(ROOT / 'tests')!r})\n{textwrap.dedent(source)}"
    )
    return [sys.executable, str(path)]


def run(command, folder, env=None, **options):
    done = subprocess.run(
        command, cwd=folder, env=os.environ | (env or {}), capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def problem(name):
    if name in every_solver():
        return quadratic(), every_solver()[name]
    rng = np.random.default_rng(0)
    features = rng.normal(size=(60, 3))
    labels = features[:, 0] > 0.2 * rng.logistic(size=60)
    oracle = rayopt.RobustRisk(features, labels, rayopt.ChiSquare(1))
    if name == "LBFGS":
        return oracle, rayopt.LBFGS(eta=[8, 20, 60], regularizer=rayopt.L1(0.01))
    return oracle, getattr(rayopt, name)(step_size=0.05, eta=10, dual_step_size=1e-3)
