"""What `--learner off-policy` reaches with nothing else set, as Markdown tables.

    python benchmarks/off_policy.py [goals | plants | control | sac | slow]

The seeds played no part in tuning. Runs go side by side, one to a core, and finished ones are kept
in benchmarks/results/. `sac` needs `peers.py install`.
"""

import hashlib
import statistics
import time
import warnings
from functools import partial

import common
import gymnasium as gym
import numpy as np
import peers
import scores
from peer_programs import measuring
from support import plants

import rayopt

SEEDS = (801, 802, 803)
#: The score, and the most env steps.
GOALS = {
    "Pendulum-v1": (-200, 15_000),
    "LunarLander-v3": (200, 120_000),
    "HalfCheetah-v5": (3000, 75_000),
    "Hopper-v5": (2500, 135_000),
    "Walker2d-v5": (3800, 260_000),
    "Ant-v5": (4500, 400_000),
}
CONTROL = ("CheetahRun-v1", "WalkerWalk-v1", "FingerSpin-v1")
#: The steps after which SAC is stopped.
AGAINST_SAC = {"Pendulum-v1": 15_000, "HalfCheetah-v5": 50_000, "Hopper-v5": 75_000}
PAUSE = 0.02


def train(env, seed, learner="off-policy", shards=0, **options):
    with warnings.catch_warnings(action="ignore"):
        return rayopt.train(
            env, learner=learner, seed=seed, shards=shards, progress=False, **options
        )


class Arrival:
    """A callback that gives the iterate the peers' test, as often as they get it.

    It ends the run once that is passed. Its own time is left out of `seconds`.
    """

    def __init__(self, env, score, due, clock=time.process_time):
        self.env, self.score, self.due, self.reached = env, score, due, False
        self.clock, self.start, self.seconds, self.work = clock, clock(), 0.0, 0

    def __call__(self, step):
        now, self.work = self.clock(), step.cost.work
        self.seconds = now - self.start
        if self.work < self.due:
            return
        self.due, self.x = measuring.GROWTH * self.work, step.x
        policy = step.sampler.oracle.policy(step.x)

        def play(episodes):
            seed = 10**6 + self.work + episodes
            return rayopt.evaluate(policy, env=self.env, episodes=episodes, seed=seed)

        if measuring.reached(self.score, lambda episodes: play(episodes).returns):
            self.reached = True
            raise KeyboardInterrupt  # no closing score is needed
        self.start += self.clock() - now


def to_goal(env, seed):
    score, most = GOALS[env]
    run = train(env, seed, max_work=most, callback=(found := Arrival(env, score, most / 10)))
    figures = {"steps": found.work / 1000, "seconds": found.seconds, "reached": found.reached}
    return figures | ({} if found.reached else {"closing": run.evaluation.mean})


def sac(env, seed):
    score, most = GOALS[env]
    found = peers.run("sb3", "sac.py", env, score, seed, most / 10, AGAINST_SAC[env])
    return found | {"steps": found["steps"] / 1000}


def arrivals(runs):
    reached = f"{sum(run['reached'] for run in runs)} of {len(runs)}"
    return reached, scores.spread(runs, "steps") + " k", scores.spread(runs, "seconds")


def goals():
    found = scores.in_processes(to_goal, [(env,) for env in reversed(GOALS)], SEEDS)
    rows = [(env, scores.shown(GOALS[env][0]), *arrivals(found[env,])) for env in GOALS]
    scores.table(("env", "score", "arrived", "steps", "seconds"), *rows)


def against_sac():
    """Where SAC has not arrived, it would need more steps and more time."""
    cases = [(env,) for env in reversed(AGAINST_SAC)]
    ours, theirs = (scores.in_processes(side, cases, SEEDS) for side in (to_goal, sac))
    rows = [(env, *arrivals(ours[env,]), *arrivals(theirs[env,])) for env in AGAINST_SAC]
    head = "arrived", "steps", "seconds"
    scores.table(("env", *head, *(f"SAC: {name}" for name in head)), *rows)


def on_plant(name, seed):
    env = getattr(plants, name)
    budget = {"max_work": 60_000} if env is plants.Arm else {"max_env_steps": 30_000}
    score, _, success = plants.play(env(), train(env, seed, **budget).policy, 200)
    return {"score": success if env is plants.Arm else score}


def on_task(task, seed):
    import envpool

    env = partial(envpool.make_gymnasium, task, num_envs=16, num_threads=1)
    return {"score": train(env, seed, max_work=100_000, eval_episodes=16).evaluation.mean}


def tabled(function, names):
    found = scores.in_processes(function, [(name,) for name in names], SEEDS)
    scores.table(("env", "score"), *((name, scores.spread(found[name,])) for name in names))
    return [scores.median(runs) for runs in found.values()]


def control():
    print(f"\nThe mean is {statistics.mean(tabled(on_task, CONTROL)):.0f}.")


class Slow(gym.Wrapper):
    def step(self, action):
        time.sleep(PAUSE)
        return self.env.step(action)


def on_slow(learner, shards, seed):
    """The test plays without the sleep, and so does a run in process."""
    env = "HalfCheetah-v5"
    found = Arrival(env, GOALS[env][0], GOALS[env][1] / 10, time.perf_counter)
    wrappers = [Slow if shards else gym.Wrapper]
    train(env, seed, learner, shards, max_work=1e6, wrappers=wrappers, callback=found)
    bits = hashlib.sha256(np.asarray(found.x).tobytes()).hexdigest()[:12]
    return {"steps": found.work, "seconds": found.seconds, "bits": bits}


def slow():
    for learner in ("off-policy", "actor-critic"):
        spread, alone = (scores.kept_call(on_slow, learner, n, SEEDS[0]) for n in (16, 0))
        same = spread["bits"] == alone["bits"]
        common.record(f"sleeping HalfCheetah, {learner}", **spread, as_in_process=same)


if __name__ == "__main__":
    cases = {"goals": goals, "plants": partial(tabled, on_plant, ["Reactor", "Arm"])}
    common.choose(cases | {"control": control, "sac": against_sac, "slow": slow})
