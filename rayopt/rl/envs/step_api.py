"""What `reset` and `step` return: taken where its meaning is plain, and else refused by name."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from gymnasium import spaces as gym_spaces

from rayopt.core import Array, Json, SettingsError
from rayopt.rl.envs import spaces
from rayopt.rl.envs.spaces import Space

Info = Mapping[str, Any]


def refuse(method: str, what: str, value: Any, wanted: str) -> NoReturn:
    shown = " ".join(repr(value).split())
    raise SettingsError(f"{method} returned {what} {shown:.80}; {wanted}")


def by_key(info: Info | Sequence[Info]) -> Info:
    """A dict for each lane, as under `DictInfoToList`, in the form of a vector env's info.

    The arrays hold objects, so lanes need not agree on a value's shape or type.
    """
    if not isinstance(info, Sequence):
        return info
    merged: Json = {}
    for key in dict.fromkeys(key for one in info for key in one):
        values, held = [one.get(key) for one in info], np.array([key in one for one in info])
        if key != "final_obs" and all(isinstance(one[key], Mapping) for one in info if key in one):
            merged[key] = by_key([value or {} for value in values])
        else:
            merged[key] = np.fromiter(values, dtype=object, count=len(values))
        merged[f"_{key}"] = held
    return merged


def of_reset(answer: Any) -> tuple[Any, Info]:
    """The observation and the info. The old API has no info."""
    if isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], Mapping | None):
        return answer[0], answer[1] or {}
    return answer, {}


def without_cost(answer: Any) -> Any:
    """Safety-Gymnasium's step has a cost after the reward, which goes into the info."""
    if isinstance(answer, tuple | list) and len(answer) == 6 and isinstance(answer[5], Mapping):
        return *answer[:2], *answer[3:5], {**answer[5], "cost": answer[2]}
    return answer


def of_step(answer: Any, method: str) -> tuple[Any, float, bool, bool, Info]:
    """The five values of Gymnasium's API, from those, the old API's four or six with a cost."""
    answer = without_cost(answer)
    count = len(answer) if isinstance(answer, tuple | list) else 0
    if count not in (4, 5) or (count == 4 and not isinstance(answer[3], Mapping | None)):
        wanted = "it must return observation, reward, terminated, truncated and info"
        refuse(method, f"the {count} values" if count else "the value", answer, wanted)
    observation, reward, *flags, info = answer
    if not isinstance(info, Mapping | None):
        refuse(method, "the info", info, "it must be a dict")
    info = info or {}
    if count == 4:
        done, cut = one_number(method, "done =", flags[0]), info.get("TimeLimit.truncated", False)
        flags = [done and not cut, done and cut]
    gain = one_number(method, "the reward", reward)
    terminated = bool(flags[0] is not None and one_number(method, "terminated =", flags[0]))
    truncated = bool(flags[1] is not None and one_number(method, "truncated =", flags[1]))
    return observation, gain, terminated, truncated, info


def one_number(method: str, what: str, value: Any) -> float:
    if isinstance(value, float):
        return value
    array = _numbers(value)
    if array is None or array.size != 1:
        refuse(method, what, value, "it must be one number")
    return float(array.item())


def _numbers(value: Any) -> Array | None:
    try:
        array = np.asarray(value)
        plain = array.dtype.kind != "O" or any(item is None for item in array.flat)
        array = array if plain else array.astype(float)
    except (TypeError, ValueError):
        return None
    return array if array.dtype.kind in "biuf" else None


def row(space: Space, observation: Any, method: str) -> Array:
    """One observation, flat."""
    try:
        if (flat := spaces.flatten(space, observation)).ndim == 1:
            return flat
    except (TypeError, ValueError, LookupError):
        pass  # the slow way below mends it, or finds the cause
    fitted = _fitted(space, observation, method, "the observation")
    try:
        return spaces.flatten(space, fitted)
    except SettingsError:
        refuse(method, "the observation", observation, f"it lies outside {space}")


def _fitted(space: Space, value: Any, method: str, what: str) -> Any:
    if isinstance(space, gym_spaces.Tuple | gym_spaces.Dict):
        parts = {}
        for key, child in spaces.children(space):
            try:
                part = value[key]
            except (TypeError, LookupError):
                refuse(method, what, value, f"observation_space also has the entry {key!r}")
            parts[key] = _fitted(child, part, method, f"{what}[{key!r}] =")
        return parts
    array, shape = _numbers(value), spaces.shape_of(space)
    if array is None:
        refuse(method, what, value, f"it must be numbers of shape {shape}")
    # Axes of length 1, or a flat array, leave no doubt about the order of the entries.
    long = [[n for n in axes if n != 1] for axes in (array.shape, shape)]
    plain = long[0] == long[1] or min(map(len, long)) <= 1
    if not plain or array.size != math.prod(shape):
        wanted = f"its shape is {array.shape}, and observation_space has {shape}"
        refuse(method, what, value, wanted)
    return array.reshape(shape)


def success(info: Info | None) -> float:
    """1 or 0 where the info says whether the episode has succeeded, and else NaN."""
    said = info.get("is_success", info.get("success")) if isinstance(info, Mapping) else None
    array = _numbers(said)
    return float(bool(array)) if array is not None and array.size == 1 else math.nan
