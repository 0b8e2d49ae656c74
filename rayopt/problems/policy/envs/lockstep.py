"""Copies of a Gymnasium env that step together, each through one episode."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces as gym_spaces

from rayopt.oracle import Array
from rayopt.problems.policy.envs import spaces
from rayopt.problems.policy.envs.source import EnvSource


class Lockstep(ABC):
    """`observations` has a flat row for each lane, and `alive` lists the lanes still running.

    A lane that was truncated keeps the observation at which that happened.
    """

    terminated: Array
    observations: Array
    alive: list[int]
    envs: list[Any]

    @abstractmethod
    def step(self, actions: Array, rewards: Array) -> None:
        """Advance the live lanes, and write their rewards."""


class _Copies(Lockstep):
    def __init__(self, space: Any, envs: list[Any], rng: np.random.Generator) -> None:
        self.envs, self.alive = envs, list(range(len(envs)))
        self.terminated = np.zeros(len(envs), dtype=bool)
        plain = isinstance(space, gym_spaces.Box) and len(space.shape) == 1
        self._flatten = None if plain else partial(spaces.flatten, space)
        seeds = rng.integers(2**63, size=len(envs)).tolist()
        first = [env.reset(seed=seed)[0] for env, seed in zip(envs, seeds, strict=True)]
        self.observations = np.stack([spaces.flatten(space, observation) for observation in first])

    def step(self, actions: Array, rewards: Array) -> None:
        envs, rows, flatten, alive = self.envs, self.observations, self._flatten, []
        given = actions.tolist() if actions.ndim == 1 and actions.dtype.kind == "i" else actions
        for lane in self.alive:
            observation, rewards[lane], terminated, truncated, _ = envs[lane].step(given[lane])
            if terminated:
                self.terminated[lane] = True
                continue
            rows[lane] = flatten(observation) if flatten else observation
            if not truncated:
                alive.append(lane)
        self.alive = alive


class _Vector(Lockstep):
    """Only each lane's first episode counts, so it matters little how the env resets itself."""

    def __init__(self, space: Any, env: Any, count: int, rng: np.random.Generator) -> None:
        self.envs, self.alive, self._space = [env], list(range(count)), space
        self.terminated = np.zeros(count, dtype=bool)
        mode = getattr(env, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
        self._by_hand = getattr(mode, "value", mode) == "Disabled"
        # Lane i gets seed + i, which is harmless when seeds are drawn from so wide a range.
        self.observations = spaces.flatten(space, env.reset(seed=int(rng.integers(2**62)))[0])[
            :count
        ]

    def step(self, actions: Array, rewards: Array) -> None:
        env = self.envs[0]
        padded = actions[np.arange(env.num_envs) % len(actions)]
        observations, gained, terminated, truncated, info = env.step(padded)
        ended, alive = np.logical_or(terminated, truncated), np.array(self.alive)
        rewards[alive] = np.asarray(gained)[alive]
        self.terminated[alive] = np.asarray(terminated)[alive]
        alive = alive[~self.terminated[alive]]
        self.observations[alive] = spaces.flatten(self._space, observations)[alive]
        if "final_obs" in info:  # the env has reset those lanes already
            for lane in alive[ended[alive]]:
                self.observations[lane] = spaces.flatten(self._space, info["final_obs"][lane])
        self.alive = alive[~ended[alive]].tolist()
        if self._by_hand and ended.any():
            env.reset(options={"reset_mask": ended})


class EnvPool:
    """Lends envs out and takes them back, since building one can cost more than an episode."""

    def __init__(self, source: EnvSource) -> None:
        self.source = source
        self._idle: list[Any] = []

    def __reduce__(self) -> Any:
        return EnvPool, (self.source,)

    def start(self, count: int, rng: np.random.Generator) -> Lockstep:
        space = self.source.observation_space
        if self.source.lanes:
            return _Vector(space, self._take(), count, rng)
        return _Copies(space, [self._take() for _ in range(count)], rng)

    def _take(self) -> Any:
        return self._idle.pop() if self._idle else self.source.make()

    def take_back(self, lockstep: Lockstep) -> None:
        self._idle += lockstep.envs
        lockstep.envs = []

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """For use outside a run's shard: envs stay open afterwards only if some were before."""
        in_use = bool(self._idle)
        try:
            yield
        finally:
            if not in_use:
                self.close()

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()
