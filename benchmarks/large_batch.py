"""What 1,024 envs buy, with no other setting changed, as a Markdown table.

    python benchmarks/large_batch.py [steps | envpool]

A run has reached a score when its iterate has that mean on 4 fresh episodes, and then on 12 more.
It is scored whenever its work has grown by 4%, and by 8,192 steps. One that fails counts as its
limit. Runs go side by side, one to a core. Finished ones are kept in benchmarks/results/.
"""

import statistics
import warnings
from functools import partial

import common
import scores

import rayopt
from rayopt.rl.envs.pool import EnvPool
from rayopt.rl.envs.source import EnvSource
from rayopt.rl.evaluation import evaluate

LARGE = 1024
#: The score, and the most env steps.
TARGETS = {
    "HalfCheetah-v5": (3000, 2_000_000),
    "Hopper-v5": (2500, 2_000_000),
}


def to_score(env, envs, pooled, seed):
    """The cost of training until the score. The seconds leave out this function's own scoring."""
    (target, most), found, scored = TARGETS[env], {}, [0]

    def callback(step):
        cost = step.cost
        if cost.work < max(1.04 * scored[-1], scored[-1] + 8192):
            return
        scored.append(cost.work)
        policy = step.sampler.oracle.policy(step.x)
        means = (evaluate(real, policy, count, 100 * step.index + count).mean for count in (4, 12))
        if (reached := all(mean >= target for mean in means)) or cost.work >= most:
            found.update(work=cost.work, eta=cost.eta, updates=step.index + 1, reached=reached)
            found.update(seconds=step.row["seconds"])
            raise KeyboardInterrupt  # no closing score is needed

    made, real = env, EnvPool(EnvSource(env))
    if pooled:
        import envpool

        made = partial(envpool.make_gymnasium, env, num_envs=32)
    with warnings.catch_warnings(action="ignore"):
        rayopt.train(made, steps=10**6, envs=envs, seed=seed, shards=0, callback=callback)
    return found


def steps():
    cases, rows = [(env, envs, False) for env in TARGETS for envs in (32, LARGE)], []
    found = scores.in_processes(to_score, cases)
    for env in TARGETS:
        usual, large = found[env, 32, False], found[env, LARGE, False]
        for envs, own in [(32, usual), (LARGE, large)]:
            ratios = (
                scores.median(own, key) / scores.median(usual, key) for key in ("eta", "work")
            )
            figures = (scores.spread(own, key) for key in ("updates", "eta", "work"))
            rows.append((env, f"{envs:,}", *figures, *(f"{ratio:.3g}" for ratio in ratios)))
    scores.table(("env", "envs", "updates", "Ση", "work", "Ση, ratio", "work, ratio"), *rows)


def envpool():
    """These are timed, so each has the machine to itself."""
    rows = []
    for env in TARGETS:
        for pooled in (False, True):
            own = [scores.kept_call(to_score, env, 32, pooled, seed) for seed in scores.SEEDS]
            rate = statistics.median(run["work"] / run["seconds"] for run in own)
            figures = scores.spread(own, "work"), scores.spread(own, "seconds"), scores.shown(rate)
            rows.append((env, "EnvPool" if pooled else "Gymnasium", *figures))
    scores.table(("env", "through", "work", "seconds", "steps a second"), *rows)


if __name__ == "__main__":
    common.choose({"steps": steps, "envpool": envpool})
