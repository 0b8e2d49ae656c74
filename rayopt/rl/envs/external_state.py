"""What an env's code reads from outside its own copy: class attributes, globals, closures, files.

A change to one of those reaches neither the copies that are open nor other processes. So their
values go to each shard as it starts, and a later change is reported.
"""

import os
import pkgutil
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import partial
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from rayopt.core import loading_on_shard

#: The most pieces of code that are followed, entries of a collection, and bytes of an array.
_CODE, _ENTRIES, _BYTES = 1000, 64, 2**15
#: Stands for a value that is more than plain data.
_OPAQUE = "<opaque>"
#: A label, the address and the attribute that it stands for, and the value.
_Sent = tuple[str, str, str, Any]


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def names_in(code: CodeType) -> Iterator[str]:
    return (name for part in _codes(code) for name in part.co_names)


def _installed(module: str) -> bool:
    top = module.partition(".")[0]
    if top == "rayopt" or top in sys.stdlib_module_names:
        return True
    return "-packages" in (getattr(sys.modules.get(module), "__file__", None) or "")


def frozen(value: Any, depth: int = 4) -> Any:
    """A picture of plain data that can be compared, and that later changes leave as it is."""
    if isinstance(value, bool | int | float | str | np.generic | Enum | os.PathLike | None):
        return repr(value)
    if isinstance(value, np.ndarray):
        return value.tobytes() if value.nbytes <= _BYTES and value.dtype != object else _OPAQUE
    if isinstance(value, SimpleNamespace) or not _installed(type(value).__module__ or ""):
        value = getattr(value, "__dict__", value)
    if not isinstance(value, dict | list | tuple) or len(value) > _ENTRIES or not depth:
        return _OPAQUE
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {key: frozen(item, depth - 1) for key, item in items}


def _whole(picture: Any) -> bool:
    return all(map(_whole, picture.values())) if isinstance(picture, dict) else picture != _OPAQUE


def _stamp(path: str) -> Any:
    with suppress(OSError):
        return (found := os.stat(path)).st_mtime_ns, found.st_size
    return None


class ExternalState:
    """Found by following the names in the code of some classes and functions."""

    def __init__(self, roots: Iterable[Any]) -> None:
        self._readers: dict[str, Callable[[], Any]] = {}
        #: For those that another process can find: the holder's importable name, and the attribute.
        self._addresses: dict[str, tuple[str, str]] = {}
        self._seen: set[int] = set()
        roots = list(roots)
        self._homes = {root.__module__.partition(".")[0] for root in roots if type(root) is type}
        self._homes -= {"rayopt"}
        for root in roots:
            self._follow(root)

    def watch(self, label: str, reader: Callable[[], Any]) -> None:
        self._readers[label] = reader
        if isinstance(value := reader(), str | os.PathLike):
            self._watch_file(os.fspath(value))

    def values(self) -> list[Any]:
        return [reader() for _, reader in sorted(self._readers.items())]

    def picture(self) -> dict[str, Any]:
        return {label: frozen(reader()) for label, reader in self._readers.items()}

    def forget_changes(self, before: Mapping[str, Any]) -> None:
        """What the env itself changes is its state, and no setting."""
        for label, picture in self.picture().items():
            if picture != before[label]:
                del self._readers[label]

    def __reduce__(self) -> tuple[Callable[..., "ExternalState"], tuple[list[_Sent]]]:
        values = {label: self._readers[label]() for label in self._addresses.keys() & self._readers}
        sent = [(k, *self._addresses[k], v) for k, v in sorted(values.items()) if _whole(frozen(v))]
        return _received, (sent,)

    def _ours(self, module: str | None) -> bool:
        if not module or re.match(r"gymnasium(?!\.envs\.\w+\.)\b", module):  # all but its envs
            return False
        return module.partition(".")[0] in self._homes or not _installed(module)

    def _follow(self, value: Any) -> None:
        if isinstance(value, staticmethod | classmethod | property | partial):
            value = next(
                getattr(value, n) for n in ("__func__", "fget", "func") if hasattr(value, n)
            )
        if not isinstance(value, type | FunctionType) or not self._ours(value.__module__):
            return
        if id(value) not in self._seen and len(self._seen) < _CODE:
            self._seen.add(id(value))
            self._follow_class(value) if isinstance(value, type) else self._follow_function(value)

    def _follow_class(self, kind: type) -> None:
        for base in filter(lambda base: self._ours(base.__module__), kind.__mro__):
            for name, value in vars(base).items():
                if callable(value) or hasattr(value, "__get__"):
                    self._follow(value)
                elif not name.startswith(("__", "_abc")) and not issubclass(kind, Enum):
                    label = f"{kind.__qualname__}.{name}"
                    self.watch(label, partial(getattr, kind, name, None))
                    self._addresses[label] = f"{kind.__module__}:{kind.__qualname__}", name

    def _follow_function(self, function: FunctionType) -> None:
        code = function.__code__
        names = sorted(set(names_in(code)))
        self._follow_names(function.__globals__, names)
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # a variable that has no value yet
                self._follow(cell.cell_contents)
                self.watch(name, partial(getattr, cell, "cell_contents"))
        for text in (c for part in _codes(code) for c in part.co_consts if isinstance(c, str)):
            if text.isupper() and {"environ", "getenv"} & set(names):
                self.watch(f"the environment variable {text}", partial(os.environ.get, text))
            elif "." in text:
                self._watch_file(text)

    def _watch_file(self, path: str) -> None:
        if len(path) < 200 and os.path.isfile(path):
            self._readers[f"the file {path}"] = partial(_stamp, path)

    def _follow_names(self, space: dict[str, Any], names: list[str], depth: int = 2) -> None:
        module = space.get("__name__", "")
        for name in (name for name in names if name in space and not name.startswith("__")):
            value = space[name]
            if isinstance(value, ModuleType):
                if depth and self._ours(value.__name__):
                    self._follow_names(vars(value), names, depth - 1)
            elif callable(value):
                self._follow(value)
            else:
                self.watch(f"{module}.{name}", partial(space.get, name))
                self._addresses[f"{module}.{name}"] = module, name
                self._follow(type(value))


def _received(values: list[_Sent]) -> ExternalState:
    """A shard takes on the driver's values. Any other process keeps its own, and watches those."""
    state = ExternalState([])
    for label, address, name, value in values:
        # What cannot be found by name came here by value, and has them already.
        if not address.startswith("__main__"):
            with suppress(ImportError, AttributeError, ValueError):
                holder = pkgutil.resolve_name(address)
                state._readers[label] = read = partial(getattr, holder, name, _OPAQUE)
                state._addresses[label] = address, name
                if loading_on_shard.get() and frozen(read()) != frozen(value):
                    setattr(holder, name, value)
    return state
