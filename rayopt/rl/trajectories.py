"""Episodes as a table with a row for each step, in the columns that `log=` reads."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from rayopt.core import Array, File, SettingsError, spreadsheet_text, storage
from rayopt.rl.envs import numbers
from rayopt.rl.envs.source import EnvSource
from rayopt.rl.episodes import Trajectory
from rayopt.rl.evaluation import Evaluation

_KINDS = (".csv", ".parquet", ".npz")


def destination(out: File) -> Path:
    """The file, if its name says how to write it."""
    if (path := storage.output(out).resolve()).suffix.lower() not in _KINDS:
        raise SettingsError(f"trajectories must name a file that ends in {', '.join(_KINDS)}")
    return path


def columns_of(found: Evaluation, source: EnvSource) -> dict[str, Array]:
    """Of the episodes that it has recorded. Those of its baseline follow, and a column says so."""
    sides = [found, found.baseline] if found.baseline else [found]
    parts = [
        _columns(one, source)
        | ({"baseline": np.full(len(one.rewards), i)} if found.baseline else {})
        for i, side in enumerate(sides)
        for one in side._trajectories
    ]
    names = dict.fromkeys(name for part in parts for name in part)
    joined = {
        name: np.concatenate([part.get(name, np.nan * part["reward"]) for part in parts])
        for name in names
    }
    acting = joined.pop("acting", np.zeros(0, bool))
    return {name: column[acting] for name, column in joined.items()}


def _columns(one: Trajectory, source: EnvSource) -> dict[str, Array]:
    steps, space, roster = np.arange(len(one.rewards)), source.observation_space, source.roster
    seen, actions, last = one.observations[: len(steps)], one.actions, steps + 1 == len(steps)
    found: dict[str, Array] = {"episode": one.episode + 0 * steps, "seed": one.seed + 0 * steps}
    found |= {"step": steps, "acting": steps >= 0}
    if roster:
        space = roster.kinds[k := roster.kind_of[one.lane]].observation_space
        found |= {"agent": one.lane + 0 * steps, "acting": seen[:, k] > 0}
        seen, actions = seen[:, roster.columns[k]], actions[:, roster.action_columns[k]]
    found |= {f"obs_{i}": column for i, column in enumerate(numbers.of_flat(space, seen).T)}
    found |= {f"action_{i}": column for i, column in enumerate(actions.T)}
    found |= {"reward": one.rewards, "terminated": last * int(one.terminated)}
    found |= {"truncated": last * int(one.truncated)}
    infos = dict(zip(map(str, source.watched), one.infos.T, strict=True))
    return found | {f"info/{n}" if n in found else n: column for n, column in infos.items()}


def write(columns: Mapping[str, Array], path: Path) -> None:
    """As its ending says."""
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet

    arrays: Sequence[Array] = [pa.array(own, from_pandas=True) for own in columns.values()]
    if (kind := path.suffix.lower()) == ".npz":
        names = {name: f"info/{name}" for name in ("file", "allow_pickle")}  # NumPy's own
        entries = {names.get(name, name): column for name, column in columns.items()}
        storage.write_atomic(path, lambda file: np.savez(file, allow_pickle=False, **entries))
    elif kind == ".csv":
        table = pa.table(arrays, names=[*map(spreadsheet_text, columns)])
        storage.write_atomic(path, lambda file: pyarrow.csv.write_csv(table, file))
    else:
        table = pa.table(arrays, names=[*columns])
        storage.write_atomic(path, lambda file: pyarrow.parquet.write_table(table, file))
