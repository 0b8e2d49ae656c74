"""What a run folder keeps of the task that started it, so that `rayopt resume` can repeat it."""

import contextlib
import dataclasses
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rayopt.config.options import Arguments
from rayopt.core import File, Json
from rayopt.runs import private
from rayopt.runs.folder import RUN


def notes_of(command: str, arguments: Arguments) -> Json:
    """The command with every default filled in, so that later defaults cannot change its run.

    Arguments that only Python can give leave no command to repeat.
    """
    plain = {k: vars(v) if dataclasses.is_dataclass(v) else v for k, v in arguments.items()}
    try:
        stored = json.loads(json.dumps(plain, default=_plain))
    except TypeError:
        return {}
    return {"command": command, "directory": os.getcwd(), "arguments": stored}


def _plain(value: np.generic | File) -> str | float:
    return value.item() if isinstance(value, np.generic) else os.fspath(value)


def stored_run(folder: File | bool | None) -> Json:
    """Its run.json, if there is one."""
    if not isinstance(folder, str | os.PathLike) or not Path(folder, RUN).exists():
        return {}
    return private.read(Path(folder, RUN))


def stored_arguments(command: str, folder: File | bool | None) -> Json:
    """The arguments with which this command started a folder, or none if it did not."""
    notes = stored_run(folder).get("notes", {})
    return notes["arguments"] if notes.get("command") == command else {}


@contextlib.contextmanager
def original_directory(notes: Json) -> Iterator[None]:
    """Where the command's relative paths and modules were, if that folder still exists."""
    directory = notes["directory"] if os.path.isdir(notes["directory"]) else os.getcwd()
    sys.path += [directory, *notes.get("paths", ())]
    with contextlib.chdir(directory):
        yield
