"""What each part of `rayopt train`'s recipe gains or costs, as Markdown tables.

    python benchmarks/ablations.py [search | median | parts | humanoid | settling]

Runs go side by side, one to a core. Finished ones are kept in benchmarks/results/.
"""

import contextlib
import dataclasses
import math
import statistics
import warnings
from functools import partial
from unittest import mock

import common
import numpy as np
import scores
from support import hard_envs

import rayopt
from rayopt.rl.actor_critic.config import ActorCriticConfig
from rayopt.rl.actor_critic.solver import ActorCritic

#: `parts` decides what stays in the recipe, so it has seeds of its own.
TUNING_SEEDS = (51, 52, 53, 54, 55)
#: The mean training return to reach, and the most env steps. A run that fails counts as so many.
TARGETS = {
    "Pendulum-v1": (-250, 300_000),
    "CartPole-v1": (450, 300_000),
    "Acrobot-v1": (-110, 300_000),
    "LunarLander-v3": (150, 400_000),
    "Swimmer-v5": (250, 400_000),
    "Hopper-v5": (1500, 400_000),
    "HalfCheetah-v5": (2500, 600_000),
}
NO_BOUNDS = {"rayopt.rl.outliers.reward_bounds": lambda *_: np.array([[-np.inf, np.inf]] * 2)}
#: A change sets fields of the config, or replaces what a dotted name stands for.
AGGREGATES = {
    "default": {},
    "mean": {"pull": math.inf},
    "plain median": {"pull": 0.0},
    "median, no bounds on rewards": NO_BOUNDS,
}
AGGREGATE_ENVS = {
    "Pendulum-v1": 80_000,
    "LunarLander-v3": 300_000,
    "pendulum_with_outliers": 200_000,
    "pendulum_with_heavy_noise": 400_000,
    "Jackpot": 100_000,
}
HUMANOID = "Humanoid-v5", 700_000, None
#: What to leave out, and where it should matter: the env, its steps and any batch.
PARTS = {
    "the short discount": ({"discounts": (0.997,)}, "Thermostat", 300_000, None),
    "the long discount": ({"discounts": (0.94,)}, "Swimmer-v5", 160_000, None),
    "the wait before a descent": ({"patience": 0}, "Swimmer-v5", 160_000, None),
    "widening": ({"widening": 0}, "Swimmer-v5", 160_000, None),
    "restarts": ({"restarts": 0}, "MountainCarContinuous-v0", 1_200_000, None),
    "the deviation's pace": ({"pace": 1e3}, "MountainCarContinuous-v0", 300_000, None),
    "that pace's growth": ({"exploring": math.inf}, "Reacher-v5", 300_000, None),
    "the barrier, discrete": ({"barrier": 0}, "DiscreteReversal", 200_000, None),
    "the barrier, in a Box": ({"barrier": 0}, "Reversal", 400_000, None),
    "epochs": ({"epochs_from": math.inf}, "Hopper-v5", 600_000, 32_000),
    "the mean of the critics": ({"critic_averaging": 1}, *HUMANOID),
    "its smaller step on wide inputs": (
        {"rayopt.rl.actor_critic.regression._NORM": 1e9},
        *HUMANOID,
    ),
    "the shorter λ where staying alive pays": ({"survival_reach": 1}, *HUMANOID),
    "the KL bound of a long action": ({"actions": 1000}, *HUMANOID),
}
#: These parts damp the noise late in a run, which no one env is special for.
SETTLING = {
    "default": {},
    "no averaging": {"averaging": 1},
    "a KL bound that does not shrink": {"halved": math.inf},
}
SETTLING_ENVS = {
    "Pendulum-v1": 80_000,
    "Thermostat": 300_000,
    "LunarLander-v3": 300_000,
    "Reacher-v5": 300_000,
    "Hopper-v5": 500_000,
    "HalfCheetah-v5": 500_000,
    "Walker2d-v5": 1_000_000,
}


@contextlib.contextmanager
def changed(changes):
    fields = {name: value for name, value in changes.items() if "." not in name}
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        config = dataclasses.replace(ActorCriticConfig(), **fields)
        stack.enter_context(mock.patch.object(ActorCritic, "_config", config))
        for name in changes.keys() - fields.keys():
            stack.enter_context(mock.patch(name, changes[name]))
        yield


def score(changes, env, steps, batch, seed):
    """`changes` names an entry of the tables above."""
    changes = PARTS[changes][0] if changes in PARTS else (AGGREGATES | SETTLING)[changes]
    with changed(changes):
        made = getattr(hard_envs, env, env)
        policy = rayopt.train(made, max_work=steps, batch_steps=batch, seed=seed, shards=0).policy
    return hard_envs.true_score(env, policy)


def work_to_target(env, eta, seed):
    target, most = TARGETS[env]
    found = []

    def callback(step):
        recent = step.history["work"] > step.cost.work - 8000
        if step.history["return"][recent].mean() >= target or step.cost.work >= most:
            found.append(min(step.cost.work, most))
            raise KeyboardInterrupt  # no closing score is needed

    with changed({}):
        batch = eta and 32 * eta
        options = {"envs": 32, "batch_steps": batch, "callback": callback}
        rayopt.train(env, steps=10_000, seed=seed, shards=0, **options)
    return found[0]


def over_seeds(function, cases, seeds=scores.SEEDS):
    found = scores.in_processes(function, cases, seeds)
    return {case: [{"score": one} for one in found[case]] for case in found}


def search():
    etas = [*ActorCriticConfig.levels, None]
    runs = over_seeds(work_to_target, [(env, eta) for env in TARGETS for eta in etas])
    work = {env: [scores.median(runs[env, eta]) for eta in etas] for env in TARGETS}
    rows = [
        (env, scores.shown(TARGETS[env][0]), *map(scores.thousands, work[env])) for env in TARGETS
    ]
    ratios = [[one / min(row[:-1]) for one in row] for row in work.values()]
    means = [f"{statistics.geometric_mean(column):.2f}" for column in zip(*ratios, strict=True)]
    head = ("env", "to", *(f"η = {eta}" for eta in etas[:-1]), "the search")
    scores.table(head, *rows, ("over the env's best, geometric mean", "", *means))


def on_each_env(variants, envs, seeds):
    cases = {env: [(name, env, steps, None) for name in variants] for env, steps in envs.items()}
    runs = over_seeds(score, [case for row in cases.values() for case in row], seeds)
    rows = [
        (env, scores.thousands(envs[env]), *(scores.spread(runs[case]) for case in row))
        for env, row in cases.items()
    ]
    scores.table(("env", "steps", *variants), *rows)


def parts(humanoid=False):
    """Humanoid's runs take the longest, so they are a case of their own and have fewer seeds."""
    cases = {
        name: [("default", *rest), (name, *rest)]
        for name, (_, *rest) in PARTS.items()
        if (tuple(rest) == HUMANOID) == humanoid
    }
    seeds = TUNING_SEEDS[:3] if humanoid else TUNING_SEEDS
    runs = over_seeds(score, [case for pair in cases.values() for case in pair], seeds)
    rows = [
        (name, pair[0][1], scores.thousands(pair[0][2]), *(scores.spread(runs[c]) for c in pair))
        for name, pair in cases.items()
    ]
    scores.table(("part", "env", "steps", "with it", "without"), *rows)


if __name__ == "__main__":
    common.choose(
        {
            "search": search,
            "median": partial(on_each_env, AGGREGATES, AGGREGATE_ENVS, scores.SEEDS),
            "parts": parts,
            "humanoid": partial(parts, humanoid=True),
            "settling": partial(on_each_env, SETTLING, SETTLING_ENVS, TUNING_SEEDS),
        }
    )
