"""Making Numba's disk cache notice every change that matters.

Numba looks only at the file of the function that it caches. So cached functions get a name that
holds a digest of this package, and of the user's functions with all that they refer to.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterator, Mapping
from enum import Enum
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from rayopt.rl.envs.external_state import names_in


@cache
def _package() -> bytes:
    return b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


def is_numpys(function: FunctionType) -> bool:
    return (function.__module__ or "").partition(".")[0] == "numpy"


def _traits(value: Any, names: list[str], seen: set[int]) -> Iterator[bytes]:
    value = getattr(value, "py_func", value)
    if isinstance(value, FunctionType) and is_numpys(value):
        yield value.__qualname__.encode()  # Numba has its own, and NumPy's refers to addresses
    elif isinstance(value, frozenset):  # its order differs between processes
        yield repr(sorted(map(repr, value))).encode()
    elif isinstance(value, FunctionType | ModuleType):
        if id(value) in seen:
            return
        if isinstance(value, ModuleType):
            yield value.__name__.encode()
            parts = [vars(value)[name] for name in names if name in vars(value)]
        else:
            names = sorted(set(names_in(value.__code__)))
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            parts = [value.__code__, value.__defaults__, *cells]
            parts += [value.__globals__[name] for name in names if name in value.__globals__]
        for part in parts:
            yield from _traits(part, names, seen | {id(value)})
    elif isinstance(value, CodeType):
        yield value.co_code + repr(value.co_names).encode()
        for constant in value.co_consts:
            yield from _traits(constant, names, seen)
    elif isinstance(value, Enum | type(Enum)):  # pickle gives only the name of a class
        kind: Any = type(value) if isinstance(value, Enum) else value
        yield repr((value, [(name, one.value) for name, one in kind.__members__.items()])).encode()
    elif isinstance(value, tuple):
        yield repr((len(value), getattr(value, "_fields", ()))).encode()
        for item in value:
            yield from _traits(item, names, seen)
    else:
        try:
            yield pickle.dumps(value)
        except Exception:
            yield repr(value).encode()


def digest(*depends_on: Any) -> str:
    """Of this package, and of these values with all that they refer to."""
    found = hashlib.sha256(_package())
    for value in depends_on:
        for trait in _traits(value, [], set()):
            found.update(trait)
    return found.hexdigest()[:20]


def renamed(
    function: Callable[..., Any], *depends_on: Any, names: Mapping[str, Any] | None = None
) -> FunctionType:
    """A copy of `function`, with some global `names` set, whose cache entry follows its inputs."""
    copy = FunctionType(function.__code__, {**function.__globals__, **(names or {})})
    copy.__qualname__ = f"{function.__name__}_{digest(*depends_on)}"
    return copy


def cached(compiler: Callable[..., Any], function: FunctionType, **options: Any) -> Any:
    """`compiler(**options)(function)`, with a disk cache if any folder for one can be written."""
    try:
        return compiler(cache=True, **options)(function)
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        return compiler(**options)(function)
