"""What names an env: finding it, and what its registration and its signature say."""

import gc
import importlib
import inspect
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import metadata
from multiprocessing.connection import Connection
from types import FunctionType, ModuleType
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator

from rayopt.core import SettingsError
from rayopt.rl.envs.legacy import Env
from rayopt.rl.envs.scalar import ScalarFunctions

_EXTRAS = {"box2d": "box2d", "mujoco": "mujoco", "pygame": "classic-control", "ale": "atari"}
#: What names an env: an id or its spec, a class or a factory, an instance, or dynamics.
EnvLike = str | EnvSpec | Callable[..., Any] | Env | ScalarFunctions


def explain(error: Exception, name: str) -> SettingsError:
    """Gymnasium's complaint in one line, with the install command where an extra is missing."""
    if isinstance(error, gym.error.DependencyNotInstalled | ImportError):
        for word, extra in _EXTRAS.items():
            if word in str(error).lower().replace(",", " ").replace("'", " ").split():
                return SettingsError(f'{name} needs an extra: pip install "gymnasium[{extra}]"')
    text = str(error).partition(" was raised from the environment creator")[0]  # then come values
    return SettingsError(f"cannot make {name}: {' '.join(text.split())}")


def find(name: str) -> EnvLike:
    """The spec of `Id` or `module:Id`, or else the class, factory or dynamics `module:name`."""
    module, _, key = name.rpartition(":")
    try:
        found = importlib.import_module(module) if module else None
        _load_plugin(key)
        named = None if key in gym.registry else getattr(found, key, None)
        if found and (callable(named) or isinstance(named, ScalarFunctions)):
            return named
        versions = [s for s in gym.registry.values() if s.id.rpartition("-v")[0] == key]
        return max(versions, key=lambda s: s.version or 0) if versions else gym.spec(key)
    except (gym.error.Error, ImportError) as error:
        raise explain(error, name) from error


def _load_plugin(key: str) -> None:
    """Some packages, as MinAtar, register ids through an entry point that Gymnasium ignores."""
    namespace = key.rpartition("/")[0]
    if namespace and not any(spec.namespace == namespace for spec in gym.registry.values()):
        for plugin in metadata.entry_points(group="gymnasium.envs", name=namespace):
            plugin.load()()


def route_mujoco_warnings(spec: EnvSpec | None) -> None:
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


def threshold(spec: EnvSpec | None) -> float | None:
    """A wrapper, an argument or another time limit may change what a return means."""

    def traits(spec: EnvSpec) -> str:
        kwargs = {name: value for name, value in spec.kwargs.items() if name != "render_mode"}
        return repr((spec.max_episode_steps, len(spec.additional_wrappers), kwargs))

    if spec and spec.id in gym.registry and traits(spec) == traits(gym.registry[spec.id]):
        return spec.reward_threshold
    return None


def index_kind(maker: Any) -> str | None:
    """The kind of a factory's or a spec's parameter `index`, if it requires one."""
    with suppress(Exception):  # it has none, or making the env will explain what is wrong
        if isinstance(maker, EnvSpec):
            given, maker = "index" in maker.kwargs, maker.entry_point
            maker = None if given else load_env_creator(maker) if isinstance(maker, str) else maker
        found = inspect.signature(maker).parameters["index"]
        return found.kind.name if found.default is found.empty else None
    return None


def holds_connection(env: object) -> bool:
    """Whether a deep copy would meet a pipe. Its copy shares the descriptor, and closes it."""
    seen, left = set[int](), [env]
    while left:
        if isinstance(one := left.pop(), Connection):
            return True
        if id(one) not in seen and not isinstance(one, type | ModuleType | FunctionType):
            seen.add(id(one))
            left += gc.get_referents(one)
    return False
