"""The replay buffer in a run folder: a file for the rows that each checkpoint has added."""

import re
from pathlib import Path

import numpy as np

from rayopt.core import FolderError, storage
from rayopt.rl.learners.off_policy.buffer import ReplayBuffer, Rows

#: The most bytes in one file, about.
_BYTES = 2**26


def _files(folder: Path) -> list[tuple[int, int, Path]]:
    """The first row of each, and the one after its last."""
    names = (
        (re.fullmatch(r"(\d+)-(\d+)\.npz", p.name), p) for p in folder.glob(f"{storage.BUFFER}/*")
    )
    return sorted((int(name[1]), int(name[2]), path) for name, path in names if name)


def save(buffer: ReplayBuffer, folder: Path, stop: int) -> None:
    """Add the rows before this one, ahead of the checkpoint that needs them.

    Only files that the checkpoint before has no need of are deleted.
    """
    try:
        (folder / storage.BUFFER).mkdir(exist_ok=True)
        for _, end, path in _files(folder):
            if not buffer.saved - buffer.capacity < end <= buffer.saved:
                path.unlink()
    except OSError as error:
        raise FolderError(f"cannot write to {error.filename}: {error.strerror}") from error
    most = max(_BYTES // buffer.row_bytes, 1)
    for start in range(max(buffer.saved, buffer.first), stop, most):
        numbers = np.arange(start, min(start + most, stop))
        path = folder / storage.BUFFER / f"{start:012}-{numbers[-1] + 1:012}.npz"
        storage.write_arrays(path, {"format": 4}, vars(buffer.rows.at(numbers % buffer.capacity)))
    buffer.saved = stop


def load(buffer: ReplayBuffer, folder: Path, stop: int, then: int) -> None:
    """Fill an empty buffer with the rows before `stop`. Any later ones had no checkpoint.

    The checkpoint itself has those up to `then`, and they push out as many of the oldest.
    """
    first = max(then - buffer.capacity, 0)
    for start, end, path in _files(folder):
        if first < end <= stop:
            buffer.extend(Rows(**storage.read_arrays(path)[1]), start)
    if first < stop and (buffer.first > first or buffer.count < stop):
        raise FolderError(
            f"cannot resume {folder}: files are missing from its {storage.BUFFER}; restore them, "
            "or take its policy into a new run with --start-from"
        )
    buffer.saved = stop
