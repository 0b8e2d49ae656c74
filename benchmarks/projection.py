"""The time to a score against cores, projected from measured parts, and checks of that model.

    python benchmarks/projection.py [shards | check | memory | plot]

An update takes the driver's own time, plus for each round the driver's CPU time for so many shards
and the seconds of the shard with the most blocks. The updates, and their η, are those of one run,
as large_batch.py counts them. Start-up, scoring and the network are left out. Run it on an idle
machine.
"""

import math
import resource
import statistics
import time
import warnings
from functools import partial

import common
import gymnasium as gym
import large_batch
import numpy as np
import scores

import rayopt

CORES = 2 ** np.arange(9)
#: The values of --envs, of which each number of cores gets the best.
ENVS = {"HalfCheetah-v5": (32, 256, 1024), "Humanoid-v5": (32, 256)}
#: The shards on which the cost of a round is fitted, and those on which the model is checked.
FITTED, CHECKED = (2, 4, 8), (16, 32)


class Asleep(gym.Env):
    """It has an env's spaces, so that as much is sent and learnt, and sleeps for its physics."""

    max_episode_steps = 100

    def __init__(self, like, pause=0.0):
        real, self.pause = gym.make(like), pause
        self.observation_space, self.action_space = real.observation_space, real.action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self.np_random.normal(size=self.observation_space.shape), {}

    def step(self, action):
        time.sleep(self.pause)
        self.time += 1
        seen = self.np_random.normal(size=self.observation_space.shape)
        return seen, float(action[0]), False, self.time == self.max_episode_steps, {}


def timed(env, envs, eta, shards, count=4):
    """The median update after the first three: its seconds, the driver's own, and its rounds.

    A round has its blocks, the shards' seconds, and the driver's CPU seconds.
    """
    updates, rounds = [], []

    def watched(run, job):
        start, cpu = time.perf_counter(), time.process_time()
        outputs = run(job)
        if job.homes:  # and so no scoring
            wall, cpu = time.perf_counter() - start, time.process_time() - cpu
            rounds.append((len(set(job.homes)), sum(out.seconds for out in outputs), cpu, wall))
        return outputs

    def callback(step):
        if step.index == 0:
            step.sampler.run = partial(watched, step.sampler.run)
        if step.index >= 3:
            seconds = float(np.diff(step.history["seconds"])[-1])
            driver = seconds - sum(wall for *_, wall in rounds)
            updates.append(
                {"seconds": seconds, "driver": driver, "rounds": [r[:3] for r in rounds]}
            )
        rounds.clear()
        if len(updates) == count:
            raise KeyboardInterrupt  # the closing score is no part of an update

    with warnings.catch_warnings(action="ignore"):
        batch = {"envs": envs, "batch_steps": envs * eta}
        rayopt.train(env, steps=1000, shards=shards, callback=callback, **batch)
    return sorted(updates, key=lambda update: update["seconds"])[count // 2]


def on_real(env, envs, eta, shards):
    return scores.kept_call(timed, env, envs, eta, shards)


def on_asleep(like, envs, eta, shards, pause):
    name = f"asleep {like} {envs} {eta} {shards} {pause}"
    return scores.kept(name, lambda: timed(partial(Asleep, like, pause), envs, eta, shards))


def round_costs(like, envs, eta):
    """The driver's CPU seconds for the first round and for a later one, as lines in the shards."""
    spent = [[cpu for *_, cpu in on_asleep(like, envs, eta, n, 0)["rounds"][:2]] for n in FITTED]
    return [np.polynomial.Polynomial.fit(FITTED, cpu, 1) for cpu in np.transpose(spent)]


def projected(update, costs, cores):
    seconds = update["driver"]
    for number, (blocks, busy, _) in enumerate(update["rounds"]):
        seconds += busy / blocks * math.ceil(blocks / cores)
        seconds += costs[min(number, 1)](min(cores, blocks)) if cores > 1 else 0
    return seconds


def to_score(env, envs):
    """The seconds that are projected for `CORES`, and those from updates timed on 1 and 2 cores."""
    run = scores.kept_call(large_batch.to_score, env, envs, scores.SEEDS[0])
    eta = statistics.mode(run["etas"])
    updates, costs = run["eta"] / eta if run["reached"] else math.inf, round_costs(env, envs, eta)
    alone, two = (on_real(env, envs, eta, shards) for shards in (0, 2))
    seconds = [updates * projected(alone, costs, cores) for cores in CORES]
    return seconds, [updates * alone["seconds"], updates * two["seconds"]]


def plot():
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(ENVS), figsize=(9, 3.6), layout="constrained")
    for ax, (env, choices) in zip(axes, ENVS.items(), strict=True):
        curves = {envs: to_score(env, envs) for envs in choices}
        for envs, (seconds, measured) in curves.items():
            (line,) = ax.loglog(CORES, seconds, "--", label=f"--envs {envs}, projected")
            ax.plot([1, 2], measured, "o", color=line.get_color())
        best = np.min([seconds for seconds, _ in curves.values()], axis=0)
        figures = {f"projected_seconds_on_{n}": float(s) for n, s in zip(CORES, best, strict=True)}
        common.record(f"{env} to its score", **figures)
        ax.plot([], [], "o", color="grey", label="measured")
        ax.set_xticks(CORES, CORES)
        ax.set(title=f"{env} to {large_batch.TARGETS[env][0]:,}", xlabel="cores", ylabel="seconds")
        ax.legend(frameon=False)
    figure.savefig(common.HERE.parent / "docs" / "img" / "scaling.png", dpi=110)


def shards():
    one, two = (on_real("Humanoid-v5", 32, 256, count)["seconds"] for count in (1, 2))
    common.record("Humanoid update", on_one_shard=one, on_two=two, ratio=one / two)


def check():
    """A sleep of 10 ms leaves the two cores free enough to stand for many."""
    case = "Humanoid-v5", 256, 32
    parts, costs = on_asleep(*case, FITTED[-1], 0.01), round_costs(*case)
    for count in CHECKED:
        model, real = projected(parts, costs, count), on_asleep(*case, count, 0.01)["seconds"]
        common.record(f"sleeping Humanoid on {count} shards", projected=float(model), measured=real)


def memory():
    """The driver's peak, once episodes have their full length. Run it in a process of its own."""
    env = type("Long", (Asleep,), {"max_episode_steps": 1000})
    timed(partial(env, "Humanoid-v5"), 1024, 32, 2, count=40)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    common.record("Humanoid's spaces with 1024 envs", driver_megabytes=peak)


if __name__ == "__main__":
    common.choose({"memory": memory, "shards": shards, "check": check, "plot": plot})
