"""An environment as three functions on numbers and tuples, run in plain Python."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from rayopt.core import checks
from rayopt.core.errors import SettingsError
from rayopt.rl.envs import spaces


class ScalarFunctions:
    """All of `Dynamics` that needs no compiler."""

    def __init__(
        self,
        reset: Callable[..., Any],
        step: Callable[..., Any],
        observe: Callable[..., Any],
        *,
        action_space: Any,
        max_steps: int | None = None,
        draws: int = 4,
    ) -> None:
        self.reset, self.step, self.observe, self.action_space = reset, step, observe, action_space
        self.max_steps = None if max_steps is None else checks.whole("max_steps", max_steps)
        self.draws = checks.whole("draws", draws)
        discrete = isinstance(action_space, gym.spaces.Discrete)
        if not (
            discrete
            or (isinstance(action_space, gym.spaces.Box) and action_space.dtype.kind == "f")
        ):
            raise SettingsError(f"Dynamics takes Discrete or float Box actions, got {action_space}")
        self.first_action = int(action_space.start) if discrete else None
        self.action_size = 1 if discrete else action_space.low.size
        u = (0.5,) * self.draws
        state = _numbers("reset", reset(u))
        self.state_size, self.observation_size = (
            len(state),
            len(_numbers("observe", observe(state))),
        )
        action = self.first_action if discrete else np.clip(0, action_space.low, action_space.high)
        result = step(state, self.plain_action(action), u)
        if not (
            isinstance(result, tuple)
            and len(result) == 3
            and len(_numbers("step", result[0])) == len(state)
        ):
            raise SettingsError(
                f"step must return (a state of {len(state)} numbers, reward, terminated)"
            )

    def plain_action(self, action: Any) -> Any:
        return tuple(np.ravel(action).tolist()) if self.first_action is None else int(action)

    def make_env(self) -> Any:
        """The same functions, not compiled, as a Gymnasium env."""
        env = _DynamicsEnv(self)
        return gym.wrappers.TimeLimit(env, self.max_steps) if self.max_steps else env

    def require_spaces(self, observation_space: Any, action_space: Any) -> None:
        if (
            spaces.width(observation_space) != self.observation_size
            or action_space != self.action_space
        ):
            raise SettingsError(
                f"the dynamics have {self.observation_size} observations and {self.action_space}, "
                f"but the env has {spaces.width(observation_space)} and {action_space}"
            )


def _numbers(name: str, values: Any) -> tuple[float, ...]:
    if not (isinstance(values, tuple) and values and all(np.isscalar(value) for value in values)):
        raise SettingsError(f"{name} must give a tuple of numbers, got {values!r:.60}")
    return tuple(map(float, values))


class _DynamicsEnv(gym.Env[Any, Any]):
    def __init__(self, dynamics: ScalarFunctions) -> None:
        self._dynamics, self.action_space = dynamics, dynamics.action_space
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (dynamics.observation_size,))

    def _draw(self) -> tuple[float, ...]:
        return tuple(self.np_random.random(self._dynamics.draws).tolist())

    def _enter(self, state: Any) -> Any:
        self.state = tuple(map(float, state))
        return np.array(self._dynamics.observe(self.state), dtype=np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        return self._enter(self._dynamics.reset(self._draw())), {}

    def step(self, action: Any) -> Any:
        action = self._dynamics.plain_action(action)
        state, reward, terminated = self._dynamics.step(self.state, action, self._draw())
        return self._enter(state), float(reward), bool(terminated), False, {}
