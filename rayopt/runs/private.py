"""The values of an env's arguments, which may be keys or passwords.

A folder keeps them in one file that only its owner can read. Everything else has only their names.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rayopt.core import FolderError, Json, storage

HIDDEN = "(private)"
#: Entries of the settings and the notes: values by name, and the flag's NAME=VALUE.
_BY_NAME, _FLAG = ("env_kwargs", "bound_arguments"), "env_arg"
#: A shorter text is no secret, and would be found within other words.
_SHORTEST = 4


def public(content: Any) -> Any:
    """A copy without those values."""

    def masked(key: str, value: Any) -> Any:
        if key in _BY_NAME and value:
            return dict.fromkeys(value, HIDDEN)
        if key == _FLAG:
            return [f"{text.partition('=')[0]}={HIDDEN}" for text in value]
        return public(value)

    if not isinstance(content, dict):
        return content
    return {key: masked(key, value) for key, value in content.items()}


def redacted(text: str, arguments: Mapping[Any, Any]) -> str:
    """The text with the name of an argument wherever it has that one's value, or a part of it."""
    for name, value in arguments.items():
        if isinstance(value, str) and len(value) >= _SHORTEST:
            text = text.replace(value, f"<{name}>")
        elif isinstance(value, Mapping | list | tuple):
            for part in value.values() if isinstance(value, Mapping) else value:
                text = redacted(text, {name: part})
    return text


def is_private(path: str) -> bool:
    """Whether the setting with this dotted name is such a value."""
    return not set(_BY_NAME).isdisjoint(path.split("."))


def write(path: Path, content: Json) -> None:
    """Write a folder's settings, and beside them the whole of it if any part is private."""
    if (shown := public(content)) != content:
        storage.write_json(path.with_name(storage.PRIVATE), content, mode=0o600)
        shown |= {"private": True, "format": 4}  # an earlier reader would take the masks for values
    storage.write_json(path, shown)


def read(path: Path) -> Json:
    """What `write` was given."""
    if not (shown := storage.read_json(path)).get("private"):
        return shown
    try:
        return storage.read_json(path.with_name(storage.PRIVATE))
    except FolderError as error:
        raise FolderError(
            f"the values of the env's arguments are in {storage.PRIVATE}, but {error}. Without "
            "them, the run can be scored with --env, or carried on with --start-from"
        ) from None
