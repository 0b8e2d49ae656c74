"""Copies of a Gymnasium env that step together, each in an episode of its own."""

from abc import ABC, abstractmethod
from functools import partial
from operator import itemgetter
from types import MappingProxyType
from typing import Any

import numpy as np
from gymnasium import spaces as gym_spaces
from gymnasium.vector import VectorEnv

from rayopt.core import Array
from rayopt.rl.envs import failures, infos, pooled, seeding, spaces, step_api
from rayopt.rl.envs.copies import Copy
from rayopt.rl.envs.infos import InfoLog
from rayopt.rl.envs.legacy import Env
from rayopt.rl.envs.masks import KEY, Masks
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
        self._copies: dict[int, Copy] = {}
        #: Unless it is None, what a step raises goes here by lane, and that lane ends.
        self.errors: dict[int, Exception] | None = None
        #: By slot, where the numbers in its infos go.
        self.logs: dict[int, InfoLog] = {}
        self.alive, self._source = list(range(count)), source
        self._space, self._masks = source.observation_space, Masks(source.action_space)
        self._place = source.mask_place if masked else None
        inputs = spaces.width(self._space)
        self.terminated = np.zeros(count, dtype=bool)
        self.observations = np.ones((count, inputs + masked * self._masks.width), np.float32)
        self._rows, self._legal = np.split(self.observations, [inputs], axis=1)
        self._infos: list[Info | None] = [None] * count
        self._raw: Any = [None] * count
        self._shape = self._space.shape if isinstance(self._space, gym_spaces.Box) else None
        #: The rows in the shape of a Box's observations, which go there with no further copy.
        self._boxes = self._rows.reshape(count, *(inputs,) if self._shape is None else self._shape)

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

    @abstractmethod
    def observation(self, lane: int) -> Any:
        """As the env gave it, for a controller. It is None while a lane has no agent."""

    def watched(self, lanes: list[int]) -> Array:
        """By lane, what the last info of these has under `EnvSource.watched`.

        It is NaN where the info has nothing, and infinite where that is no finite number.
        """
        found = np.full((len(self.terminated), len(self._source.watched)), np.nan)
        for column, name in enumerate(self._source.watched):
            for lane in lanes:
                if (said := self._said(lane, name)) is not None:
                    number = infos.number(said)
                    found[lane, column] = number if number == number else np.inf
        return found

    def _said(self, lane: int, name: str) -> Any:
        return infos.entry(self._infos[lane] or {}, name)

    def _reset(self, slot: int, seed: int) -> Any:
        self._copies[slot] = copy = self._source.copies.of(self.envs[slot])
        return copy.call(partial(copy.env.reset, seed=seed))

    def _fail(self, lanes: list[int], error: Exception) -> None:
        if self.errors is None or not failures.survivable(error):
            raise error
        self.errors |= dict.fromkeys(lanes, error)

    def _read_masks(self, slot: int, observation: Any, info: Info, lanes: list[int]) -> Array:
        """The env's flat masks. Those of `lanes` must leave a choice."""
        assert self._place
        read = partial(self._masks.read, self._place, self.envs[slot], observation, info)
        calls_env = self._place == "method"
        mask, name = self._copies[slot].call(read, deep=False) if calls_env else read()
        name = f"{self._source.author}'s {name}"
        legal = self._masks.flat(mask, name, self._source.lanes or 1)
        if self._place == "info" and self._source.lanes and f"_{KEY}" in info:
            legal[~np.asarray(info[f"_{KEY}"])] = True  # those lanes gave no mask
        self._masks.require_choice(legal[lanes], name)
        return legal


def empty(source: EnvSource, count: int, masked: bool) -> EnvBatch:
    kind = _Agents if source.roster else _Vector if source.lanes else _Copies
    return kind(source, count, masked)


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
    def observation(self, lane: int) -> Any:
        return self._raw[lane]

    def reset(self, slot: int, seed: int) -> None:
        self.terminated[slot], self._infos[slot] = False, None
        observation, info = step_api.of_reset(self._reset(slot, seed))
        self._raw[slot] = observation
        self._rows[slot] = step_api.row(self._space, observation, f"{self._source.author}.reset")
        if self._place:
            self._legal[slot] = self._read_masks(slot, observation, info, [0])

    def step(self, actions: Any, rewards: Array) -> None:
        copies, rows, shape, said, alive = self._copies, self._rows, self._shape, self._infos, []
        given, logs, method = spaces.each(actions), self.logs, f"{self._source.author}.step"
        boxes, raw = self._boxes, self._raw
        info: Info
        for lane in self.alive:
            try:
                answer = copies[lane].step(given[lane])
                try:
                    observation, reward, terminated, truncated, info = answer
                    usual = type(reward) in _NUMBERS and type(info) is dict
                    usual = usual and type(terminated) in _FLAGS and type(truncated) in _FLAGS
                except (TypeError, ValueError):
                    usual = False
                if not usual:
                    observation, reward, terminated, truncated, info = step_api.of_step(
                        answer, method
                    )
                rewards[lane], said[lane], raw[lane] = reward, info, observation
                if info and logs:
                    logs[lane].add(info)
                if terminated:
                    self.terminated[lane] = True
                    continue
                if type(observation) is np.ndarray and observation.shape == shape:
                    boxes[lane] = observation
                else:
                    rows[lane] = step_api.row(self._space, observation, method)
                if not truncated:
                    # NaN ends the episode, and may have spoilt the mask too.
                    if self._place and np.isfinite(rows[lane]).all():
                        self._legal[lane] = self._read_masks(lane, observation, info, [0])
                    alive.append(lane)
            except Exception as error:
                self._fail([lane], error)
        self.alive = alive


class _Agents(EnvBatch):
    """Each env is an `Agents`, whose lanes start and end together."""

    def _lanes(self, slot: int) -> slice:
        return slice(slot * self._source.agents, (slot + 1) * self._source.agents)

    def observation(self, lane: int) -> Any:
        slot, own = divmod(lane, self._source.agents)
        return self.envs[slot].seen.get(own)

    def reset(self, slot: int, seed: int) -> None:
        lanes, rows = self._lanes(slot), self._reset(slot, seed)[0]
        self.observations[lanes] = rows[:, : self.observations.shape[1]]
        self.terminated[lanes], self._infos[lanes] = False, [None] * len(rows)

    def step(self, actions: Any, rewards: Array) -> None:
        count, width, alive = self._source.agents, self.observations.shape[1], list[int]()
        for first in self.alive[::count]:
            lanes, copy = self._lanes(first // count), self._copies[first // count]
            try:
                answer = copy.step(spaces.mapped(itemgetter(lanes), actions))
            except Exception as error:
                self._fail([*range(first, first + count)], error)
                continue
            rows, rewards[lanes], terminated, truncated, info = answer
            self.observations[lanes], self._infos[lanes] = rows[:, :width], [info] * count
            if info and self.logs:
                self.logs[first // count].add(info)
            if terminated:
                self.terminated[lanes] = True
            elif not truncated:
                alive += range(first, first + count)
        self.alive = alive


class _Vector(EnvBatch):
    """A lane that has ended goes on stepping, and counts again only if it is revived."""

    _info: Info = MappingProxyType({})

    def observation(self, lane: int) -> Any:
        return spaces.mapped(itemgetter(lane), self._raw)

    def reset(self, slot: int, seed: int) -> None:
        env, count = self.envs[slot], len(self.terminated)
        mode = getattr(env, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
        self._env: VectorEnv = env
        self._pooled = env.unwrapped if isinstance(env.unwrapped, pooled.Pooled) else None
        self._all = np.ones(env.num_envs, dtype=bool)
        self._mode, self.terminated[:] = getattr(mode, "value", mode), False
        # Lane i gets seed + i.
        observations, info = self._reset(slot, seed % (SEEDS - env.num_envs))
        self._rows[:], self.alive = (
            spaces.flatten(self._space, observations)[:count],
            [*range(count)],
        )
        #: The lanes whose next step is spent on their reset.
        self._resetting = np.zeros(env.num_envs, dtype=bool)
        self._note(observations, step_api.by_key(info))

    def revive(self) -> list[int]:
        if len(self.alive) == len(self.terminated):
            return []
        idle = ~self._resetting[: len(self.terminated)]
        idle[self.alive] = False
        lanes: list[int] = idle.nonzero()[0].tolist()
        if not np.isfinite(self._latest[lanes]).all():  # it shows at the next step
            self._fail(lanes, failures.non_finite(self._source, "reset", 0.0))
            return []
        self._rows[lanes], self.terminated[lanes] = self._latest[lanes], False
        if self._place:
            self._legal[lanes] = self._all_legal[lanes]
        for lane in lanes:
            self._infos[lane] = None
        self.alive = sorted(self.alive + lanes)
        return lanes

    def _note(self, observations: Any, info: Info) -> None:
        self._raw = observations
        if self._place:
            self._all_legal = self._read_masks(0, observations, info, self.alive)
            self._legal[self.alive] = self._all_legal[self.alive]

    def step(self, actions: Any, rewards: Array) -> None:
        alive = self.alive
        try:
            self._step(actions, rewards)
        except Exception as error:
            self._fail(alive or [0], error)

    def _step(self, actions: Any, rewards: Array) -> None:
        env, live = self._env, self._all
        if len(self.alive) < env.num_envs:
            live = np.zeros_like(live)
            live[self.alive] = True
        answer = step_api.without_cost(self._copies[0].step(self._for_all(actions, live)))
        observations, gained, terminated, truncated, given = answer
        ended, info = np.logical_or(terminated, truncated), step_api.by_key(given)
        if info and self.logs:
            self.logs[0].add_lanes(info, live)
        self._note_successes(info, live)
        self._info = info
        if live is self._all and not np.count_nonzero(ended):  # the usual step
            rewards[:] = gained
            self._rows[:] = self._flat(observations)
            self._note(observations, info)
            return
        alive = live.nonzero()[0]
        rewards[alive] = np.asarray(gained)[alive]
        self.terminated[alive] = np.asarray(terminated)[alive]
        alive = alive[~self.terminated[alive]]
        self._latest = np.array(self._flat(observations), np.float32)
        self._rows[alive] = self._latest[alive]
        self._resetting = ended & (self._mode != "Disabled" and "final_obs" not in info)
        if "final_obs" in info:  # the env has reset those lanes already
            for lane in alive[ended[alive]]:
                self._rows[lane] = spaces.flatten(self._space, info["final_obs"][lane])
        self.alive = alive[~ended[alive]].tolist()
        self._note(observations, info)
        if self._mode == "Disabled" and ended.any():
            self._reset_lanes(ended)

    def _for_all(self, actions: Any, live: Array) -> Any:
        """Lanes that count for nothing need actions too, unless the env can leave them out."""
        count = len(self.terminated)
        if self._place or count < len(live):
            actions = spaces.mapped(lambda part: part[np.arange(len(live)) % count], actions)
        if self._place:
            self._masks.make_legal(actions, self._all_legal, (~live).nonzero()[0])
        elif self._pooled:
            self._pooled.busy = None if live is self._all else live | self._resetting
        return actions

    def _flat(self, observations: Any) -> Array:
        plain = type(observations) is np.ndarray and observations.shape[1:] == self._shape
        return (
            observations.reshape(len(observations), -1)
            if plain
            else spaces.flatten(self._space, observations)
        )

    def _said(self, lane: int, name: str) -> Any:
        for info in (self._info.get("final_info", {}), self._info):
            values, held = infos.entry(info, name), info.get(f"_{name}")
            if np.ndim(values) and (held is None or held[lane]):
                return values[lane]
        return None

    def _note_successes(self, info: Info, live: Array) -> None:
        for key in ("is_success", "success"):
            for said in (info, info.get("final_info", ())):
                if key in said:
                    for lane in np.flatnonzero(live & said.get(f"_{key}", True)):
                        self._infos[lane] = {key: said[key][lane]}

    def _reset_lanes(self, ended: Array) -> None:
        reset = partial(self._env.reset, options={"reset_mask": ended})
        observations, given = self._copies[0].call(reset)
        self._latest[ended] = self._flat(observations)[ended]
        if self._place:
            info = step_api.by_key(given)
            self._all_legal[ended] = self._read_masks(0, observations, info, [])[ended]
