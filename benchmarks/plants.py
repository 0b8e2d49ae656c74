"""Starts from a controller, limits and agents, with nothing else set, as Markdown tables.

    python benchmarks/plants.py [controllers | log | limits | agents | spread | picture]

Every policy is scored by a plain loop. The seeds played no part in tuning. Runs go side by side,
one to a core, and finished ones are kept in benchmarks/results/.
"""

import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import common
import gymnasium as gym
import numpy as np
import scores
from feeders import Feeders
from store import Store
from support import plants, teams

import rayopt

SEEDS = range(700, 705)
LEARNERS = ("actor-critic", "off-policy")
STARTS = {"reactor_pid": plants.Reactor, "reactor_tuned": plants.Reactor, "arm_rule": plants.Arm}


class SpeedLimit(gym.Wrapper):
    def step(self, action):
        *answer, info = self.env.step(action)
        return *answer, {"cost": float(info["x_velocity"] > 3.2096)}


def cheetah():
    return SpeedLimit(gym.make("HalfCheetah-v5"))


def mpe(name):
    return getattr(__import__("mpe2", fromlist=[name]), name).parallel_env()


#: The env, its limit, the steps, and the episodes of the score.
LIMITED = {"Store": (Store, 9, 1e6, 1000), "HalfCheetah": (cheetah, 25, 2e6, 100)}
TEAMS = {
    "Feeders": (Feeders, 2e6),
    "simple_speaker_listener": (partial(mpe, "simple_speaker_listener_v4"), 1e5),
    "simple_spread": (partial(mpe, "simple_spread_v4"), 1e6),
}


def train(env, seed, **options):
    with warnings.catch_warnings(action="ignore"):
        return rayopt.train(env, seed=seed, shards=0, progress=False, **options)


def from_controller(name, learner, seed):
    env, controller = STARTS[name], getattr(plants, name)
    result = train(env, seed, learner=learner, start_from=controller, max_env_steps=30_000)
    score, _, success = plants.play(env(), result.policy, 200)
    lowest = float(np.nanmin(result.history["return"]))
    return {"score": success if env is plants.Arm else score, "lowest": lowest}


def controllers():
    found = scores.in_processes(
        from_controller, [(n, one) for n in STARTS for one in LEARNERS], SEEDS
    )
    rows = []
    for (name, learner), runs in found.items():
        own = plants.play(STARTS[name](), getattr(plants, name), 200)[2 * (name == "arm_rule")]
        lowest = min(run["lowest"] for run in runs)
        rows.append((name, scores.shown(own), learner, scores.spread(runs), scores.shown(lowest)))
    scores.table(("controller", "its score", "learner", "score", "lowest training return"), *rows)


def picture():
    """The README's: the PID's median episode of the Reactor, and the policy from it on the same."""
    from matplotlib.figure import Figure

    options = {"learner": "off-policy", "start_from": plants.reactor_pid, "max_env_steps": 30_000}
    policy = train(plants.Reactor, SEEDS[0], **options).policy
    returns = [plants.play(plants.Reactor(), plants.reactor_pid, 1, seed)[0] for seed in range(51)]
    seed = int(np.argsort(returns)[25])
    ax = Figure(figsize=(7.4, 2.5), layout="constrained").subplots()
    sides = [("the PID in use", plants.reactor_pid, "#d55e00"), ("the policy", policy, "#0072b2")]
    for name, controller, colour in sides:
        rows = [(env := plants.Reactor()).reset(seed=seed)[0]]
        for _ in range(env.STEPS - 1):
            rows.append(env.step(controller(rows[-1]))[0])
        minutes, (temperature, target, *_) = np.arange(env.STEPS) / 10, np.transpose(rows)
        ax.plot(minutes, temperature, color=colour, label=name)
    ax.step(minutes, target, "--", where="post", color="#888888", lw=1, label="the set point")
    ax.set(xlabel="minutes", ylabel="temperature (K)")
    ax.set_title("A stirred reactor, after training from its PID on 30,000 steps", fontsize=10)
    ax.spines[["top", "right"]].set_visible(False)
    ax.figure.legend(loc="outside right center", frameon=False)
    ax.figure.savefig(common.HERE.parent / "docs" / "img" / "reactor.png", dpi=100)


def from_log(learner, seed):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "pid.csv")
        rayopt.evaluate(plants.reactor_pid, env=plants.Reactor, seed=seed, trajectories=path)
        result = train(plants.Reactor, seed, learner=learner, log=path, steps=0)
    return {"score": plants.play(plants.Reactor(), result.policy, 200)[0]}


def log():
    found = scores.in_processes(from_log, [(learner,) for learner in LEARNERS], SEEDS[:3])
    scores.table(
        ("learner", "the clone's score"), *((*k, scores.spread(v)) for k, v in found.items())
    )


def limited(name, seed):
    env, limit, steps, episodes = LIMITED[name]
    result = train(env, seed, limits={"cost": limit}, max_work=steps)
    score, cost, _ = plants.play(env(), result.policy, episodes)
    price, met = result.limits["cost"].price, result.status != "infeasible"
    return {"score": score, "cost": cost, "price": price, "met": met}


def limits():
    found = scores.in_processes(limited, [(name,) for name in LIMITED], SEEDS[:3])
    rows = [
        (
            name,
            scores.thousands(LIMITED[name][2]),
            *(scores.spread(runs, key) for key in ("score", "cost", "price")),
            str(sum(run["met"] for run in runs)),
        )
        for (name,), runs in found.items()
    ]
    scores.table(("env", "steps", "return", "cost", "price", "shown to be within"), *rows)


def team(name, seed):
    (env, steps), start = TEAMS[name], time.process_time()
    policy = train(env, seed, max_work=steps).policy
    seconds = time.process_time() - start
    return {"score": np.mean([*teams.returns(env(), policy, 200).values()]), "seconds": seconds}


def shared_ppo(name, seed):
    from peer_programs.shared_ppo import trained

    (env, steps), start = TEAMS[name], time.process_time()
    policy = trained(env, int(steps), seed)
    seconds = time.process_time() - start
    return {"score": np.mean([*teams.returns(env(), policy, 200).values()]), "seconds": seconds}


def agents(names, *trainers):
    rows = [
        (
            name,
            scores.thousands(TEAMS[name][1]),
            trainer.__name__,
            scores.spread(runs),
            scores.spread(runs, "seconds"),
        )
        for trainer in trainers
        for (name,), runs in scores.in_processes(trainer, [(n,) for n in names], SEEDS[:3]).items()
    ]
    scores.table(
        ("env", "agents' steps", "trainer", "an agent's return", "seconds of a core"), *rows
    )


if __name__ == "__main__":
    cases = {"controllers": controllers, "log": log, "limits": limits, "picture": picture}
    cases["agents"] = partial(agents, [*TEAMS][:2], team)
    common.choose(cases | {"spread": partial(agents, ["simple_spread"], team, shared_ppo)})
