"""ALE's vector env, which takes every core unless it is told otherwise as it is built."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rayopt.core import SettingsError


def is_vector(env: Any) -> bool:
    inner = getattr(env, "__dict__", {})
    return "ale" in inner and "batch_size" in inner


def require_whole_steps(env: Any, name: str) -> None:
    if is_vector(env) and env.batch_size != env.num_envs:
        raise SettingsError(f"{name} steps only some of its envs at a time; drop batch_size")


@contextmanager
def one_thread() -> Iterator[None]:
    """It keeps no record of its settings, so the one way in is the call that a factory makes."""
    ale: Any = importlib.import_module("ale_py")
    interface = ale.ALEVectorInterface
    ale.ALEVectorInterface = lambda *placed, **named: interface(
        *placed, **named | {"num_threads": 1, "thread_affinity_offset": -1}
    )
    try:
        yield
    finally:
        ale.ALEVectorInterface = interface
