"""Checking compiled dynamics against a Gymnasium env."""

import ctypes
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import SettingsError
from rayopt.rl.envs import spaces
from rayopt.rl.envs.scalar import ScalarFunctions
from rayopt.rl.envs.source import EnvLike, EnvSource
from rayopt.rl.envs.spaces import Space
from rayopt.rl.kernel.layout import ALIVE, LANES, OBSERVATION, REWARD

if TYPE_CHECKING:
    from numba.core.ccallback import CFunc

#: The C functions that reset and step a tile.
Compiled = tuple["CFunc", "CFunc"]
_PROBES, _TOLERANCE = 200, 1e-5


class _Lane:
    """One episode of the compiled functions, in the first lane of a tile."""

    def __init__(self, dynamics: ScalarFunctions, compiled: Compiled, seed: int) -> None:
        self._dynamics, self._step, self._time = dynamics, compiled[1], 0
        sizes = [OBSERVATION, dynamics.observation_size, dynamics.action_size, dynamics.state_size]
        self._tile = np.zeros((sum(sizes), LANES))
        _, self.observation, self._action, self.state = np.split(
            self._tile[:, 0], np.cumsum(sizes)[:-1]
        )
        self._keys = np.random.default_rng([1, seed]).integers(2**64, size=LANES, dtype=np.uint64)
        self._call(compiled[0])

    def _call(self, function: "CFunc") -> None:
        tile = self._tile.ctypes.data_as(ctypes.POINTER(ctypes.c_double))
        function.ctypes(
            tile, self._keys.ctypes.data_as(ctypes.POINTER(ctypes.c_uint64)), self._time
        )
        self._time += 1

    def step(self, action: ArrayLike) -> tuple[float, bool]:
        self._tile[ALIVE, 0] = 1
        self._action[:] = np.ravel(action) - (self._dynamics.first_action or 0)
        self._call(self._step)
        return float(self._tile[REWARD, 0]), not self._tile[ALIVE, 0]


def check(
    dynamics: ScalarFunctions,
    compiled: Compiled,
    given: EnvLike,
    state: Callable[[Any], ArrayLike] | None,
    episodes: int,
    tolerance: float,
) -> None:
    from scipy.stats import ks_2samp

    source = EnvSource(given)
    dynamics.require_spaces(source.observation_space, source.action_space)
    env, theirs, ours = source.make(), [], []
    assert isinstance(env, gym.Env)
    horizon = source.horizon
    env.action_space.seed(0)
    for episode in range(episodes):
        first = spaces.flatten(source.observation_space, env.reset(seed=episode)[0])
        twin, gain = _Lane(dynamics, compiled, episode), 0.0
        for t in range(horizon):
            action = env.action_space.sample()
            if state:
                twin.state[:] = before = np.array(state(env.unwrapped), dtype=float)
            observation, reward, terminated, truncated, _ = env.step(action)
            gain += float(reward)
            if state:
                gained, ended = twin.step(action)
                pairs: list[tuple[str, Any, Any]] = [("reward", gained, reward)]
                pairs.append(("terminated", ended, terminated))
                if not terminated:  # no policy sees that observation, so the kernel skips it
                    seen = spaces.flatten(source.observation_space, observation)
                    pairs.append(("observation", twin.observation, seen))
                for name, got, wanted in pairs:
                    if not np.allclose(got, wanted, rtol=tolerance, atol=tolerance):
                        raise SettingsError(
                            f"episode {episode}, step {t}: from state {before} with action "
                            f"{action}, {name} is {got} here and {wanted} in {source.name}"
                        )
            if terminated or truncated:
                break
        theirs.append([*first, gain])
        ours.append(_random_episode(_Lane(dynamics, compiled, episode), env.action_space, horizon))
    source.close(env)
    names = [f"entry {i} of the first observation" for i in range(dynamics.observation_size)]
    names += [] if state else ["the return"]
    # Rounding keeps a constant in float32 from differing from the same constant in float64.
    columns = (np.array(rows, dtype=np.float32).round(5).T for rows in (ours, theirs))
    for name, got, wanted in zip(names, *columns, strict=False):
        if ks_2samp(got, wanted, method="asymp").pvalue < 1e-5:
            raise SettingsError(
                f"{name} is {got.mean():.4g} ± {got.std():.2g} in the dynamics and "
                f"{wanted.mean():.4g} ± {wanted.std():.2g} in {source.name}, under random actions"
            )


def _random_episode(lane: _Lane, action_space: Space, horizon: int) -> list[float]:
    first, gain = lane.observation.copy(), 0.0
    for _ in range(horizon):
        reward, terminated = lane.step(action_space.sample())
        gain += reward
        if terminated:
            break
    return [*first, gain]


def difference(
    twin: ScalarFunctions, reach: tuple[list[float], list[float]], source: EnvSource
) -> tuple[str | None, int]:
    """Where a stock env departs from its twin, and the steps taken from all over `reach`."""
    if source.action_space != twin.action_space:
        return f"its actions are {source.action_space}", 0
    source.spend_on_setup(_PROBES)
    env, rng = source.make(), np.random.default_rng(0)
    env.action_space.seed(0)
    try:
        for seed in range(_PROBES):
            u = tuple(np.random.default_rng(seed).random(twin.draws).tolist())
            pairs: list[tuple[str, Any, Any]] = [
                ("first observation", env.reset(seed=seed)[0], twin.observe(twin.reset(u)))
            ]
            state, action = rng.uniform(*reach).astype(np.float32), env.action_space.sample()
            env.unwrapped.state = state.astype(float)  # type: ignore[union-attr]
            observation, reward, terminated, *_ = env.step(action)
            after, gain, ended = twin.step(tuple(state.tolist()), twin.plain_action(action), u)
            pairs += [("observation", observation, twin.observe(after)), ("reward", reward, gain)]
            pairs += [("ending", terminated, ended)]
            for name, real, ours in pairs:
                gaps = np.abs(np.subtract(real, ours, dtype=float))
                if not (gaps <= _TOLERANCE * (1 + np.abs(ours))).all():
                    return f"its {name} is not the stock one", seed + 1
    except Exception as error:
        return f"it raised {error!r:.80}", seed
    finally:
        source.close(env)
    return None, _PROBES
