"""The run folder: who may write to it, and what is written."""

import dataclasses
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from rayopt.core import File, FolderError, Json, Oracle, storage
from rayopt.runs import private
from rayopt.runs.checkpoint import Checkpoint
from rayopt.runs.result import Result
from rayopt.runs.settings import differences, versions

RUN, CHECKPOINT, SUMMARY = "run.json", "checkpoint.npz", "summary.json"
_HISTORY = "history.csv"
CALIBRATION = "calibration.json"


@contextmanager
def claim(
    folder: Path, name: str | None = None, content: Json | None = None, *, resume: bool = False
) -> Iterator[None]:
    """Lock a folder, and start its file `name` or check the settings stored there."""
    from filelock import FileLock, Timeout

    lock = FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise FolderError(
            f"another run is using {folder}; wait for it or choose another folder"
        ) from None
    except OSError as error:
        raise FolderError(f"cannot use {folder} as a run folder: {error.strerror}") from error
    try:
        if name and resume and (folder / name).exists():
            _check(folder, private.read(folder / name), content or {})
        elif found := [ours for ours in storage.STORED if (folder / ours).exists()]:
            advice = "resume it, or choose" if name in found else "choose"
            raise FolderError(f"{folder} already holds {found[0]}; {advice} another folder")
        elif name:
            private.write(folder / name, {**(content or {}), "versions": versions()})
        yield
    finally:
        lock.release()


def _check(folder: Path, stored: Json, content: Json) -> None:
    if changes := list(differences(stored.get("settings"), content["settings"])):
        raise FolderError(
            f"cannot resume {folder} with changed settings: {'; '.join(changes[:3])}. "
            "Only the budget and the shards may change"
        )
    changes = list(differences(stored.get("versions", {}), versions()))
    changes += differences(stored.get("tuning", {}), content.get("tuning", {}))
    if changes:
        warnings.warn(
            f"the bits may differ from an unbroken run's: {'; '.join(changes)}", stacklevel=2
        )


def restore(folder: Path) -> Checkpoint | None:
    """The last checkpoint, or None if the run ended before its first."""
    if (folder / CHECKPOINT).exists() or (folder / SUMMARY).exists():
        return Checkpoint.read(folder / CHECKPOINT)
    return None


def save(folder: Path, run: Checkpoint, oracle: Oracle) -> None:
    """The checkpoint goes first. Everything else can be written again from it."""
    run.write(folder / CHECKPOINT)
    x = run.x
    storage.write_text(folder / _HISTORY, run.history.to_csv())
    storage.write_atomic(folder / storage.SOLUTION, lambda file: np.save(file, x))
    oracle.save(folder, x if run.x_best is None else run.x_best)
    summary: Json = {"findings": [one._stored() for one in run.findings + run.closing_findings]}
    summary |= {"status": run.status, "steps": run.history.rows, "seconds": run.seconds}
    summary |= {"cost": dataclasses.asdict(run.cost()), "work_unit": oracle.work_unit}
    known = {name: v for name in ("objective", "limit") if (v := getattr(run, name)) is not None}
    known |= {"shard_seconds": run.ledger.seconds} if run.ledger.seconds else {}
    storage.write_json(folder / SUMMARY, summary | {"faults": run.ledger.faults} | known)


def add_to_summary(folder: Path, entries: Json) -> None:
    storage.write_json(folder / SUMMARY, storage.read_json(folder / SUMMARY) | entries)


def load_result(folder: File) -> Result:
    """The result of the run in a folder, as of its last checkpoint."""
    return Checkpoint.read(Path(folder) / CHECKPOINT).result(Path(folder))
