"""Seeding the random generators that an env uses besides the one that Gymnasium gives it."""

import copy
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import gymnasium as gym
import numpy as np

from rayopt.rl.envs.external_state import ExternalState
from rayopt.rl.envs.legacy import Env
from rayopt.rl.envs.wrappers import layers


def _numpy_state() -> Any:
    state: Any = np.random.get_state(legacy=False)
    if state["bit_generator"] == "MT19937":  # it reads a list ten times as fast as an array
        state["state"]["key"] = state["state"]["key"].tolist()
    return state


def _generators() -> dict[str, tuple[Callable[..., Any], ...]]:
    """How to seed, read and set each global generator."""
    found: dict[str, tuple[Callable[..., Any], ...]] = {
        "random": (random.seed, random.getstate, random.setstate),
        "numpy": (np.random.seed, _numpy_state, np.random.set_state),
    }
    if generator := getattr(sys.modules.get("torch"), "default_generator", None):
        found["torch"] = generator.manual_seed, generator.get_state, generator.set_state
    return found


@contextmanager
def watching() -> Iterator[list[str]]:
    """At its end, the list names the global generators that were used. Those are set back."""
    before = {name: (read, put, read()) for name, (_, read, put) in _generators().items()}
    used: list[str] = []
    yield used
    for name, (read, put, state) in before.items():
        if _plain(read()) != _plain(state):
            used.append(name)
            put(state)


def _plain(state: Any) -> Any:
    return state if isinstance(state, tuple | dict) else state.numpy().tobytes()


class GlobalSeed:
    """Within it, the global generators follow a seed. It may be left and entered again."""

    def __init__(self, seed: int) -> None:
        self._seed, self._states = seed, dict[str, Any]()

    @property
    def used(self) -> bool:
        """Whether anything has drawn from it."""
        with (fresh := copy.copy(self)):
            restart_globals(self._seed)
        return any(
            _plain(fresh._states[name]) != _plain(state) for name, state in self._states.items()
        )

    def __enter__(self) -> None:
        self._outside, self._states = {}, dict(self._states)
        for name, (seed, read, put) in _generators().items():
            self._outside[name] = read, put, read()
            put(self._states[name]) if name in self._states else seed(_scrambled(self._seed))

    def __exit__(self, *_: object) -> None:
        for name, (read, put, state) in self._outside.items():
            self._states[name] = read()
            put(state)


def restart_globals(seed: int) -> None:
    """Within a `GlobalSeed`: go on as a new one would."""
    for seeder, _, _ in _generators().values():
        seeder(_scrambled(seed))


def _scrambled(seed: int) -> int:
    """An env may seed a generator of its own with the very number that it was given."""
    return (seed * 2654435761 + 1) % 2**32


def reseed(env: Env, seed: int) -> None:
    """Seed every generator that the env holds or that its code names."""
    parts: list[Any] = layers(env)
    for number, layer in enumerate(parts):
        if isinstance(layer, gym.Env) and not isinstance(layer, gym.Wrapper):
            layer.np_random = np.random.default_rng([seed, number, 1])
    held = [value for layer in parts for value in (*_held(layer, 2), *_named(layer.__class__))]
    for number, value in enumerate(held):
        own = (seed + number * 2654435761) % 2**32
        if isinstance(value, np.random.Generator):
            value.bit_generator.state = type(value.bit_generator)(own).state
        elif isinstance(value, np.random.RandomState | random.Random | gym.Space):
            value.seed(own)
        elif type(value).__name__ == "Generator" and hasattr(value, "manual_seed"):
            value.manual_seed(own)


def _held(owner: Any, depth: int) -> Iterator[Any]:
    """Only generators, and by name, since a used env has more attributes than a new one."""
    for _, value in sorted(getattr(owner, "__dict__", {}).items()):
        if _is_generator(value):
            yield value
        elif depth > 1 and not callable(value) and not isinstance(value, type(sys)):
            yield from _held(value, depth - 1)


@cache
def _named(kind: type) -> list[Any]:
    return [value for value in ExternalState([kind]).values() if _is_generator(value)]


def _is_generator(value: Any) -> bool:
    kinds = (np.random.RandomState, random.Random, gym.Space)
    return isinstance(value, kinds) or type(value).__name__ == "Generator"
