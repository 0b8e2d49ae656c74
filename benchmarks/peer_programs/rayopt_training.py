"""rayopt with the settings of `rayopt train`, timed and scored as sb3_ppo.py is."""

import sys
import time

import measuring

import rayopt
from rayopt.tasks import options, problems, solvers

ENV, SCORE, SEED, SHARDS = sys.argv[1], float(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4])
defaults = problems.preset(ENV)
policy = options.with_defaults(options.PolicyOptions(), defaults)
problems.policy_oracle(ENV, policy, SEED)  # imports are not training, but measuring the scaling is
start = time.perf_counter()
oracle = problems.policy_oracle(ENV, policy, SEED)
setup, due = time.perf_counter() - start, [0]
solver = solvers.build_solver(
    problems.policy_solver_options(options.SolverOptions(), oracle, defaults)
)


def callback(step):
    def play(episodes):
        return oracle.evaluate(
            step.x, episodes=episodes, seed=100 * step.index + episodes, sampler=step.sampler
        ).returns

    if step.cost.work >= due[0]:
        due[0] = 1.05 * step.cost.work
        return bool(measuring.reached(SCORE, play))
    return False


result = rayopt.minimize(
    oracle, solver, steps=defaults["steps"], seed=SEED, shards=SHARDS, callback=callback
)
# The first step also starts Ray and loads the kernel, so it counts at the pace of the second.
clock, work = result.history["seconds"], result.history["work"]
seconds = setup + clock[-1] - clock[0] + work[0] * (clock[1] - clock[0]) / (work[1] - work[0])
measuring.report(
    "rayopt",
    seconds=seconds,
    steps=result.cost.work + result.cost.setup,
    reached=int(result.status == "callback"),
)
