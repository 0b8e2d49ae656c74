"""Half an hour of `train` on 2 shards, with every kind of fault at once and shards killed.

    python benchmarks/unsteady.py [MINUTES]

Each copy of the env holds a numbered lock, runs two processes, leaks, and reports numbers.
"""

import contextlib
import os
import random
import sys
import tempfile
import threading
import time
import warnings

import common
import numpy as np
import psutil
from support.unsteady import Outside, clean_score, survivors

import rayopt

FAULTS = "nan infinite far wild raises exits hangs reset_raises reset_hangs reset_nan"
#: The mean steps between two faults of a kind, and between exits of a shard. Seconds between kills.
EVERY, EXITS, KILLS = 4000, 20_000, 60


class Everything(Outside):
    def __init__(self, index, folder, driver):
        super().__init__(index, folder, FAULTS, every=EVERY, pause=5e-4)
        self.driver, self.leak = driver, []

    def step(self, action):
        self.leak.append(bytearray(1000))
        steps = vars(os)["_steps"] = vars(os).get("_steps", 0) + 1  # of this process
        if steps > EXITS and os.getpid() != self.driver:
            os._exit(1)
        *answer, _ = super().step(action)
        return *answer, {"distance": abs(self.place), "costs": {"fuel": float(action[0]) ** 2}}


def shards():
    for process in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if "RayoptShard" in " ".join(process.cmdline()):
                yield process


def harm(over, kills, samples):
    rng, due = random.Random(0), time.monotonic() + KILLS
    while not over.wait(5):
        with contextlib.suppress(psutil.Error):
            found, me = list(shards()), psutil.Process()
            sizes = [[one.memory_info().rss / 1e6 for one in some] for some in ([me], found)]
            everything = [me, *me.children(recursive=True)]
            whole = sum(one.memory_full_info().pss for one in everything) / 1e6
            samples.append([sizes[0][0], max(sizes[1], default=0), whole, len(everything)])
            if found and time.monotonic() > due:
                rng.choice(found).kill()
                kills.append(due := due + KILLS)


def main(minutes):
    over, kills, samples = threading.Event(), [], []
    threading.Thread(target=harm, args=(over, kills, samples), daemon=True).start()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        result = rayopt.train(
            Everything,
            env_kwargs={"folder": folder, "driver": os.getpid()},
            max_seconds=60 * minutes,
            reward_range=(-2, 0),
            shards=2,
            step_timeout=1,
            renew_envs=500,
            out=f"{folder}/run",
        )
        over.set()
        left, indices = survivors(folder), sum("index" in name for name in os.listdir(folder))
    # The first fifth is the start.
    early, *_, late = (np.median(part, axis=0) for part in np.array_split(samples, 5)[1:])
    names = ("driver_MB", "shard_MB", "all_processes_MB", "processes")
    common.record(
        "unsteady",
        steps=result.cost.work,
        failed_episodes=int(result.history["failures"][-1]),
        shards_lost=sum(fault["cause"] != "straggler" for fault in result.faults),
        shards_killed=len(kills),
        clean_score=clean_score(result.policy),
        clean_score_of_the_last_policy=clean_score(result.last_policy),
        findings=" ".join(one.code for one in result.findings),
        indices=indices,
        processes_left=len(left),
        **{name: f"{a:.0f} to {b:.0f}" for name, a, b in zip(names, early, late, strict=True)},
    )


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 30)
