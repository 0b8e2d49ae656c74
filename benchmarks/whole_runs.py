"""From the command to a policy: `rayopt train` with its defaults, against tuned PPOs.

    python benchmarks/whole_runs.py [pendulum | lander | hopper | ant | steps | growth]

Each time is that of a whole process. The first four need `peers.py install`.
"""

import itertools
import json
import statistics
import sys
import tempfile
from pathlib import Path

import common
import peers

import rayopt

#: The peers' settings are chosen on the first seed. Times are of the others.
TRIAL, SEEDS = 40, (41, 42, 43, 44, 45)
CHOICES = [(library, kind) for kind in ("wide", "zoo") for library in ("sbx", "stable_baselines3")]
#: The best on MuJoCo. On Hopper one seed may pick SBX, which is slower in the median.
SB3_WIDE = "stable_baselines3", "wide"


def command(env, score, seed, **variables):
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--target-return", str(score), "--seed", str(seed), "--out", "run"]
        train = [sys.executable, "-m", "rayopt", "train", env, *flags]
        done = common.process(train, cwd=folder, env=variables)
        summary = json.loads(Path(folder, "run", "summary.json").read_text())
    return {
        "process_seconds": done.seconds,
        "steps": summary["cost"]["work"],
        "scoring_steps": summary["cost"]["evaluation"],
        "score": summary["evaluation"]["mean"],
    }


def record(name, ours, theirs, **notes):
    figures = {
        f"{side}_{key}": [run[key] for run in runs]
        for side, runs in [("rayopt", ours), ("peer", theirs)]
        for key in runs[0]
        if key != "version"
    }
    ratio = peers.ratio(figures["peer_process_seconds"], figures["rayopt_process_seconds"])
    common.record(name, **figures, **notes, version=theirs[0]["version"], ratio=ratio)


def pendulum():
    """rejax cannot stop at a score, so it is told the fewest steps that were enough."""

    def rejax(seed, settings, cache):
        variables = {"JAX_COMPILATION_CACHE_DIR": cache}
        return peers.run("rejax", "rejax_ppo.py", seed, *settings, variables=variables)

    def enough(settings):
        scores = [rejax(TRIAL - n, settings, warm)["score"] for n in range(3)]
        return statistics.median(scores) >= -200

    with tempfile.TemporaryDirectory() as folder:
        warm, turns = f"{folder}/warm", []
        tried = itertools.product([41_000, 61_000, 82_000, 123_000], [3e-3, 1e-3], [10])
        best = next(filter(enough, tried))
        command("Pendulum-v1", -200, TRIAL, NUMBA_CACHE_DIR=warm)
        for seed in SEEDS:
            for cache in (warm, f"{folder}/{seed}"):
                ours = command("Pendulum-v1", -200, seed, NUMBA_CACHE_DIR=cache)
                turns.append((ours, rejax(seed, best, cache)))
    for name, pairs in [("warm", turns[::2]), ("cold", turns[1::2])]:
        record(f"Pendulum {name}", *zip(*pairs, strict=True), settings=str(best))


def against_ppo(env, score, seconds, choices=CHOICES, seeds=SEEDS):
    """A peer is stopped after so many `seconds`, and then counts as if it had arrived."""

    def ppo(seed, choice, limit=seconds):
        return peers.run("sb3", "tuned_ppo.py", env, score, seed, *choice, limit)

    # Each further choice gets only as long as the best so far took.
    best, least = choices[0], seconds
    for choice in choices if len(choices) > 1 else ():
        found = ppo(TRIAL, choice, least)
        print(*choice, found, flush=True)
        if found["reached"] and found["process_seconds"] < least:
            best, least = choice, found["process_seconds"]
    turns = [(command(env, score, seed), ppo(seed, best)) for seed in seeds]
    record(f"{env} to {score}", *zip(*turns, strict=True), settings=" ".join(best))


def steps():
    """Steps of training a second in a run of 300,000, without the start of Ray and scoring."""
    for env in ("Hopper-v5", "HalfCheetah-v5"):
        bare, ours = [], []
        for seed in SEEDS[:3]:
            run = rayopt.train(env, max_work=300_000, seed=seed, shards=2)
            work, clock = run.history["work"], run.history["seconds"]
            ours.append(float((work[-1] - work[0]) / (clock[-1] - clock[0])))
            bare += peers.run("ours", "bare_steps.py", env)["rates"]
        common.record(f"steps {env}", rayopt=ours, bare=bare, ratio=peers.ratio(ours, bare))


_GROWTH = """
import numpy as np, rayopt
run = rayopt.train("Pendulum-v1", steps=8, shards=0, envs={envs}, batch_steps={envs} * {eta},
                   hidden=({width},) * 2)
print(np.median(np.diff(run.history["seconds"])[3:]), run.cost.work / 8)
"""


def growth():
    """An update of the actor-critic, with ten times the envs, η or parameters."""
    usual = {"envs": 32, "eta": 64, "width": 64}
    changes = {"usual": {}, "envs": {"envs": 320}, "eta": {"eta": 640}}
    for name, change in (changes | {"parameters": {"width": 208}}).items():
        done = common.process([sys.executable, "-c", _GROWTH.format(**usual | change)])
        seconds, size = map(float, done.output.split())
        common.record(f"recipe growth {name}", seconds=seconds, steps=size, MB=done.megabytes)


if __name__ == "__main__":
    common.choose(
        {
            "pendulum": pendulum,
            "lander": lambda: against_ppo("LunarLander-v3", 200, 200),
            "hopper": lambda: against_ppo("Hopper-v5", 2000, 300, [SB3_WIDE], SEEDS[:3]),
            "ant": lambda: against_ppo("Ant-v5", 2000, 600, [SB3_WIDE], SEEDS[:3]),
            "steps": steps,
            "growth": growth,
        }
    )
