"""From whatever names an environment to something that any process can build it from."""

import copy
import importlib
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from rayopt.errors import SettingsError
from rayopt.problems.policy.envs.scalar import ScalarFunctions

#: Where an env has no time limit, episodes stop here.
DEFAULT_HORIZON = 1000
_EXTRAS = {"box2d": "box2d", "mujoco": "mujoco", "pygame": "classic-control", "ale": "atari"}


def explain(error: Exception, name: str) -> SettingsError:
    """Gymnasium's complaint in one line, with the install command where an extra is missing."""
    if isinstance(error, gym.error.DependencyNotInstalled | ImportError):
        for word, extra in _EXTRAS.items():
            if word in str(error).lower().replace(",", " ").replace("'", " ").split():
                return SettingsError(f'{name} needs an extra: pip install "gymnasium[{extra}]"')
    return SettingsError(f"cannot make {name}: {' '.join(str(error).split())}")


def _find(name: str) -> Any:
    """The spec of `Id` or `module:Id`, or else the class, factory or dynamics `module:name`."""
    module, _, key = name.rpartition(":")
    try:
        found = importlib.import_module(module) if module else None
        named = None if key in gym.registry else getattr(found, key, None)
        if found and (callable(named) or isinstance(named, ScalarFunctions)):
            return named
        versions = [s for s in gym.registry.values() if s.id.rpartition("-v")[0] == key]
        return max(versions, key=lambda s: s.version or 0) if versions else gym.spec(key)
    except (gym.error.Error, ImportError) as error:
        raise explain(error, name) from error


def _route_mujoco_warnings(spec: EnvSpec | None) -> None:
    """MuJoCo would print a model's warnings for every copy, and write them to a file."""
    if spec and str(spec.entry_point).startswith("gymnasium.envs.mujoco"):
        with suppress(ImportError):  # making the env explains that
            importlib.import_module("mujoco")
    mujoco = sys.modules.get("mujoco")
    if mujoco and mujoco.get_mju_user_warning() is None:
        mujoco.set_mju_user_warning(_warn_once)


@cache
def _warn_once(text: str) -> None:
    # Python shows a deprecation only to those who ask, and stock models are not the user's to mend.
    kind = DeprecationWarning if "deprecated" in text else RuntimeWarning
    warnings.warn(f"MuJoCo: {text}", kind, stacklevel=1)


class EnvSource:
    """Builds copies of an environment, and knows its spaces and its time limit.

    It keeps a spec and not an id, because other processes have registries of their own.
    """

    def __init__(
        self,
        env: Any,
        env_kwargs: Mapping[str, Any] | None = None,
        wrappers: Sequence[Callable[[Any], Any]] = (),
    ) -> None:
        self.kwargs, self.wrappers = dict(env_kwargs or {}), tuple(wrappers)
        maker = _find(env) if isinstance(env, str) else env
        #: Set where the env is nothing but a user's compiled dynamics.
        self.dynamics: Any = maker if isinstance(maker, ScalarFunctions) else None
        self.spec = maker if isinstance(maker, EnvSpec) else None
        self._maker: Callable[..., Any]
        if self.spec:
            self.name = self.spec.id
            self._maker = partial(gym.make, self.spec, disable_env_checker=True)
        elif self.dynamics:
            self.name, self._maker = "dynamics", self.dynamics.make_env
        elif isinstance(maker, gym.Env | gym.vector.VectorEnv):
            self.name, self._maker = type(maker.unwrapped).__name__, partial(copy.deepcopy, maker)
        elif callable(maker):
            self.name, self._maker = getattr(maker, "__name__", type(maker).__name__), maker
        else:
            raise SettingsError(f"env must be an id, a class or a factory, got {env!r}")
        sample = self.make()
        #: The number of copies in one instance of a user's own VectorEnv, or None.
        self.lanes: int | None = (
            sample.num_envs if isinstance(sample, gym.vector.VectorEnv) else None
        )
        self.observation_space = (
            sample.single_observation_space if self.lanes else sample.observation_space
        )
        self.action_space = sample.single_action_space if self.lanes else sample.action_space
        self.time_limit = _time_limit(sample)
        #: Where episodes stop, unless another horizon is given.
        self.horizon = self.time_limit or DEFAULT_HORIZON
        #: The return at which the env is registered as solved, where that still applies.
        self.threshold = _threshold(sample.spec)
        sample.close()

    def make(self, **extra: Any) -> Any:
        _route_mujoco_warnings(self.spec)
        try:
            env = self._maker(**self.kwargs | extra)
        except (gym.error.Error, ImportError, TypeError) as error:
            raise explain(error, self.name) from error
        if not isinstance(env, gym.Env | gym.vector.VectorEnv):
            raise SettingsError(f"{self.name} gave {type(env).__name__}, not a Gymnasium env")
        for wrapper in self.wrappers:
            env = wrapper(env)
        return env

    def describe(self) -> dict[str, Any]:
        wrappers = [
            getattr(getattr(w, "func", w), "__name__", type(w).__name__) for w in self.wrappers
        ]
        return {
            "env": self.name,
            "env_id": self.spec and self.spec.id,
            "env_kwargs": self.kwargs,
            "wrappers": wrappers,
        }


def _threshold(spec: EnvSpec | None) -> float | None:
    """A wrapper, an argument or another time limit may change what a return means."""

    def traits(spec: EnvSpec) -> str:
        kwargs = {name: value for name, value in spec.kwargs.items() if name != "render_mode"}
        return repr((spec.max_episode_steps, len(spec.additional_wrappers), kwargs))

    if spec and spec.id in gym.registry and traits(spec) == traits(gym.registry[spec.id]):
        return spec.reward_threshold
    return None


def _time_limit(env: Any) -> int | None:
    limits, layers = [], [env]
    while layers:
        layer = layers.pop()
        if type(layer).__name__ in ("NormalizeObservation", "NormalizeReward"):
            raise SettingsError(
                f"{type(layer).__name__} keeps statistics in each copy of the env, so results "
                "would depend on the shards; drop it, and use normalize=True for observations"
            )
        limits += [vars(layer).get(name) for name in ("_max_episode_steps", "max_episode_steps")]
        if isinstance(layer, gym.Wrapper | gym.vector.VectorWrapper):
            layers.append(layer.env)
        elif isinstance(layer, gym.vector.SyncVectorEnv):
            layers.append(layer.envs[0])
    return min((limit for limit in limits if isinstance(limit, int) and limit > 0), default=None)
