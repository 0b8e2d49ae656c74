"""Tiles whose copies are lanes of compiled dynamics."""

import ctypes
import math
from typing import Any

import numpy as np

from rayopt.core import Array, Conditions
from rayopt.rl.envs.infos import InfoLog
from rayopt.rl.envs.pool import EnvPool
from rayopt.rl.envs.tiles import Tiles
from rayopt.rl.kernel import machine_code
from rayopt.rl.kernel.dynamics import Dynamics
from rayopt.rl.kernel.layout import ALIVE, LANES, OBSERVATION, REWARD, aligned

#: Odd numbers that spread a seed over a key, and that move a key on by one step.
_SPREAD, _TICK = 0xD1342543DE82EF95, np.uint64(0xDA942042E4DD58B5)


class _Lanes:
    """A tile's memory, and its addresses for the compiled loops."""

    def __init__(self, dynamics: Dynamics) -> None:
        height = OBSERVATION + dynamics.observation_size + dynamics.action_size
        self.cells = aligned((height + dynamics.state_size, LANES), float)
        self.keys = np.zeros(LANES, dtype=np.uint64)
        self.arguments = (
            self.cells.ctypes.data_as(ctypes.POINTER(ctypes.c_double)),
            self.keys.ctypes.data_as(ctypes.POINTER(ctypes.c_uint64)),
            0,
        )


class _CompiledTile:
    def __init__(self, dynamics: Dynamics) -> None:
        self._reset, self._step = machine_code.loops(dynamics)
        self._lanes, self._scratch = _Lanes(dynamics), _Lanes(dynamics)
        edges = np.cumsum([OBSERVATION, dynamics.observation_size, dynamics.action_size])
        _, self._seen, self._actions, _ = np.split(self._lanes.cells, edges)
        self._first = dynamics.first_action or 0
        self.observations = np.zeros((LANES, dynamics.observation_size), dtype=np.float32)
        self.terminated, self.alive = np.zeros(LANES, dtype=bool), list[int]()
        self.errors: dict[int, Exception] | None = None
        self.logs: dict[int, InfoLog] = {}

    def reset(self, lane: int, seed: int) -> None:
        self._scratch.keys[0] = self._lanes.keys[lane] = seed * _SPREAD % 2**64
        self._reset(*self._scratch.arguments)
        self._lanes.cells[:, lane] = self._scratch.cells[:, 0]
        self.observations[lane], self.terminated[lane] = self._seen[:, lane], False

    def watched(self, lanes: list[int]) -> Array:
        return np.zeros((LANES, 0))

    def observation(self, lane: int) -> Array:
        return self.observations[lane].copy()

    def step(self, actions: Any, rewards: Array) -> None:
        cells, live = self._lanes.cells, np.zeros(LANES, dtype=bool)
        live[self.alive] = True
        cells[ALIVE], self._actions[:] = live, actions.reshape(LANES, -1).T - self._first
        self._lanes.keys += _TICK * live
        self._step(*self._lanes.arguments)
        np.copyto(rewards, cells[REWARD], where=live)
        self.observations[:] = self._seen.T
        if (ended := live > cells[ALIVE]).any():
            self.terminated |= ended
            self.alive = np.flatnonzero(cells[ALIVE]).tolist()

    def revive(self) -> list[int]:
        return []

    def success(self, lane: int) -> float:
        return math.nan


class CompiledTiles(Tiles):
    draws_globally = False
    cap = LANES

    def __init__(self, pool: EnvPool, dynamics: Dynamics) -> None:
        super().__init__(pool, masked=False)
        self.lanes, self.slots = 1, LANES
        self._dynamics, self._compiled = dynamics, dict[int, _CompiledTile]()

    def tile(self, copy: int) -> _CompiledTile:
        if copy // LANES not in self._compiled:
            self._compiled[copy // LANES] = _CompiledTile(self._dynamics)
        return self._compiled[copy // LANES]

    def _reset(self, copy: int, seed: int, conditions: Conditions) -> None:
        tile = self.tile(copy)
        tile.reset(copy % LANES, seed)
        self._require_finite(tile.observations[copy % LANES])

    def stop(self, copy: int, *, failed: bool = False) -> None:
        return
