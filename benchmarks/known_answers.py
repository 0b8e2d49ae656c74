"""How near `rayopt train` comes to the best policy where that is known, as a Markdown table.

    python benchmarks/known_answers.py

A score is 1 for the best policy and 0 for an idle or random one. The seeds played no part in
tuning. Runs go side by side, one to a core. Finished ones are kept in benchmarks/results/.
"""

import warnings
from functools import partial

import common  # noqa: F401  (it puts the tests' problems in reach)
import scores
from support.known_answers import PROBLEMS

import rayopt

SEEDS = range(200, 205)
GOOD = 0.9


def known_answer(name, seed):
    """The scores of the policy that is returned, and of the last iterate."""
    kind, arguments = PROBLEMS[name]
    with warnings.catch_warnings(action="ignore"):
        env = partial(kind, **arguments)
        result = rayopt.train(env, max_work=kind.budget, seed=seed, shards=0)
    return [float(env().score(policy)) for policy in (result.policy, result.last_policy)]


if __name__ == "__main__":
    found = scores.in_processes(known_answer, [(name,) for name in PROBLEMS], SEEDS)
    rows = [
        (
            name,
            scores.thousands(PROBLEMS[name][0].budget),
            scores.spread([{"score": round(returned, 2)} for returned, _ in runs]),
            *(str(sum(run[i] >= GOOD for run in runs)) for i in (0, 1)),
        )
        for (name,), runs in found.items()
    ]
    scores.table(("problem", "steps", "score", f"seeds at {GOOD}", "last iterates"), *rows)
