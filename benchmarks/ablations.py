"""What each rule of the actor-critic gains or costs, as Markdown tables.

    python benchmarks/ablations.py [rules | envs | crowding | search | glitches]

Runs go side by side, one to a core. Finished ones are kept in benchmarks/results/.
"""

import math
import statistics
import warnings
from contextlib import nullcontext
from functools import partial
from unittest import mock

import common
import scores
from support import hard_envs
from support.known_answers import PROBLEMS

import rayopt
from rayopt.rl.collect.config import CollectorConfig
from rayopt.rl.learners.actor_critic.config import ActorCriticConfig
from rayopt.rl.learners.actor_critic.endings import Endings
from rayopt.rl.learners.actor_critic.solver import ActorCritic


def config_with(**fields):
    return partial(mock.patch.object, ActorCritic, "_config", ActorCriticConfig(**fields))


#: These decide what stays, so they have seeds of their own. Most rules save only some seeds.
TUNING_SEEDS = range(51, 61)
#: By rule: how it is left out, and the problems where it should matter.
RULES = {
    "the search for the discount": (
        config_with(misranking=-2),
        ["late prize", "narrow late prize"],
    ),
    "the fading size after rare events": (
        config_with(rare_ratio=math.inf),
        ["rare fine", "rare fatal fine"],
    ),
    "the floor under choices": (config_with(floor_lift=0), ["distant prize", "narrow late prize"]),
    "the bound in each state": (
        config_with(concentration=math.inf),
        ["distant prize", "distant prize in a box"],
    ),
    "the noise's share of a step": (config_with(std_share=math.inf), ["regulator in a wide box"]),
    "the forfeit at a penalty": (
        partial(mock.patch.object, Endings, "after", lambda self, *_: self),
        ["motor", "toll"],
    ),
}
#: The same for rules that are for speed, with envs of `scores.GOALS`.
FOR_SPEED = {
    "damping that grows as the deviation falls": (
        config_with(damping_power=0),
        ["LunarLanderContinuous-v3", "Swimmer-v5", "Reacher-v5"],
    ),
    "a longer reach for few entries": (
        config_with(quiet_reach=1),
        ["LunarLanderContinuous-v3", "Swimmer-v5"],
    ),
    "a new stagger": (
        partial(mock.patch.object, ActorCritic, "_collecting", CollectorConfig(young_share=0)),
        ["LunarLanderContinuous-v3", "LunarLander-v3"],
    ),
}
#: Envs with many actuators, and their steps.
CROWDED = {"Humanoid-v5": 900_000, "HumanoidStandup-v5": 300_000}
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
GLITCHY = {"pendulum_with_outliers": 200_000, "pendulum_with_heavy_noise": 400_000}


def train(env, seed, **options):
    with warnings.catch_warnings(action="ignore"):
        return rayopt.train(env, seed=seed, shards=0, **options)


def without(rule, name, seed):
    """The score on a known answer. With no `rule`, nothing is left out."""
    kind, arguments = PROBLEMS[name]
    with RULES[rule][0]() if rule else nullcontext():
        policy = train(partial(kind, **arguments), seed, max_work=kind.budget).policy
    return round(float(kind(**arguments).score(policy)), 2)


def work_to_goal(rule, env, seed):
    """In thousands, until the goal is confirmed or the budget is spent."""
    steps, goal = scores.GOALS[env]
    with FOR_SPEED[rule][0]() if rule else nullcontext():
        return train(env, seed, max_work=steps, target_return=goal).cost.work / 1000


def with_many_actuators(env, suited, seed):
    plain = mock.patch.object(ActorCriticConfig, "suited", lambda self, _: self)
    with nullcontext() if suited else plain:
        return train(env, seed, max_work=CROWDED[env], eval_episodes=20).evaluation.mean


def work_to_target(env, eta, seed):
    target, most = TARGETS[env]
    found = []

    def callback(step):
        recent = step.history["work"] > step.cost.work - 8000
        if step.history["return"][recent].mean() >= target or step.cost.work >= most:
            found.append(min(step.cost.work, most))
            raise KeyboardInterrupt  # no closing score is needed

    train(env, seed, steps=10_000, eta=eta, callback=callback)
    return found[0]


def through_glitches(env, declared, seed):
    """The true return, and whether a finding has offered the range."""
    options = {"max_work": GLITCHY[env], "reward_range": (-30, 10) if declared else None}
    result = train(getattr(hard_envs, env), seed, **options)
    named = any(finding.code == "heavy_tails" for finding in result.findings)
    return {"score": hard_envs.true_score(env, result.policy), "named": named}


def over_seeds(function, cases, seeds=scores.SEEDS):
    found = scores.in_processes(function, cases, seeds)
    return {case: [{"score": one} for one in found[case]] for case in found}


def by_rule(rules, function, seeds, shown):
    pairs = [(rule, name) for rule, (_, names) in rules.items() for name in names]
    runs = over_seeds(function, [*pairs, *((None, name) for _, name in pairs)], seeds)
    rows = [(rule, name, shown(runs[None, name]), shown(runs[rule, name])) for rule, name in pairs]
    scores.table(("rule", "problem", "with it", "without"), *rows)


def rules():
    def shown(runs):
        return f"{scores.spread(runs)}, {sum(run['score'] >= 0.9 for run in runs)} at 0.9"

    by_rule(RULES, without, TUNING_SEEDS, shown)


def on_envs():
    by_rule(FOR_SPEED, work_to_goal, TUNING_SEEDS[:6], lambda runs: scores.spread(runs) + " k")


def crowding():
    cases = [(env, suited) for env in CROWDED for suited in (True, False)]
    runs = over_seeds(with_many_actuators, cases, TUNING_SEEDS[:2])
    rows = [
        (env, *(scores.spread(runs[env, suited]) for suited in (True, False))) for env in CROWDED
    ]
    scores.table(("env", "with it", "without"), *rows)


def search():
    etas = [*ActorCriticConfig().grid(ActorCriticConfig.envs), None]
    runs = over_seeds(work_to_target, [(env, eta) for env in TARGETS for eta in etas])
    work = {env: [scores.median(runs[env, eta]) for eta in etas] for env in TARGETS}
    rows = [
        (env, scores.shown(TARGETS[env][0]), *map(scores.thousands, work[env])) for env in TARGETS
    ]
    ratios = [[one / min(row[:-1]) for one in row] for row in work.values()]
    means = [f"{statistics.geometric_mean(column):.2f}" for column in zip(*ratios, strict=True)]
    head = ("env", "to", *(f"η = {eta}" for eta in etas[:-1]), "the search")
    scores.table(head, *rows, ("over the env's best, geometric mean", "", *means))


def glitches():
    cases = [(env, declared) for env in GLITCHY for declared in (True, False)]
    runs, rows = scores.in_processes(through_glitches, cases), []
    for env, steps in GLITCHY.items():
        spreads = (scores.spread(runs[env, declared]) for declared in (True, False))
        named = sum(run["named"] for run in runs[env, False])
        rows.append((env, scores.thousands(steps), *spreads, f"{named} of {len(scores.SEEDS)}"))
    scores.table(("env", "steps", "with a range", "without", "the finding came"), *rows)


if __name__ == "__main__":
    cases = {case.__name__: case for case in (rules, crowding, search, glitches)}
    common.choose(cases | {"envs": on_envs})
