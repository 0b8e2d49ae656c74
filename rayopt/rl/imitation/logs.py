"""Reading what a controller did: a table, an .npz file or a Minari data set."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np

from rayopt.config.options import LogOptions
from rayopt.core import Array, SettingsError
from rayopt.dro.tables.reading import Dialect, read_values, tell_notices
from rayopt.dro.tables.table import Table
from rayopt.dro.tables.values import Values
from rayopt.rl.envs import masks, numbers, spaces
from rayopt.rl.envs.source import EnvSource
from rayopt.rl.episodes import Trajectory
from rayopt.rl.imitation.log_columns import NAMES, LogColumns

_log = logging.getLogger(__name__)


def read_log(options: LogOptions, source: EnvSource) -> list[Trajectory]:
    """Its episodes. Without rewards, or without a cost that has a limit, they have no rewards."""
    if source.roster:
        raise SettingsError(f"a log is for one agent, and {source.name} has several")
    values = _minari(options.log, source) or _table(options)
    columns = LogColumns(values)
    seen = columns.several(
        "observations", _names(options.log_observations), source.observation_space
    )
    actions = columns.several("actions", _names(options.log_actions), source.action_space)
    rewards, infos = _outcomes(columns, options, source)
    stretches = _stretches(columns, options, source)
    tell_notices(values)
    rows, found = _flat(seen, source), []
    for number, (own, terminated, truncated) in enumerate(stretches):
        taken, earned = actions[own], own if len(rewards) else own[:0]
        arrays = rows[own], taken, taken, rewards[earned], infos[earned]
        found.append(Trajectory(number, 0, 0, *arrays, terminated, truncated))
    episodes = f"{len(found):,} episode{'s' * (len(found) > 1)}"
    _log.info("%s: %s steps in %s", columns.table.path, f"{len(rows):,}", episodes)
    return found


def _names(given: str | tuple[str, ...]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def _table(options: LogOptions) -> Values:
    given = [*_names(options.log_observations), *_names(options.log_actions)]
    wanted = [part.strip() for name in given for part in name.split(",")]
    wanted += [name + end for names in NAMES.values() for name in names for end in ("", "_0")]
    labels = [options.log_episode] if options.log_episode else [*NAMES["episode"]]
    dialect = Dialect(options.encoding, options.decimal, options.dates)
    return read_values(options.log, wanted, labels, dialect)


def _minari(given: Any, source: EnvSource) -> Values | None:
    """A data set, its folder or its id, as a table."""
    if isinstance(given, str | os.PathLike):
        folder = next((p for p in (Path(given, "data"), Path(given)) if p.is_dir()), None)
        named = not Path(given).exists() and str(given).rpartition("-v")[2].isdecimal()
        if not (named or (folder and (folder / "metadata.json").exists())):
            return None
        try:
            import minari

            given = minari.MinariDataset(folder) if folder else minari.load_dataset(str(given))
        except ImportError as error:
            raise SettingsError('a Minari data set needs: pip install "minari[hdf5]"') from error
        except (OSError, ValueError) as error:
            raise SettingsError(f"cannot read the Minari data set {given}: {error}") from error
    if not hasattr(given, "iterate_episodes"):
        return None
    own = given.observation_space, given.action_space
    wanted = source.observation_space, source.action_space
    if [*map(numbers.count, own)] != [*map(numbers.count, wanted)]:
        raise SettingsError(f"{given.id} has the spaces {own}, and {source.name} has {wanted}")
    parts = []
    for number, one in enumerate(given.iterate_episodes()):
        steps = len(one.rewards)
        seen, taken = map(numbers.of_batch, wanted, (one.observations, one.actions))
        costs = [np.ravel((one.infos or {}).get(name, [np.nan] * steps)) for name in source.limits]
        # An episode that was left unfinished is stored as truncated, so only its length counts.
        marks = one.rewards, one.terminations, np.full(steps, number)
        parts.append(np.column_stack([seen[:steps], taken, *marks, *(c[-steps:] for c in costs)]))
    names = [
        f"{n}_{i}"
        for n, s in zip(("obs", "act"), wanted, strict=True)
        for i in range(numbers.count(s))
    ]
    names += ["reward", "terminated", "episode", *source.limits]
    cells = np.concatenate(parts or [np.zeros((0, len(names)))]).T
    known = {
        n: c
        for n, c in zip(names, cells, strict=True)
        if n not in source.limits or not np.isnan(c).all()
    }
    return Values(Table(given.id, [*known], [*known.values()]))


def _flat(seen: Array, source: EnvSource) -> Array:
    """With the mask, which allows everything unless the observation has it."""
    space = source.observation_space
    rows = spaces.flatten(space, batch := numbers.to_batch(space, seen))
    if not source.mask_place:
        return rows
    mask = batch[masks.KEY] if source.mask_place == "observation" else None
    legal = masks.Masks(source.action_space).flat(mask, "the log's mask", len(rows))
    return np.hstack([rows, legal], dtype=np.float32)


def _outcomes(columns: LogColumns, options: LogOptions, source: EnvSource) -> tuple[Array, Array]:
    """The rewards and the watched numbers, or none if any that is needed is lacking."""
    table, reward = columns.table, columns.find("reward", options.log_reward)
    infos = np.full((table.rows, len(source.watched)), np.nan)
    if reward is None or not all(map(table.has, source.limits)):
        return np.zeros(0), infos
    for i, name in enumerate(source.watched):
        if table.has(str(name)):
            infos[:, i] = columns.numbers(table.find(str(name)))
    return columns.numbers(reward).clip(*source.reward_range or (-np.inf, np.inf)), infos


def _stretches(
    columns: LogColumns, options: LogOptions, source: EnvSource
) -> list[tuple[Array, bool, bool]]:
    """The rows of each, in the order of time, and whether it was terminated or truncated."""
    order, clock = np.arange(columns.table.rows), columns.find("time", options.log_time)
    times = np.zeros(0) if clock is None else columns.times(clock)
    if len(times) > 1 and np.median(np.diff(times)) < 0:  # the newest row comes first
        order = order[::-1]
    marks = {role: columns.find(role) for role in ("terminated", "truncated", "start")}
    terminated, truncated, start = (
        np.zeros(len(order), bool) if at is None else columns.numbers(at) != 0
        for at in marks.values()
    )
    codes = np.zeros(len(order), int)
    if (episode := columns.find("episode", options.log_episode)) is not None:
        codes = columns.codes(episode)
    ends = (terminated | truncated)[order[:-1]] | start[order[1:]] | (np.diff(codes[order]) != 0)
    if clock is not None and not ends.all():
        marked = episode is not None or any(at is not None for at in marks.values())
        ends |= _jumps(columns.table, clock, order, np.diff(times[order]), ends, marked)
    return [
        (own, bool(terminated[own[-1]]), bool(truncated[own[-1]]) or len(own) == source.time_limit)
        for own in np.split(order, np.flatnonzero(ends) + 1)
    ]


def _jumps(
    table: Table, clock: int, order: Array, waits: Array, ends: Array, marked: bool
) -> Array:
    """Where rows are missing. In a log with episode marks, that is an error."""
    # A clock that is coarser than the steps stands still for some of them.
    if not len(moving := waits[~ends & (waits > 0)]):
        return ends
    jumps = ~ends & ((waits > 1.5 * np.median(moving)) | (waits < 0))
    if jumps.any():
        row = int(order[jumps.argmax() + 1])
        if marked:
            problem = "the time jumps within an episode; fill the gap, or start another there"
            raise table.complaint(row, clock, problem)
        table.notices.append(
            f"the time jumps {jumps.sum():,} times, first at row {table.number(row)}, and a new "
            "episode was taken to start at each"
        )
    return jumps
