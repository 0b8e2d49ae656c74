"""Steering, on simulators that fail now and then. Benchmarks use them too."""

import fcntl
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
from support.hard_envs import Steering


class Unsteady(Steering):
    """One step in `every` has one of these faults. They follow from the seed, or not."""

    def __init__(self, faults, every=4000, seeded=True, **options):
        super().__init__(**options)
        self.faults, self.every, self.seeded, self.dead = faults.split(), every, seeded, False

    def reset(self, *, seed=None, options=None):
        self.luck = np.random.default_rng([seed, 1])
        fault, observation = self.fault(), super().reset(seed=seed)[0]
        if fault == "reset_hangs":
            self.hang()
        elif fault == "reset_raises":
            raise OSError("no scene")
        return observation * (np.nan if fault == "reset_nan" else 1), {}

    def fault(self):
        if self.dead:
            raise BrokenPipeError("this copy is dead")
        draw = self.luck.random() if self.seeded else int.from_bytes(os.urandom(4)) / 2**32
        number = int(draw * self.every)
        return self.faults[number] if number < len(self.faults) else None

    def hang(self):
        time.sleep(1e6)

    def step(self, action):
        fault, (observation, reward, *rest) = self.fault(), super().step(action)
        match fault:
            case "nan" | "far":
                observation[0] = np.nan if fault == "nan" else 1e12
            case "infinite" | "wild":
                reward = self.luck.choice([-1, 1]) * (np.inf if fault == "infinite" else 1e8)
            case "raises":
                self.dead = True
                raise ConnectionResetError("the simulator went away")
            case "exits":
                sys.exit(3)
            case "hangs":
                self.hang()
            case "spins":
                while True:
                    pass
        return observation, reward, *rest


class BreaksAt(Steering):
    def __init__(self, time=17, how="nan", **options):
        super().__init__(**options)
        self.at, self.how = time, how

    def step(self, action):
        observation, *rest = super().step(action)
        if self.time == self.at and self.how == "raises":
            raise KeyError("gear")
        return observation * (np.nan if self.time == self.at else 1), *rest


class Fatal(Steering):
    """It kills the first shard on which a copy takes its 130th step."""

    def __init__(self, marker, driver):
        super().__init__(length=70)
        self.marker, self.driver, self.steps = marker, driver, 0

    def step(self, action):
        self.steps += 1
        if self.steps == 130 and os.getpid() != self.driver and not self.marker.exists():
            self.marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return super().step(action)


class WayOut(Steering):
    """Each step costs at least 1, and going over the edge breaks the simulator."""

    def __init__(self):
        super().__init__(length=20)

    def step(self, action):
        observation, reward, *rest = super().step(action)
        if abs(self.place) > 1.05:
            raise FloatingPointError("the solver diverged")
        return observation, 0.1 * reward - 1, *rest


def hold(folder, index):
    """As a port would, it refuses a second holder, and is free once its process has ended."""
    file = Path(folder, f"index-{index}").open("w")  # noqa: SIM115
    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    return file


class Outside(Unsteady):
    """Its simulator is a grandchild, which `close` ends only while it answers."""

    def __init__(self, index, folder, faults="", **options):
        super().__init__(faults, **options)
        self.port = hold(folder, index)
        command = ["sh", "-c", "sleep 3000 & echo $!; wait"]
        self.launcher = subprocess.Popen(command, stdout=subprocess.PIPE)
        self.simulator = int(self.launcher.stdout.readline())
        with Path(folder, "pids").open("a") as file:
            print(self.launcher.pid, self.simulator, file=file)

    def hang(self):
        self.dead = True
        self.launcher.stdout.read()

    def step(self, action):
        try:
            return super().step(action)
        except ConnectionResetError:
            self.launcher.kill()  # which leaves the simulator an orphan
            raise

    def close(self):
        self.port.close()
        if self.dead:
            raise BrokenPipeError("it cannot be told to quit")
        os.kill(self.simulator, 9)
        self.launcher.communicate()


def survivors(folder, seconds=5):
    """The processes of `Outside` that still run after a wait."""

    def runs(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    pids, deadline = Path(folder, "pids").read_text().split(), time.monotonic() + seconds
    while (pids := [pid for pid in pids if runs(int(pid))]) and time.monotonic() < deadline:
        time.sleep(0.05)
    return pids


def clean_score(policy, episodes=30):
    """On `Steering` itself, in a plain loop. The best is about −1.6."""
    env, total = Steering(), 0.0
    for seed in range(episodes):
        (observation, _), over = env.reset(seed=seed), False
        while not over:
            observation, reward, _, over, _ = env.step(policy(observation))
            total += reward
    return total / episodes
