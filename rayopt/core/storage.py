"""Files that are whole or absent, carry a format version, and never hold a pickle."""

import json
import math
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rayopt.core.errors import FolderError, SettingsError
from rayopt.core.oracle import Array, Json

File = str | os.PathLike[str]
#: A file carries the oldest format that can hold it. Clips, masks and curricula need 2, and a
#: policy with memory or convolutions needs 3. Settings with private values need 4.
FORMAT, NEWEST = 1, 4
#: The file of a run's last iterate, and that of its private values.
SOLUTION, PRIVATE = "x.npy", "private.json"
#: The folder of a replay buffer, and the file with an episode of a policy and of its controller.
BUFFER, EPISODE = "replay_buffer", "episode.npz"
#: The files that make a folder ours, and the others that it may hold.
MARKS = ("run.json", "comparison.json", "calibration.json", "study.json", "checkpoint.npz")
MARKS_OF_MODELS = ("policy.npz", "model.npz")
STORED: tuple[str, ...] = (
    *MARKS,
    "summary.json",
    "history.csv",
    SOLUTION,
    *MARKS_OF_MODELS,
    PRIVATE,
    "buffers.npz",
)
STORED += (EPISODE,)


def output(out: File) -> Path:
    """A file that the user has named for writing. It must not be part of any run's data."""
    real = Path(out).resolve()
    trial = real.parent.name in ("trials", BUFFER) and real.suffix == ".npz"
    folder = real.parents[trial] if real.parents else real
    ours = any((folder / name).exists() for name in MARKS + MARKS_OF_MODELS)
    if ours and (trial or real.name.lower() in STORED):
        raise SettingsError(f"{out} is part of the run in {folder}; name another file")
    return Path(out)


def write_atomic(path: Path, write: Callable[[BinaryIO], object], mode: int = 0o666) -> None:
    scratch = path.with_name(f".{path.name}.partial")
    try:
        scratch.unlink(missing_ok=True)  # one that a kill has left would keep its mode
        with open(scratch, "wb", opener=partial(os.open, mode=mode)) as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    except OSError as error:
        raise FolderError(
            f"cannot write {path}: {error.strerror or error}; what was saved before is intact"
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str, mode: int = 0o666) -> None:
    write_atomic(path, lambda file: file.write(text.encode()), mode)


def strict(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, Mapping):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: Json, mode: int = 0o666) -> None:
    write_text(path, json.dumps(strict({"format": FORMAT, **content}), indent=2) + "\n", mode)


def write_arrays(path: Path, meta: Json, arrays: Mapping[str, Array]) -> None:
    """An .npz file whose entry "meta" is JSON text."""
    entries = {"meta": np.array(json.dumps({"format": FORMAT, **meta})), **arrays}
    write_atomic(path, lambda file: np.savez(file, allow_pickle=False, **entries))


def read_json(path: Path) -> Json:
    return _read(path, lambda: (json.loads(path.read_bytes()), {}))[0]


def read_arrays(path: Path) -> tuple[Json, dict[str, Array]]:
    def load() -> tuple[Json, dict[str, Array]]:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        return json.loads(arrays.pop("meta").item()), arrays

    return _read(path, load)


def read_array(path: Path) -> Array:
    return _read(path, lambda: ({"format": FORMAT}, {"": np.load(path, allow_pickle=False)}))[1][""]


def _read(
    path: Path, load: Callable[[], tuple[Json, dict[str, Array]]]
) -> tuple[Json, dict[str, Array]]:
    if not path.is_file():
        raise FolderError(f"{path.parent} holds no {path.name}")
    try:
        meta, arrays = load()
        version = int(meta["format"])
    except Exception as error:  # zipfile, NumPy and json fail in a dozen ways on damaged bytes
        raise FolderError(
            f"{path} is damaged or unreadable ({type(error).__name__}: {error}); "
            "it was left as it is, so restore it from a copy or use another folder"
        ) from error
    if version > NEWEST:
        raise FolderError(
            f"{path} has format {version}, and this rayopt reads up to {NEWEST}; use a newer rayopt"
        )
    return meta, arrays
