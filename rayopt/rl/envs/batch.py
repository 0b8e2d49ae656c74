"""Copies of a Gymnasium env that step together, each in an episode of its own."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces as gym_spaces
from gymnasium.vector import VectorEnv

from rayopt.core import Array
from rayopt.rl.envs import seeding, spaces, step_api
from rayopt.rl.envs.legacy import Env
from rayopt.rl.envs.masks import Masks
from rayopt.rl.envs.source import EnvSource
from rayopt.rl.envs.step_api import Info

#: Seeds stay below this, since many simulators keep one in a C int.
SEEDS = 2**31
_NUMBERS = {float, int, np.float64, np.float32, np.int64}
_FLAGS = {bool, np.bool_}


class EnvBatch(ABC):
    """`observations` has a flat row for each lane, and `alive` lists the lanes still running.

    A lane that was truncated keeps the observation at which that happened. With `masked`, a row
    ends with its flat action mask. Step only within `with batch.global_seed`.
    """

    global_seed: seeding.GlobalSeed

    def __init__(self, source: EnvSource, count: int, masked: bool) -> None:
        #: By slot, which is a lane, or 0 for a vector env.
        self.envs: dict[int, Any] = {}
        self.alive, self._source = list(range(count)), source
        self._space, self._masks = source.observation_space, Masks(source.action_space)
        self._place = source.mask_place if masked else None
        inputs = spaces.width(self._space)
        self.terminated = np.zeros(count, dtype=bool)
        self.observations = np.ones((count, inputs + masked * self._masks.width), np.float32)
        self._rows, self._legal = np.split(self.observations, [inputs], axis=1)
        self._infos: list[Info | None] = [None] * count
        plain = isinstance(self._space, gym_spaces.Box) and len(self._space.shape) == 1
        self._shape = self._space.shape if plain else None

    @abstractmethod
    def reset(self, slot: int, seed: int) -> None:
        """Start an episode in each lane of that env."""

    def revive(self) -> list[int]:
        """After a step: the lanes of a vector env that have started a new episode by themselves."""
        return []

    @abstractmethod
    def step(self, actions: Any, rewards: Array) -> None:
        """Advance the live lanes, and write their rewards."""

    def success(self, lane: int) -> float:
        """What the lane's last info says of it, or NaN."""
        return step_api.success(self._infos[lane])

    def _read_masks(self, env: Env, observation: Any, info: Info, lanes: list[int]) -> Array:
        """The env's flat masks. Those of `lanes` must leave a choice."""
        assert self._place
        mask, name = self._masks.read(self._place, env, observation, info)
        name = f"{self._source.author}'s {name}"
        legal = self._masks.flat(mask, name, self._source.lanes or 1)
        self._masks.require_choice(legal[lanes], name)
        return legal


def empty(source: EnvSource, count: int, masked: bool) -> EnvBatch:
    return (_Vector if source.lanes else _Copies)(source, count, masked)


def begin(source: EnvSource, envs: list[Env], seeds: list[int], masked: bool) -> EnvBatch:
    """A lane for each seed: one in each env, or all in one vector env."""
    batch = empty(source, len(seeds), masked)
    batch.envs, batch.global_seed = dict(enumerate(envs)), seeding.GlobalSeed(seeds[0])
    with batch.global_seed:
        for env, seed in zip(envs, seeds, strict=False) if source.reseed else ():
            seeding.reseed(env, seed)
        for slot in batch.envs:
            batch.reset(slot, seeds[slot])
    return batch


class _Copies(EnvBatch):
    def reset(self, slot: int, seed: int) -> None:
        env, self.terminated[slot] = self.envs[slot], False
        observation, info = step_api.of_reset(env.reset(seed=seed))
        self._rows[slot] = step_api.row(self._space, observation, f"{self._source.author}.reset")
        if self._place:
            self._legal[slot] = self._read_masks(env, observation, info, [0])

    def step(self, actions: Any, rewards: Array) -> None:
        envs, rows, shape, infos, alive = self.envs, self._rows, self._shape, self._infos, []
        given = spaces.each(actions)
        info: Info
        for lane in self.alive:
            answer = envs[lane].step(given[lane])
            try:
                observation, reward, terminated, truncated, info = answer
                usual = type(reward) in _NUMBERS and type(info) is dict
                usual = usual and type(terminated) in _FLAGS and type(truncated) in _FLAGS
            except (TypeError, ValueError):
                usual = False
            if not usual:
                method = f"{self._source.author}.step"
                observation, reward, terminated, truncated, info = step_api.of_step(answer, method)
            rewards[lane], infos[lane] = reward, info
            if terminated:
                self.terminated[lane] = True
                continue
            if type(observation) is np.ndarray and observation.shape == shape:
                rows[lane] = observation
            else:
                rows[lane] = step_api.row(self._space, observation, f"{self._source.author}.step")
            if not truncated:
                alive.append(lane)
                if self._place:
                    self._legal[lane] = self._read_masks(envs[lane], observation, info, [0])
        self.alive = alive


class _Vector(EnvBatch):
    """A lane that has ended goes on stepping, and counts again only if it is revived."""

    def reset(self, slot: int, seed: int) -> None:
        env, count = self.envs[slot], len(self.terminated)
        mode = getattr(env, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
        self._env: VectorEnv = env
        self._mode, self.terminated[:] = getattr(mode, "value", mode), False
        # Lane i gets seed + i.
        observations, info = env.reset(seed=seed % (SEEDS - env.num_envs))
        self._rows[:], self.alive = (
            spaces.flatten(self._space, observations)[:count],
            [*range(count)],
        )
        self._note_masks(observations, step_api.by_key(env, info))

    def revive(self) -> list[int]:
        lanes = [lane for lane in range(len(self.terminated)) if lane not in self.alive]
        lanes = [lane for lane in lanes if not self._resetting[lane]]
        self._rows[lanes], self.terminated[lanes] = self._latest[lanes], False
        if self._place:
            self._legal[lanes] = self._all_legal[lanes]
        for lane in lanes:
            self._infos[lane] = None
        self.alive = sorted(self.alive + lanes)
        return lanes

    def _note_masks(self, observations: Any, info: Info) -> None:
        if self._place:
            self._all_legal = self._read_masks(self._env, observations, info, self.alive)
            self._legal[self.alive] = self._all_legal[self.alive]

    def step(self, actions: Any, rewards: Array) -> None:
        env, count = self._env, len(self.terminated)
        padded = spaces.mapped(lambda part: part[np.arange(env.num_envs) % count], actions)
        if self._place:  # lanes that count for nothing go on stepping, and need legal actions too
            idle = np.setdiff1d(np.arange(env.num_envs), self.alive)
            self._masks.make_legal(padded, self._all_legal, idle)
        observations, gained, terminated, truncated, given = env.step(padded)
        ended, alive = np.logical_or(terminated, truncated), np.array(self.alive, dtype=int)
        info = step_api.by_key(env, given)
        rewards[alive] = np.asarray(gained)[alive]
        self.terminated[alive] = np.asarray(terminated)[alive]
        for key in ("is_success", "success"):
            for said in (found for found in (info, info.get("final_info", {})) if key in found):
                for lane in alive[said.get(f"_{key}", np.ones_like(ended))[alive]]:
                    self._infos[lane] = {key: said[key][lane]}
        alive = alive[~self.terminated[alive]]
        self._latest = np.array(spaces.flatten(self._space, observations))
        self._rows[alive] = self._latest[alive]
        #: The lanes whose next step is spent on their reset.
        self._resetting = ended & (self._mode != "Disabled" and "final_obs" not in info)
        if "final_obs" in info:  # the env has reset those lanes already
            for lane in alive[ended[alive]]:
                self._rows[lane] = spaces.flatten(self._space, info["final_obs"][lane])
        self.alive = alive[~ended[alive]].tolist()
        self._note_masks(observations, info)
        if self._mode == "Disabled" and ended.any():
            observations, given = env.reset(options={"reset_mask": ended})
            self._latest[ended] = spaces.flatten(self._space, observations)[ended]
            if self._place:
                info = step_api.by_key(env, given)
                self._all_legal[ended] = self._read_masks(env, observations, info, [])[ended]
