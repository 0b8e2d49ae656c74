"""Gymnasium spaces: observations as flat rows, nested values, and spaces as JSON."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from rayopt.core import Array, Json, SettingsError, sizes

Space = spaces.Space[Any]


def children(space: "spaces.Tuple[Any] | spaces.Dict") -> list[tuple[Any, Space]]:
    """The (key, space) pairs of a Tuple or Dict."""
    return list(space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces))


def shape_of(space: Space) -> tuple[int, ...]:
    return space.shape or ()


def mapped(function: Callable[[Any], Any], nested: Any) -> Any:
    """Dicts and tuples of what the function makes of each leaf of a space or a value."""
    if isinstance(nested, dict | spaces.Dict):
        return {key: mapped(function, part) for key, part in nested.items()}
    if isinstance(nested, tuple | spaces.Tuple):
        return tuple(mapped(function, part) for part in nested)
    return function(nested)


def leaves(nested: Any) -> list[Any]:
    found: list[Any] = []
    mapped(found.append, nested)
    return found


def each(actions: Any) -> Any:
    """A batch of actions by lane. A Discrete one is a Python int."""
    if type(actions) is np.ndarray:
        return actions.tolist() if actions.ndim == 1 and actions.dtype.kind == "i" else actions
    if isinstance(actions, dict):
        return [dict(zip(actions, one, strict=True)) for one in each(tuple(actions.values()))]
    return list(zip(*map(each, actions), strict=True))


def categories(space: "spaces.Discrete[Any] | spaces.MultiDiscrete") -> list[tuple[int, int]]:
    """The first value and the number of values of each entry of a Discrete or MultiDiscrete."""
    counts = space.n if isinstance(space, spaces.Discrete) else space.nvec
    return list(zip(np.ravel(space.start).tolist(), np.ravel(counts).tolist(), strict=True))


def width(space: Space) -> int:
    """The length of a flat observation."""
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        return math.prod(space.shape)
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        return sum(count for _, count in categories(space))
    if isinstance(space, spaces.Tuple | spaces.Dict):
        return sum(width(child) for _, child in children(space))
    raise SettingsError(
        f"{type(space).__name__} observations have no fixed length; wrap the env so that it gives "
        "Box, Discrete, MultiDiscrete, MultiBinary, Tuple or Dict"
    )


def without_text(space: Space) -> tuple[Space, list[str]]:
    """A Dict without its entries that are text, at any depth, and the names of those."""
    if not isinstance(space, spaces.Dict):
        return space, []
    kept, dropped = [], []
    for key, child in children(space):
        child, inner = without_text(child)
        dropped += [f"{key}.{name}" for name in inner]
        if child.dtype is not None and child.dtype.kind in "US":
            dropped.append(str(key))
        elif leaves(child):
            kept.append((key, child))
    return (spaces.Dict(kept) if dropped else space), dropped


def one_hot_sizes(space: Space) -> Array:
    """For each entry of a flat observation, the length of its one-hot code, or 0 for a number."""
    if isinstance(space, spaces.Tuple | spaces.Dict):
        return np.concatenate([one_hot_sizes(child) for _, child in children(space)])
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        counts = [count for _, count in categories(space)]
        return np.repeat(counts, counts)
    return np.zeros(width(space), dtype=int)


def flatten(space: Space, observation: Any) -> Array:
    """One observation as a row, or a batch as rows. Discrete values become one-hot."""
    if isinstance(space, spaces.Tuple | spaces.Dict):
        if isinstance(observation, list) and isinstance(observation[0], tuple | dict):
            return np.stack([flatten(space, one) for one in observation])
        parts = [flatten(child, observation[key]) for key, child in children(space)]
        return np.concatenate(parts, axis=-1)
    values, shape = np.asarray(observation), shape_of(space)
    batch = values.shape[: max(values.ndim - len(shape), 0)]
    if len(batch) > 1 or values.shape[len(batch) :] != shape:
        raise SettingsError(
            f"expected one observation of shape {shape} or a batch, got {values.shape}"
        )
    values = values.reshape(*batch, math.prod(shape))
    if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        return values.astype(np.float32)
    entries = enumerate(categories(space))
    hot = [values[..., i, None] == first + np.arange(n) for i, (first, n) in entries]
    flat = np.concatenate(hot, axis=-1).astype(np.float32)
    if flat.sum() != values.size:
        raise SettingsError(f"the observation {observation!r:.60} lies outside {space}")
    return flat


def alike(one: Space, other: Space) -> bool:
    """Whether they are equal but for precision, as EnvPool's and Gymnasium's are."""
    if isinstance(one, spaces.Box) and isinstance(other, spaces.Box):
        bounds = [np.array([box.low, box.high]) for box in (one, other)]
        same = one.shape == other.shape and bounds[0].dtype.kind == bounds[1].dtype.kind
        return same and np.allclose(bounds[0], bounds[1])
    if isinstance(one, spaces.MultiBinary) and isinstance(other, spaces.MultiBinary):
        return one.shape == other.shape  # Gymnasium tells n=3 from n=[3]
    if isinstance(one, spaces.Tuple | spaces.Dict) and isinstance(other, type(one)):
        ours, its = dict(children(one)), dict(children(other))
        return ours.keys() == its.keys() and all(alike(ours[key], its[key]) for key in ours)
    return one == other


def keys(space: Space) -> list[Any]:
    """The keys of all its Dicts, in the order in which they are flattened."""
    if not isinstance(space, spaces.Tuple | spaces.Dict):
        return []
    own = isinstance(space, spaces.Dict)
    return [name for key, child in children(space) for name in [key] * own + keys(child)]


def in_order(space: Space, like: Space) -> Space:
    """The same space, with the keys of its Dicts in the order that they have in another."""
    if isinstance(space, spaces.Tuple | spaces.Dict) and isinstance(like, type(space)):
        own, wanted = dict(children(space)), dict(children(like))
        if own.keys() == wanted.keys():
            parts = [(key, in_order(own[key], child)) for key, child in wanted.items()]
            plain = isinstance(space, spaces.Tuple)
            return spaces.Tuple([part for _, part in parts]) if plain else spaces.Dict(parts)
    return space


def require_bounded(observations: Space, actions: Space) -> None:
    """Refuse spaces that are too large to train on."""
    for what, space, most in [
        ("an observation", observations, sizes.OBSERVATION),
        ("an action", actions, sizes.ACTION),
    ]:
        parts = [one for one in leaves(space) if one.shape is not None]
        count = sum(math.prod(shape_of(one)) for one in parts)
        sizes.within(f"the size of {what}", count, most)
        whole = [one for one in parts if isinstance(one, spaces.Discrete | spaces.MultiDiscrete)]
        sizes.within(f"the number of discrete values in {what}", sum(map(width, whole)), most)


def to_json(space: Space) -> Json:
    if isinstance(space, spaces.Tuple | spaces.Dict):
        kind = "Tuple" if isinstance(space, spaces.Tuple) else "Dict"
        return {"kind": kind, "spaces": [[key, to_json(child)] for key, child in children(space)]}
    if isinstance(space, spaces.MultiBinary):
        return {"kind": "MultiBinary", "shape": list(space.shape)}
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        n = space.n if isinstance(space, spaces.Discrete) else space.nvec
        found = {"n": n.tolist(), "start": space.start.tolist(), "dtype": str(space.dtype)}
        return {"kind": "MultiDiscrete" if n.ndim else "Discrete", **found}
    assert isinstance(space, spaces.Box)
    bounds = {"low": space.low.tolist(), "high": space.high.tolist()}
    return {"kind": "Box", "dtype": str(space.dtype), **bounds}


def from_json(stored: Json) -> Space:
    # The oldest Gymnasium has only int64 for a Discrete, and no argument for it.
    typed = {} if stored.get("dtype", "int64") == "int64" else {"dtype": stored["dtype"]}
    match stored["kind"]:
        case "Tuple":
            return spaces.Tuple([from_json(child) for _, child in stored["spaces"]])
        case "Dict":
            return spaces.Dict([(key, from_json(child)) for key, child in stored["spaces"]])
        case "MultiBinary":
            return spaces.MultiBinary(stored["shape"])
        case "Discrete":
            return spaces.Discrete(stored["n"], start=stored["start"], **typed)
        case "MultiDiscrete":
            return spaces.MultiDiscrete(stored["n"], start=stored["start"], **typed)
    low, high = (np.array(stored[end], dtype=stored["dtype"]) for end in ("low", "high"))
    return spaces.Box(low, high, dtype=stored["dtype"])
