"""The same default `train` on 1 to 32 shards, with an env that sleeps 20 ms a step.

    python benchmarks/scaling.py [1 | 4 | 16 | 32]

Sleeping lets two cores stand for many. One shard takes half an hour.
"""

import hashlib
import time
from functools import partial

import common
from support.hard_envs import Steering

import rayopt

PAUSE, WORK, SHARDS = 0.02, 80_000, (1, 4, 16, 32)


def on(shards):
    marks, start = [], time.perf_counter()
    run = rayopt.train(
        Steering,
        env_kwargs={"pause": PAUSE},
        max_work=WORK,
        shards=shards,
        callback=lambda step: marks.append((time.perf_counter(), step.cost.work)),
    )
    whole, cost = time.perf_counter() - start, run.cost
    (first, work_then), (last, work) = marks[0], marks[-1]
    common.record(
        f"sleeping env on {shards} shards",
        whole_call_seconds=whole,
        seconds_to_the_first_update=first - start,
        steps_a_second_after_it=(work - work_then) / (last - first),
        seconds_of_sleep=PAUSE * (cost.work + cost.evaluation + cost.setup),
        work_over_eta_batch=cost.work / cost.eta_batch,
        lost=cost.lost,
        score=run.evaluation.mean,
        bits=hashlib.sha256(run.x.tobytes()).hexdigest()[:12],
    )


if __name__ == "__main__":
    common.choose({str(shards): partial(on, shards) for shards in SHARDS})
