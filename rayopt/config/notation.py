"""From the short forms of options to objects."""

import ast
import importlib
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from rayopt.config.options import Arguments
from rayopt.core import SettingsError

#: Numbers as a flag gives them, or as Python does.
Notation = str | float | Iterable[float] | None


def numbers(
    flag: str, text: Notation, separator: str, form: str, counts: Iterable[int] = ()
) -> list[Any]:
    """Numbers between separators. Whole ones stay integers unless written with a point."""
    if not isinstance(text, str) and isinstance(text, Iterable):  # given in Python
        text = separator.join(map(str, text))
    try:
        parts = [part.strip() for part in str(text).split(separator) if part.strip()]
        values = [float(p) if "." in p or float(p) % 1 else int(float(p)) for p in parts]
    except (ValueError, OverflowError):
        values = None
    if values is None or len(values) not in (list(counts) or [len(values)]):
        raise SettingsError(f"{flag} must be {form}, got {text!r}")
    return values


def assignments(flag: str, texts: Iterable[str]) -> Arguments:
    found = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not (name and equals):
            raise SettingsError(f"{flag} must be NAME=VALUE, got {text!r}")
        try:
            found[name] = ast.literal_eval({"true": "True", "false": "False"}.get(value, value))
        except (ValueError, SyntaxError):
            found[name] = value
    return found


def module_part(text: str) -> str:
    """`folder/file.py:name` as `file:name`, with the folder made importable."""
    module, colon, name = text.rpartition(":")
    if not module.endswith(".py"):
        return text
    if not Path(module).is_file():
        raise SettingsError(f"there is no file {module}")
    sys.path.insert(0, str(Path(module).resolve().parent))
    return f"{Path(module).stem}{colon}{name}"


def imported(text: str) -> Any:
    """What `MODULE:NAME` or `FILE.py:NAME` names."""
    module, _, name = module_part(text).rpartition(":")
    if not (module and name) or module.startswith("."):
        raise SettingsError(f"expected MODULE:NAME or FILE.py:NAME, got {text!r}")
    try:
        found = importlib.import_module(module)
    except ImportError as error:
        raise SettingsError(f"cannot import {module}: {error}") from error
    if not hasattr(found, name):
        raise SettingsError(f"{module} has no {name!r}")
    return getattr(found, name)


def name_of(thing: Any) -> tuple[str, str] | None:
    """`MODULE:NAME` and the folder to import it from, if another process can.

    A script cannot be imported without running it.
    """
    module = sys.modules.get(getattr(thing, "__module__", None) or "")
    name, file = getattr(thing, "__qualname__", ""), getattr(module, "__file__", None)
    if (
        not (module and file)
        or module.__name__ == "__main__"
        or vars(module).get(name) is not thing
    ):
        return None
    depth = module.__name__.count(".") + (Path(file).stem == "__init__")
    return f"{module.__name__}:{name}", str(Path(file).parents[depth])


def as_assignments(values: Arguments) -> list[str] | None:
    """What `assignments` reads as these values, if they can be written down."""
    with np.printoptions(legacy="1.25"):  # NumPy's numbers as Python's
        texts = [f"{name}={value!r}" for name, value in values.items()]
    again = assignments("", texts)
    return texts if [f"{name}={value!r}" for name, value in again.items()] == texts else None
