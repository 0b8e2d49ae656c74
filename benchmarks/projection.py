"""The time to a score against cores, projected from measured parts, and checks of that model.

    python benchmarks/projection.py [shards | check | memory | plot]

One run to `--target-return` in one process gives each update's parts. On many cores an update takes
the driver's own time, plus for each round the driver's CPU time for so many shards, and the longer
of two waits: for the shard with the most blocks, and for what the driver does meanwhile. Start-up,
scoring and the network are left out. Run it on an idle machine.
"""

import math
import resource
import time
import warnings
from functools import partial

import common
import gymnasium as gym
import numpy as np
import scores

import rayopt

CORES, SEED = 2 ** np.arange(9), 254
#: The score, and the values of --envs. Humanoid's is that of staying up, which most seeds reach.
RUNS = {"HalfCheetah-v5": (3000, (32, 256, 1024)), "Humanoid-v5": (5000, (32, 256))}
#: The shards on which the cost of a round is fitted, and those on which the model is checked.
FITTED, CHECKED = (2, 4, 8, 16), (16, 32)


class Asleep(gym.Env):
    """It has an env's spaces, so that as much is sent and learnt, and sleeps for its physics."""

    max_episode_steps = 100

    def __init__(self, like, pause=0.0):
        real, self.pause = gym.make(like), pause
        self.observation_space, self.action_space = real.observation_space, real.action_space
        self.seen = np.random.default_rng(0).normal(size=(64, *real.observation_space.shape))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self.seen[0], {}

    def step(self, action):
        if self.pause:
            time.sleep(self.pause)
        self.time, luck = self.time + 1, self.np_random.random()
        # Its gradient is all noise, as a hard env's nearly is.
        return self.seen[int(64 * luck)], luck, False, self.time == self.max_episode_steps, {}


class Parts:
    """A callback that times each update but the first: whole, the driver's own, and by round.

    A round has its blocks and three times: the shards', the driver's CPU time, and what the driver
    may do meanwhile. To time those `apart`, it does that first.
    """

    def __init__(self, apart, most=math.inf):
        self.apart, self.most, self.updates, self.rounds = apart, most, [], []

    def watched(self, run, job):
        start = time.perf_counter()
        if job.meanwhile and self.apart:
            job.meanwhile()
        meanwhile, cpu = time.perf_counter() - start, time.process_time()
        outputs = run(job)
        if job.homes:  # and so no scoring
            times = sum(out.seconds for out in outputs), time.process_time() - cpu, meanwhile
            self.rounds.append((len(set(job.homes)), *times, time.perf_counter() - start))
        return outputs

    def __call__(self, step):
        if step.index == 0:
            step.sampler.run = partial(self.watched, step.sampler.run)
            return
        seconds, rounds = float(np.diff(step.history["seconds"])[-1]), self.rounds
        driver, self.rounds = seconds - sum(wall for *_, wall in rounds), []
        self.updates.append({"seconds": seconds, "driver": driver, "rounds": rounds})
        if len(self.updates) == self.most:
            raise KeyboardInterrupt  # the closing score is no part of an update


def train(env, parts, **options):
    with warnings.catch_warnings(action="ignore"):
        return rayopt.train(env, callback=parts, **options)


def whole_run(env, envs, shards=0):
    parts, stop = Parts(apart=not shards), {"target_return": RUNS[env][0], "max_work": 6e6}
    result = train(env, parts, envs=envs, shards=shards, seed=SEED, **stop)
    cost = {name: getattr(result.cost, name) for name in ("work", "eta", "evaluation")}
    return {
        "status": result.status,
        "score": result.evaluation.mean,
        "updates": parts.updates,
    } | cost


def timed(env, envs, eta, shards, apart=False, count=5):
    """The medians of a few updates, after the first three, and of their first two rounds."""
    parts = Parts(apart, most=count + 2)
    train(env, parts, steps=1000, shards=shards, envs=envs, batch_steps=envs * eta)
    updates = [update | {"rounds": update["rounds"][:2]} for update in parts.updates[2:]]
    return {key: np.median([one[key] for one in updates], axis=0).tolist() for key in updates[0]}


def on_asleep(like, envs, eta, shards, pause, apart):
    return timed(partial(Asleep, like, pause), envs, eta, shards, apart, count=3 if pause else 15)


def round_costs(like, envs, eta):
    """The driver's CPU seconds for the first round and for a later one, as lines in the shards."""
    updates = [scores.kept_call(on_asleep, like, envs, eta, n, 0, True) for n in FITTED]
    spent = [[cpu for _, _, cpu, *_ in update["rounds"]] for update in updates]
    return [np.polynomial.Polynomial.fit(FITTED, cpu, 1) for cpu in np.transpose(spent)]


def projected(update, costs, cores):
    seconds = update["driver"]
    for number, (blocks, busy, _, meanwhile, _) in enumerate(update["rounds"]):
        slowest = busy / blocks * math.ceil(blocks / cores)
        seconds += max(slowest, meanwhile, (busy + meanwhile) / cores)
        seconds += costs[min(number, 1)](min(cores, blocks)) if cores > 1 else 0
    return seconds


def to_score(env, envs):
    """The seconds on `CORES`. Those on one are measured."""
    run = scores.kept_call(whole_run, env, envs)
    if run["status"] != "target":
        return [math.inf] * len(CORES)
    costs = round_costs(env, envs, max(8192 // envs, 32))
    return [sum(projected(update, costs, cores) for update in run["updates"]) for cores in CORES]


def on_two(env, envs):
    """Measured. For Humanoid, a few updates give the ratio to one core."""
    if env != "Humanoid-v5":
        return sum(one["seconds"] for one in scores.kept_call(whole_run, env, envs, 2)["updates"])
    return to_score(env, envs)[0] / speed_up(0) if envs == 32 else math.nan


def speed_up(fewer):
    """Of Humanoid's updates on two shards."""
    slow, fast = (scores.kept_call(timed, "Humanoid-v5", 32, 256, n) for n in (fewer, 2))
    return slow["seconds"] / fast["seconds"]


def plot():
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(RUNS), figsize=(9, 3.6), layout="constrained")
    for ax, (env, (score, choices)) in zip(axes, RUNS.items(), strict=True):
        for envs in choices:
            seconds, two = to_score(env, envs), on_two(env, envs)
            (line,) = ax.loglog(CORES, seconds, "--", label=f"--envs {envs}, projected")
            ax.plot([1, 2], [seconds[0], two], "o", color=line.get_color())
            figures = {f"projected_on_{n}": float(s) for n, s in zip(CORES, seconds, strict=True)}
            updates = scores.kept_call(whole_run, env, envs)["updates"]
            figures["driver_alone"] = [one["driver"] for one in updates]
            figures["driver_meanwhile"] = [one["rounds"][0][3] for one in updates]
            common.record(f"{env} with {envs} envs", measured_on_2=two, **figures)
        ax.plot([], [], "o", color="grey", label="measured")
        ax.set_xticks(CORES, CORES)
        ax.set_xticks([], minor=True)
        ax.yaxis.set_major_locator(plt.LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set_yticks([], minor=True)
        ax.set(title=f"{env} to {score:,}", xlabel="cores", ylabel="seconds of updates")
        ax.legend(frameon=False)
    figure.savefig(common.HERE.parent / "docs" / "img" / "scaling.png", dpi=110)


def shards():
    common.record("Humanoid", two_shards_against_one=speed_up(1))


def check():
    """A sleep of 5 ms leaves the two cores free enough to stand for many."""
    case = "Humanoid-v5", 1024, 32
    parts, costs = scores.kept_call(on_asleep, *case, 32, 0.005, True), round_costs(*case)
    for count in CHECKED:
        real = scores.kept_call(on_asleep, *case, count, 0.005, False)["seconds"]
        model = float(projected(parts, costs, count))
        common.record(f"sleeping Humanoid on {count} shards", projected=model, measured=real)


def memory():
    """The driver's peak, once episodes have their full length. Run it in a process of its own."""
    env = type("Long", (Asleep,), {"max_episode_steps": 1000})
    timed(partial(env, "Humanoid-v5"), 1024, 32, 2, count=36)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    common.record("Humanoid's spaces with 1024 envs", driver_megabytes=peak)


if __name__ == "__main__":
    common.choose({"memory": memory, "shards": shards, "check": check, "plot": plot})
