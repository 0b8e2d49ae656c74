"""`rayopt train ENV` with default flags on five seeds: the score, and the whole process's time."""

import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import common

#: The score to reach on 100 fresh episodes, the seconds allowed, and any flags.
GOALS = {
    "Pendulum-v1": (-200, 30, ["--shards", "2"]),
    "CartPole-v1": (475, 60, []),
    "Acrobot-v1": (-100, 60, []),
    "InvertedPendulum-v5": (950, 60, []),
    "LunarLander-v3": (200, 60, []),
    "HalfCheetah-v5": (3000, 180, []),
    "Hopper-v5": (2000, 600, []),
}


def measure(env):
    (goal, limit, flags), scores, seconds, work = GOALS[env], [], [], []
    for seed in range(5):
        with tempfile.TemporaryDirectory() as folder:
            command = [
                sys.executable,
                "-m",
                "rayopt",
                "train",
                env,
                "--seed",
                str(seed),
                "--out",
                "run",
            ]
            seconds.append(common.process([*command, *flags], cwd=folder).seconds)
            summary = json.loads(Path(folder, "run", "summary.json").read_text())
        scores.append(summary["evaluation"]["mean"])
        work.append(summary["cost"]["work"])
    passed = sum(
        score >= goal and time <= limit for score, time in zip(scores, seconds, strict=True)
    )
    common.record(f"score {env}", score=scores, seconds=seconds, work=work, passed=f"{passed} of 5")


if __name__ == "__main__":
    common.choose({env: partial(measure, env) for env in GOALS})
