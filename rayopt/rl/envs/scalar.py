"""An environment as three functions on numbers and tuples, run in plain Python."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import Array, Json, SettingsError, checks
from rayopt.rl.envs import spaces
from rayopt.rl.envs.spaces import Space

Numbers = tuple[float, ...]
#: The next state, the reward, and whether the episode has terminated.
Transition = tuple[Numbers, float, bool]


class ScalarFunctions:
    """All of `Dynamics` that needs no compiler."""

    def __init__(
        self,
        reset: Callable[[Numbers], Numbers],
        step: Callable[[Numbers, Any, Numbers], Transition],
        observe: Callable[[Numbers], Numbers],
        *,
        action_space: Space,
        max_steps: int | None = None,
        draws: int = 4,
    ) -> None:
        self.reset, self.step, self.observe, self.action_space = reset, step, observe, action_space
        self.max_steps = None if max_steps is None else checks.whole("max_steps", max_steps)
        self.draws = checks.whole("draws", draws)
        self.first_action: int | None = None
        if isinstance(action_space, gym.spaces.Discrete):
            self.first_action, action = int(action_space.start), np.array(action_space.start)
        elif isinstance(action_space, gym.spaces.Box) and action_space.low.dtype.kind == "f":
            action = np.clip(0, action_space.low, action_space.high)
        else:
            raise SettingsError(f"Dynamics takes Discrete or float Box actions, got {action_space}")
        u = (0.5,) * self.draws
        state = _numbers("reset", reset(u))
        self.action_size, self.state_size = action.size, len(state)
        self.observation_size = len(_numbers("observe", observe(state)))
        result = step(state, self.plain_action(action), u)
        triple = isinstance(result, tuple) and len(result) == 3
        if not (triple and len(_numbers("step", result[0])) == len(state)):
            raise SettingsError(
                f"step must return (a state of {len(state)} numbers, reward, terminated)"
            )

    def plain_action(self, action: ArrayLike) -> Numbers | int:
        values = np.ravel(action).tolist()
        return tuple(values) if self.first_action is None else int(values[0])

    def make_env(self) -> gym.Env[Array, ArrayLike]:
        """The same functions, not compiled, as a Gymnasium env."""
        env = _DynamicsEnv(self)
        return gym.wrappers.TimeLimit(env, self.max_steps) if self.max_steps else env

    def require_spaces(self, observation_space: Space, action_space: Space) -> None:
        inputs = spaces.width(observation_space)
        if inputs != self.observation_size or action_space != self.action_space:
            raise SettingsError(
                f"the dynamics have {self.observation_size} observations and {self.action_space}, "
                f"but the env has {spaces.width(observation_space)} and {action_space}"
            )


def _numbers(name: str, values: Numbers) -> Numbers:
    if not (isinstance(values, tuple) and values and all(np.isscalar(value) for value in values)):
        raise SettingsError(f"{name} must give a tuple of numbers, got {values!r:.60}")
    return tuple(map(float, values))


class _DynamicsEnv(gym.Env[Array, ArrayLike]):
    def __init__(self, dynamics: ScalarFunctions) -> None:
        self._dynamics, self.action_space = dynamics, dynamics.action_space
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (dynamics.observation_size,))

    def _draw(self) -> tuple[float, ...]:
        return tuple(self.np_random.random(self._dynamics.draws).tolist())

    def _enter(self, state: Numbers) -> Array:
        self.state = tuple(map(float, state))
        return np.array(self._dynamics.observe(self.state), dtype=np.float32)

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> tuple[Array, Json]:
        super().reset(seed=seed)
        return self._enter(self._dynamics.reset(self._draw())), {}

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, Json]:
        plain = self._dynamics.plain_action(action)
        state, reward, terminated = self._dynamics.step(self.state, plain, self._draw())
        return self._enter(state), float(reward), bool(terminated), False, {}
