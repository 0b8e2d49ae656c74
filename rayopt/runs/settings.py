"""A run's settings as JSON, and the differences between two of them."""

import dataclasses
import hashlib
import json
import platform
from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib import metadata
from typing import Any

import numpy as np

from rayopt.bias.grid import Grid
from rayopt.core import Array, Json
from rayopt.runs import private
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.base import AnySolver

#: A function cannot be stored, so a schedule or a bias function is known by its values here.
_PROBES = (1, 2, 3, 10, 100, 1000)
#: Names that released folders hold, and today's.
_RENAMED = {"EpisodeCollector": "ActorCriticOracle"}
#: Settings that a released folder may lack, although today's value is not empty.
_ADDED = ("oracle.bound_arguments", "oracle.time_limit", "oracle.max_envs", "solver.")


def describe(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if np.isfinite(value) else str(value)
    if isinstance(value, Grid | list | tuple | range | np.ndarray):
        return _sequence(value)
    if isinstance(value, slice):
        return str(value)
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value):
        names = [item.name for item in dataclasses.fields(value)]
        return {"name": type(value).__name__} | {n: describe(getattr(value, n)) for n in names}
    if callable(value):
        return {"function": {str(k): _value_at(value, k) for k in _PROBES}}
    return type(value).__name__


def _sequence(values: Iterable[Any]) -> Any:
    if isinstance(values, np.ndarray):
        if values.size > 100:
            digest = hashlib.sha256(values.tobytes()).hexdigest()[:16]
            return f"{values.size} numbers, sha256 {digest}"
        return describe(values.tolist())
    return [describe(item) for item in values]


def _value_at(function: Callable[[int], float], k: int) -> float | str | None:
    try:
        return describe(float(function(k)))
    except Exception:  # a schedule may be a short table, and a prox takes other arguments
        return None


def run_settings(sampler: Sampler, solver: AnySolver, x0: Array) -> Json:
    """Everything that decides the bits of a run."""
    settings = {"oracle": sampler.oracle.describe(), "solver": solver, "x0": x0}
    settings |= {"seed": sampler.seed, "blocks": sampler.blocks, "aggregate": sampler.aggregate}
    return as_json(settings)


def as_json(settings: Json) -> Json:
    """The settings exactly as they would be read back from a file."""
    return dict(json.loads(json.dumps(describe(settings))))


def differences(stored: Any, given: Any, path: str = "") -> Iterator[str]:
    """What has changed, in words that show no private value."""
    both, secret = isinstance(stored, dict) and isinstance(given, dict), private.is_private(path)
    if both and not secret and stored.get("name") in _RENAMED:
        stored = stored | {"name": _RENAMED[stored["name"]]}
    if both and (secret or stored.get("name") == given.get("name")):
        for key in stored | given:
            inner = f"{path}.{key}".lstrip(".")
            if secret and (key in stored) != (key in given):
                yield f"{inner} has been {'left out' if key in stored else 'added'}"
            # An earlier release did not know the setting, which is the same as leaving it empty.
            elif key in stored or (given[key] and not inner.startswith(_ADDED)):
                yield from differences(stored.get(key), given.get(key), inner)
    elif stored != given and secret:
        yield f"{path} has another value"
    elif stored != given:
        stored, given = (private.public(v) for v in (stored, given))
        stored, given = (v.get("name", v) if isinstance(v, dict) else v for v in (stored, given))
        yield f"{path} was {stored!s:.80} and is now {given!s:.80}"


def versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "machine": platform.machine()}
    for name in ("rayopt", "numpy", "ray", "torch", "gymnasium", "numba"):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found
