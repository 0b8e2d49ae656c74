"""Policies that remember and policies that see, as Markdown tables.

    python benchmarks/perception.py [peers | unseen | overhead | breakout | pong]

These seeds and the unseen envs were not run until the settings were frozen. `peers` needs
`peers.py install`, and the others the extra `benchmarks`.
"""

import os
import statistics
import sys
import tempfile

import common
import peers
import scores
from scores import kept, shown, spread, table, thousands

ROOT = common.HERE.parent
#: The second are for what has memory, whose tuning the first took part in.
FIRST_SEEDS, SEEDS = (101, 102, 103), (107, 108, 109)
PARTIAL, IMAGES = "support.partial_envs:", "support.image_envs:"
os.environ["PYTHONPATH"] = os.pathsep.join(map(str, [ROOT, ROOT / "tests"]))
#: The most env steps, the score to reach, and the peer's settings: those of its program that were
#: fastest on seed 1. On Pendulum and Catch none got there in 80 s.
GOALS = {
    PARTIAL + "cartpole_without_velocities": (200_000, 475, "lstm-wide"),
    PARTIAL + "pendulum_without_speed": (300_000, -250, "lstm-pendulum"),
    PARTIAL + "Cue": (300_000, 0.9, "lstm-wide"),
    "popgym:popgym-RepeatPreviousEasy-v0": (1_000_000, 0.9, "lstm-wide-brief"),
    IMAGES + "Catch": (300_000, 0.9, "cnn-wide"),
}
#: The peer is stopped after so many seconds of training.
PATIENCE = 60
#: Env steps, and the flags of a run that has what the env needs, and of one that lacks it.
REMEMBERING, SEEING = (["--memory"], []), ([], ["--no-convolution"])
UNSEEN = {
    PARTIAL + "lander_without_velocities": (300_000, *REMEMBERING),
    PARTIAL + "delayed_pendulum": (150_000, *REMEMBERING),
    PARTIAL + "Maze": (150_000, *REMEMBERING),
    "popgym:popgym-VelocityOnlyCartpoleEasy-v0": (100_000, *REMEMBERING),
    "popgym:popgym-NoisyPositionOnlyCartPoleEasy-v0": (150_000, *REMEMBERING),
    "popgym:popgym-CountRecallEasy-v0": (200_000, *REMEMBERING),
    "popgym:popgym-RepeatPreviousMedium-v0": (150_000, *REMEMBERING),
    IMAGES + "drifting_catch": (150_000, *REMEMBERING),
    "MinAtar/SpaceInvaders-v1": (200_000, *SEEING),
    "minigrid:MiniGrid-DoorKey-5x5-v0": (60_000, *SEEING),
}
OBSERVED = (
    "Pendulum-v1", "CartPole-v1", "Acrobot-v1", "FrozenLake-v1", "CliffWalking-v1", "Taxi-v4",
    "LunarLanderContinuous-v3", "Reacher-v5", "Swimmer-v5",
)  # fmt: skip


def short(env):
    return env.rpartition(":")[2].removeprefix("popgym-")


def in_thousands(runs, key="work"):
    return spread([{"score": run[key] / 1000} for run in runs]) + " k"


def over_seeds(cases):
    return scores.over_seeds(cases, SEEDS)


def against_peers():
    """Each run has the machine to itself. The peer's time leaves out its scoring, and ours not."""

    def ppo(env, goal, seed, settings):
        arguments = env, goal, seed, settings, PATIENCE
        found = kept(f"ppo {env} {seed}", lambda: peers.run("sb3", "perceiving_ppo.py", *arguments))
        return found | {"seconds": found["process_seconds"] - found["scoring_seconds"]}

    rows = []
    for env, (steps, goal, settings) in GOALS.items():
        flags = ["--max-work", steps, "--target-return", goal, *["--memory"] * ("lstm" in settings)]
        turns = [
            (scores.train(env, seed, *flags, shards="auto"), ppo(env, goal, seed, settings))
            for seed in SEEDS
        ]
        ours, theirs = zip(*turns, strict=True)
        ratio = scores.median(theirs, "seconds") / scores.median(ours, "seconds")
        own = shown(goal), spread(ours), in_thousands(ours), spread(ours, "seconds")
        reached = f"{sum(run['reached'] for run in theirs)} of {len(theirs)}"
        peer = reached, in_thousands(theirs, "steps"), spread(theirs, "seconds")
        rows.append((short(env), *own, *peer, f"{ratio:.1f}"))
    names = "reached", "steps", "seconds", "times sooner"
    table(("env", "goal", "score", "steps", "seconds", *names), *rows)


def unseen():
    runs = over_seeds(
        {
            (env, has): (env, "--max-work", steps, *flags[has])
            for env, (steps, *flags) in UNSEEN.items()
            for has in (0, 1)
        }
    )
    rows = [
        (short(env), thousands(steps), spread(runs[env, 0]), spread(runs[env, 1]))
        for env, (steps, *_) in UNSEEN.items()
    ]
    table(("env", "steps", "with it", "without"), *rows)


def overhead():
    """The work until the goal is confirmed, within twice the usual budget.

    It varies threefold between seeds, so there are more of those.
    """
    flags = {
        env: ["--max-work", 2 * scores.GOALS[env][0], "--target-return", scores.GOALS[env][1]]
        for env in OBSERVED
    }
    runs = scores.over_seeds(
        {(env, on): (env, *flags[env], *["--memory"] * on) for env in OBSERVED for on in (0, 1)},
        range(SEEDS[0], SEEDS[0] + 9),
    )
    work = {name: scores.median(own, "work") for name, own in runs.items()}
    ratios = {env: work[env, 1] / work[env, 0] for env in OBSERVED}
    rows = [
        (env, in_thousands(runs[env, 0]), in_thousands(runs[env, 1]), f"{ratio:.2f}")
        for env, ratio in ratios.items()
    ]
    mean = f"{statistics.geometric_mean(ratios.values()):.2f}"
    table(("env", "without", "with", "ratio"), *rows, ("geometric mean", "", "", mean))


def breakout():
    env = "MinAtar/Breakout-v1"
    runs = scores.over_seeds(
        {env: (env, "--max-work", 3_000_000, "--target-return", 25)}, FIRST_SEEDS
    )[env]
    table(
        ("score", "steps", "seconds"), (spread(runs), in_thousands(runs), spread(runs, "seconds"))
    )


def pong():
    """In one process, so that its peak is that of the whole run."""
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--max-work", "100000", "--shards", "0", "--out", folder]
        done = common.process(
            [sys.executable, "-m", "rayopt", "train", "ale_py:ALE/Pong-v5", *flags]
        )
    common.record("pong", seconds=done.seconds, MB=done.megabytes)


if __name__ == "__main__":
    others = {case.__name__: case for case in (unseen, overhead, breakout, pong)}
    common.choose({"peers": against_peers} | others)
