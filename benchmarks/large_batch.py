"""What 8 times the recipe's envs buy, with no other setting changed.

    python benchmarks/large_batch.py [updates | driver]

`updates` counts them until the training episodes of the last 8,000 steps have a mean return of
2,500. `driver` times an update on two shards, and projects those counts to more cores.
A run that has not got there in two million steps counts as ending then.
"""

import math
import sys
import time
from collections import defaultdict

import common
import numpy as np
import psutil
import scores

import rayopt

ENVS, LARGE, GOAL, SEEDS = ("HalfCheetah-v5", "Hopper-v5"), 256, 2500, scores.SEEDS[:3]
PROGRAM = """
import sys, rayopt
def callback(step):
    recent = step.history["work"] > step.cost.work - 8000
    if step.history["return"][recent].mean() >= {goal} or step.cost.work > 2e6:
        sys.exit(print(step.index + 1, step.cost.work))
rayopt.train({env!r}, steps=10_000, seed={seed}, envs={batch}, shards=0, callback=callback)
"""


def counts():
    """By env and B: the updates and the env steps of each seed."""

    def one(env, batch, seed):
        command = [sys.executable, "-c", PROGRAM.format(env=env, batch=batch, seed=seed, goal=GOAL)]
        name = f"updates {env} {batch} {seed}"
        return scores.kept(name, lambda: [*map(int, common.process(command).output.split()[-2:])])

    cases = [(env, batch) for env in ENVS for batch in (None, LARGE)]
    jobs = {(*case, seed): (one, *case, seed) for case in cases for seed in SEEDS}
    found = scores.side_by_side(jobs)
    return {case: np.array([found[*case, seed] for seed in SEEDS]).T for case in cases}


def updates():
    for (env, batch), (taken, steps) in counts().items():
        common.record(
            f"{env} batch {batch or 'default'}", updates=taken.tolist(), steps=steps.tolist()
        )


def timed(env, batch):
    """For an update: CPU seconds of the driver, its own thread and the shards; and the rounds."""
    marks, rounds, first, count = [], defaultdict(list), 2, 4 if batch else 40

    def callback(step):
        if step.index not in (first, first + count):
            return
        before = time.process_time(), time.thread_time()  # the look at the shards does not count
        family = psutil.Process().children(recursive=True)
        shards = [p for p in family if "RayoptShard" in " ".join(p.cmdline())]
        theirs, after = (
            sum(sum(p.cpu_times()[:2]) for p in shards),
            (time.process_time(), time.thread_time()),
        )
        marks.append((*(after if step.index == first else before), theirs))
        if step.index == first:
            run = step.sampler.run

            def watched(job):
                outputs = run(job)
                rounds[job.method].append((len(job.parts), sum(o.seconds for o in outputs)))
                return outputs

            step.sampler.run = watched
        else:
            raise KeyboardInterrupt  # the closing score is no part of an update

    rayopt.train(env, steps=10_000, envs=batch, shards=2, callback=callback)
    driver, alone, shards = np.subtract(marks[1], marks[0]) / count
    return driver, alone, shards, [(n, s / count) for one in rounds.values() for n, s in one]


def driver():
    for (env, batch), (taken, _) in counts().items():
        own, alone, shards, rounds = timed(env, batch)
        projected = {
            f"projected_seconds_on_{cores}_cores": float(np.median(taken))
            * (own + sum(seconds / parts * math.ceil(parts / cores) for parts, seconds in rounds))
            for cores in (2, 32, 256)
        }
        name = f"{env} batch {batch or 'default'}, timed"
        shares = {"driver_share": alone / (own + shards), "with_rays_threads": own / (own + shards)}
        common.record(name, **shares, **projected)


if __name__ == "__main__":
    common.choose({"updates": updates, "driver": driver})
