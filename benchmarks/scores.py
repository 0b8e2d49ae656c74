"""What `rayopt train` scores with nothing set but when to stop, as Markdown tables.

    python benchmarks/scores.py [goals | hard | quick | unseen]

These seeds and the unseen envs were not run until the settings were frozen.
Runs go side by side, one to a core, since shards do not change their bits.
Finished runs are kept in benchmarks/results/; delete those to measure again.
"""

import json
import multiprocessing
import os
import re
import statistics
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import common
import peers

SEEDS = (241, 242, 243)
#: Where those have since taken part in tuning.
OWN_SEEDS = {"Humanoid-v5": (251, 252, 253)}
#: The most env steps, and the score to reach.
GOALS = {
    "Pendulum-v1": (80_000, -200),
    "CartPole-v1": (100_000, 475),
    "Acrobot-v1": (200_000, -100),
    "FrozenLake-v1": (300_000, 0.68),
    "CliffWalking-v1": (300_000, -17),
    "Taxi-v4": (500_000, 0),
    "LunarLander-v3": (300_000, 200),
    "LunarLanderContinuous-v3": (500_000, 200),
    "Reacher-v5": (300_000, -5),
    "Swimmer-v5": (500_000, 250),
    "Hopper-v5": (500_000, 2500),
    "HalfCheetah-v5": (500_000, 3000),
    "Walker2d-v5": (1_000_000, 3800),
    "BipedalWalker-v3": (1_000_000, 240),
}
HARD = {"Ant-v5": (2_000_000, 4500), "Humanoid-v5": (2_300_000, 6000)}
#: These run with no budget, and should stop by themselves within a minute.
QUICK = {"MountainCarContinuous-v0": 90, "InvertedPendulum-v5": 950}
#: Env steps, and any wrapper. MiniGrid's observations hold a sentence, which neither side reads.
UNSEEN = {
    "Pusher-v5": (300_000, None),
    "HumanoidStandup-v5": (300_000, None),
    "InvertedDoublePendulum-v5": (200_000, None),
    "highway_env:highway-fast-v0": (10_000, None),
    "minigrid:MiniGrid-DoorKey-5x5-v0": (200_000, "minigrid.wrappers:ImgObsWrapper"),
}


def kept(name, measure):
    path = common.HERE / "results" / "scores" / f"{re.sub('[:/]', '_', name)}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(measure()))
    return json.loads(path.read_text())


def kept_call(function, *arguments):
    return kept(" ".join(map(str, [function.__name__, *arguments])), lambda: function(*arguments))


def in_processes(function, cases, seeds=SEEDS):
    """By case, what the function gives for each seed."""
    cores, spawn = len(os.sched_getaffinity(0)), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(cores, spawn) as pool:
        started = {
            case: [pool.submit(kept_call, function, *case, seed) for seed in seeds]
            for case in dict.fromkeys(cases)
        }
    return {case: [job.result() for job in jobs] for case, jobs in started.items()}


def train(env, seed, *flags, shards=0):
    flags = [*map(str, flags), "--seed", str(seed)]

    def measure():
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "rayopt", "train", env, *flags, "--out", "run"]
            done = common.process([*command, "--shards", str(shards)], cwd=folder)
            summary = json.loads(Path(folder, "run", "summary.json").read_text())
        return {"score": summary["evaluation"]["mean"], "seconds": done.seconds, **summary["cost"]}

    return kept(" ".join([env, *flags]), measure)


def side_by_side(jobs):
    """From names to calls, to the results of those calls. The last start first."""
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        started = {name: pool.submit(*jobs[name]) for name in reversed(jobs)}
    return {name: job.result() for name, job in started.items()}


def over_seeds(cases, seeds=SEEDS):
    """From names to an env and its flags, to a run for each seed."""
    runs = side_by_side(
        {
            (name, seed): (train, env, seed, *flags)
            for name, (env, *flags) in cases.items()
            for seed in OWN_SEEDS.get(env, seeds)
        }
    )
    return {name: [run for (own, _), run in runs.items() if own == name] for name in cases}


def median(runs, key="score"):
    return statistics.median(run[key] for run in runs)


def shown(value):
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def spread(runs, key="score"):
    values = sorted(run[key] for run in runs)
    return f"{shown(median(runs, key))} [{shown(values[0])}, {shown(values[-1])}]"


def table(*rows):
    print(
        "",
        *(f"| {' | '.join(row)} |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:])),
        sep="\n",
    )


def against(goal, runs):
    return shown(goal), spread(runs) if median(runs) >= goal else f"**{spread(runs)}**"


def thousands(steps):
    return f"{steps / 1000:,.0f} k"


def to_goal(cases):
    """Each run stops once fresh episodes confirm its goal, or else when its steps are spent."""
    flags = {env: (env, "--max-work", n, "--target-return", to) for env, (n, to) in cases.items()}
    runs = over_seeds(flags)
    rows = [
        (
            env,
            thousands(steps),
            *against(goal, runs[env]),
            spread([{"score": run["work"] / 1000} for run in runs[env]]) + " k",
            thousands(median(runs[env], "evaluation")),
        )
        for env, (steps, goal) in cases.items()
    ]
    table(("env", "budget", "goal", "score", "steps taken", "further steps for scoring"), *rows)


def quick():
    """These are timed, so each has the machine to itself."""
    rows = []
    for env, goal in QUICK.items():
        runs = [train(env, seed, shards="auto") for seed in SEEDS]
        rows.append(
            (env, thousands(median(runs, "work")), *against(goal, runs), spread(runs, "seconds"))
        )
    table(("env", "steps", "goal", "score", "seconds, whole process"), *rows)


def unseen():
    def ppo(env, steps, wrapper):
        arguments = [env, steps, SEEDS[0], *filter(None, [wrapper])]
        return kept(f"ppo {env}", lambda: peers.run("sb3", "default_ppo.py", *arguments))

    theirs = side_by_side({env: (ppo, env, *UNSEEN[env]) for env in reversed(UNSEEN)})
    ours = over_seeds(
        {
            env: (env, "--max-work", steps, *(["--wrapper", wrapper] if wrapper else []))
            for env, (steps, wrapper) in reversed(UNSEEN.items())
        },
    )
    rows = [
        (env.rpartition(":")[2], thousands(steps), spread(ours[env]), shown(theirs[env]["score"]))
        for env, (steps, _) in UNSEEN.items()
    ]
    table(("env", "steps", "rayopt", "PPO"), *rows)


if __name__ == "__main__":
    goals, hard = partial(to_goal, GOALS), partial(to_goal, HARD)
    common.choose({"goals": goals, "hard": hard, "quick": quick, "unseen": unseen})
