"""`rayopt.train` with its defaults, timed and scored as sb3_ppo.py is."""

import sys

import measuring

import rayopt

ENV, SCORE, SEED, SHARDS = sys.argv[1], float(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4])
due, reached = 0, False


def callback(step):
    global due, reached

    def play(episodes):
        fresh = {"episodes": episodes, "seed": 100 * step.index + episodes}
        return step.sampler.oracle.evaluate(step.x, sampler=step.sampler, **fresh).returns

    if step.cost.work >= due:
        due, reached = 1.05 * step.cost.work, bool(measuring.reached(SCORE, play))
    return reached


result = rayopt.train(ENV, max_work=1e6, seed=SEED, shards=SHARDS, callback=callback)
# The first step also starts Ray and loads the kernel, so it counts at the pace of the second.
clock, work = result.history["seconds"], result.history["work"]
seconds = clock[-1] - clock[0] + work[0] * (clock[1] - clock[0]) / (work[1] - work[0])
measuring.report("rayopt", seconds=seconds, steps=result.cost.work, reached=int(reached))
