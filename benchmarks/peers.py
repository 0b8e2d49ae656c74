"""rayopt and its peers, in turn, on the same work and the same cores.

    python benchmarks/peers.py install     # once: an environment for each peer, from PyPI
    python benchmarks/peers.py [CASE ...]

Each program under peer_programs/ prints one JSON object as its last line.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import common
import numpy as np

import rayopt

TURNS = 3
TORCH = "torch==2.13.0"
ENVIRONMENTS = {
    "gymnax": ["gymnax"],
    "rejax": ["rejax", "gymnax==0.0.9"],
    "rllib": ["ray[rllib]==2.61.0", TORCH],
    "sb3": [
        "stable-baselines3",
        "sb3-contrib",
        "sbx-rl",
        "gymnasium[box2d,mujoco]==1.4.0",
        "highway-env",
        "minigrid",
        "popgym",
        TORCH,
    ],
    "convex": ["cvxpy", "geom-median", TORCH],
}


def python(name):
    return sys.executable if name == "ours" else common.HERE / ".peers" / name / "bin" / "python"


def install():
    for name, packages in ENVIRONMENTS.items():
        subprocess.run([sys.executable, "-m", "venv", python(name).parents[1]], check=True)
        subprocess.run([python(name), "-m", "pip", "install", "--quiet", *packages], check=True)


def run(environment, program, *arguments, variables=None):
    if not Path(python(environment)).exists():
        raise SystemExit("run `python benchmarks/peers.py install` first")
    with tempfile.TemporaryDirectory() as home:
        # These keep a peer's Ray on loopback, and from asking a cloud's metadata server.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")
        env = {
            "HOME": home,
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_USAGE_STATS_ENABLED": "0",
        } | (variables or {})
        command = [
            python(environment),
            common.HERE / "peer_programs" / program,
            *map(str, arguments),
        ]
        done = common.process(command, env=env, cwd=home)
    return json.loads(done.output.splitlines()[-1]) | {"process_seconds": done.seconds}


def ratio(top, bottom):
    return statistics.median(top) / statistics.median(bottom)


def in_turns(name, key, peer, ours, **others):
    """Short runs by turns, so that all meet the same noise. `key` names the peer's figures."""
    figures = {"peer": [], "rayopt": [], **{other: [] for other in others}}
    for _ in range(TURNS):
        found = peer()
        figures["peer"] += found[key]
        for side, measure in {"rayopt": ours, **others}.items():
            figures[side] += measure()
    faster = ("rayopt", "peer") if key == "rates" else ("peer", "rayopt")
    notes = {label: value for label, value in found.items() if isinstance(value, str)}
    common.record(name, **figures, **notes, ratio=ratio(*(figures[side] for side in faster)))
    return found


def against_gymnax():
    for width, batch in [(10, 131_072), (64, 16_384)]:
        oracle = rayopt.PolicyGradient("Pendulum-v1", hidden=(width, width))
        # Three products a layer, but the first layer has no backward pass to its input.
        flops = 2 * (3 * (width**2 + width) + 2 * 3 * width)
        in_turns(
            f"gymnax {width}",
            "rates",
            partial(run, "gymnax", "gymnax_rollouts.py", width),
            partial(common.rates, oracle, eta=200, batch_size=batch, shards=2),
            limit=lambda flops=flops: [run("ours", "matrix_products.py")["flops"] / flops],
        )


def against_rllib():
    oracle = rayopt.PolicyGradient("Pendulum-v1", hidden=(64, 64), engine="gymnasium")
    in_turns(
        "rllib",
        "rates",
        partial(run, "rllib", "rllib_sampling.py"),
        partial(common.rates, oracle, eta=200, batch_size=512, shards=2),
        bare_steps=lambda: run("ours", "bare_steps.py", "Pendulum-v1")["rates"],
    )


def against_bare_steps():
    for env, batch in [("LunarLander-v3", 512), ("HalfCheetah-v5", 64)]:
        in_turns(
            f"bare {env}",
            "rates",
            partial(run, "ours", "bare_steps.py", env),
            partial(common.rates, rayopt.PolicyGradient(env), eta=1000, batch_size=batch, shards=2),
        )


def against_geom_median():
    points = np.random.default_rng(0).normal(size=(32, 100_000))
    points[:6] += 3
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/points.npy", points)
        peer = in_turns(
            "geom-median",
            "seconds",
            partial(run, "convex", "geom_median_peer.py", path),
            partial(common.timings, partial(rayopt.geometric_median, points), 50),
        )
    total = np.linalg.norm(points - rayopt.geometric_median(points), axis=1).sum()
    common.record("geom-median accuracy", our_excess=total / peer["total"] - 1)


def against_convex_solvers():
    from rayopt.config import options, solvers
    from rayopt.dro import defaults
    from rayopt.dro.solvers.catalog import SOLVERS

    rng = np.random.default_rng(0)
    features = rng.normal(size=(100_000, 100)).astype(np.float32)
    weights = 2 * rng.normal(size=100) * (rng.random(100) < 0.3)
    labels = (features @ weights + rng.logistic(size=len(features)) > 0).astype(int)

    def fit(seed, solver, stop):
        """The steps and the seconds until `stop`, from the arrays on, as `rayopt fit` would run."""

        def callback(step):
            ends.append(time.perf_counter())
            return stop(oracle, step)

        start, ends = time.perf_counter(), []
        oracle = rayopt.RobustRisk(features, labels, rayopt.ChiSquare(1))
        method = defaults.solver_options(options.SolverOptions(solver=solver), oracle)
        rayopt.minimize(oracle, solvers.build_solver(method, SOLVERS), seed=seed, callback=callback)
        return len(ends), ends[-1] - start

    def seconds(seed, solver="lbfgs"):
        # Each side is timed up to its first iterate within 1%. A second run leaves out the scoring.
        steps, _ = fit(seed, solver, lambda oracle, step: oracle.objective(step.x) <= goal)
        return fit(seed, solver, lambda _, step: step.index + 1 == steps)[1]

    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := f"{folder}/data.npz", features=features, labels=labels)
        lbfgs = run("convex", "robust_fit.py", "lbfgs", path)
        goal = 1.01 * lbfgs["optimum"]
        ours = [seconds(seed) for seed in range(15)]
        common.record("robust L-BFGS", rayopt=ours, **lbfgs, ratio=ratio(lbfgs["seconds"], ours))
        common.record("robust ProxAB-SG", rayopt=[seconds(seed, "prox-absg") for seed in range(3)])
        convex = run("convex", "robust_fit.py", "cvxpy", path, goal)
        common.record("robust cvxpy", **convex, ratio=ratio(convex["seconds"], ours))


if __name__ == "__main__":
    if sys.argv[1:] == ["install"]:
        raise SystemExit(install())
    common.choose(
        {
            "gymnax": against_gymnax,
            "rllib": against_rllib,
            "bare": against_bare_steps,
            "geom-median": against_geom_median,
            "robust": against_convex_solvers,
        }
    )
