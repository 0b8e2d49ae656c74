"""`evaluate`: scoring a run folder, a policy or a controller, by itself or against another."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from rayopt.config.notes import original_directory
from rayopt.config.options import Arguments, PolicyOptions
from rayopt.core import File, Json, SettingsError, storage
from rayopt.rl import evaluation, filming
from rayopt.rl import trajectories as tables
from rayopt.rl.envs import infos
from rayopt.rl.envs.env_check import EnvCheck
from rayopt.rl.envs.pool import EnvPool
from rayopt.rl.envs.source import EnvLike, EnvSource, Wrapper
from rayopt.rl.episodes import Player, Rules
from rayopt.rl.evaluation import Evaluation
from rayopt.rl.options import controller_of, env_arguments, stored_env
from rayopt.rl.policies import matching
from rayopt.rl.policies.controller import Controller, ControllerLike, random_actor
from rayopt.rl.policies.policy import Policy, load_policy
from rayopt.rl.policies.team import Team
from rayopt.runs import private
from rayopt.runs.folder import RUN, SUMMARY, restore

Side = File | Policy | ControllerLike


def evaluate(
    folder: Side,
    *,
    against: Side | None = None,
    episodes: int = 100,
    seed: int = 0,
    horizon: int | None = None,
    gif: File | None = None,
    trajectories: File | None = None,
    env: EnvLike | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    wrappers: Sequence[Wrapper] | None = None,
    sampled: bool | None = None,
    max_envs: int | None = None,
) -> Evaluation:
    """Score a policy or a controller on fresh episodes, and with `against` its gain over another.

    Args:
        folder: A run folder, a policy, a function of the observation, or `FILE.py:NAME` of one.
        against: Another of those, which plays the same seeds.
        horizon: Stop episodes here. The default is the time limit, or 1000 without one.
        gif: Also record one episode of a policy to this file.
        trajectories: Also write every step to this .csv, .parquet or .npz file.
        env: The env. The default is the one that a folder was trained on.
        env_kwargs: Arguments for that env, or else changes to the run's.
        wrappers: For that env, or else in place of the run's.
        sampled: Draw the actions, in place of the most likely ones. The default is the run's.
        max_envs: The most copies of the env to hold open. The default is that of the run.

    Returns:
        Each episode's return, with their `mean` and its standard `error`. After a comparison it
        has the `gain`, its `gain_interval`, and the other's score as `baseline`.
    """
    given = [folder] if against is None else [folder, against]
    players = [*map(_player, given)]
    folders = [
        Path(side).resolve() if player.policy and isinstance(side, str | os.PathLike) else None
        for side, player in zip(given, players, strict=True)
    ]
    gif, table = (
        gif and storage.output(gif).resolve(),
        trajectories and tables.destination(trajectories),
    )
    if gif and not players[0].policy:
        raise SettingsError("a GIF is of a policy, and this is a controller")
    with ExitStack() as stack:
        run = next(filter(None, folders), None)
        arguments = _env(run, env, wrappers, stack)
        arguments["env_kwargs"] |= env_kwargs or {}
        arguments["max_envs"] = max_envs or arguments.get("max_envs")
        checkpoint, scores = run and env is None and restore(run), []
        for player, own in zip(players, folders, strict=True):
            pool, player = _prepared(arguments, player, watching=bool(table))
            pool.set_conditions(checkpoint.conditions if checkpoint else {})
            drawn = bool(player.policy and (_was_sampled(own) if sampled is None else sampled))
            rules = Rules(drawn, infos=True, recorded=math.inf if table else 0)
            scores.append(evaluation.evaluate(pool, player, episodes, seed, horizon, rules))
            if gif and player.policy and len(scores) == 1:
                options: Json = {"seed": seed, "horizon": scores[0].horizon, "sampled": drawn}
                filming.record_gif(pool, player.policy, Path(gif), **options)
    found = replace(scores[0], baseline=scores[1] if scores[1:] else None)
    if table:
        tables.write(tables.columns_of(found, pool.source), Path(table))
    return found


def _player(side: Side) -> Player:
    if controller := controller_of(side):
        return Player(None, controller)
    return Player(load_policy(side) if isinstance(side, str | os.PathLike) else side)  # type: ignore[arg-type]


def _env(
    folder: Path | None, env: EnvLike | None, wrappers: Sequence[Wrapper] | None, stack: ExitStack
) -> Arguments:
    """What `EnvSource` takes. A folder's own env is built in the directory that it was in."""
    if env is not None:
        stored = storage.read_json(folder / RUN) if folder and (folder / RUN).exists() else {}
        arguments = env_arguments(env, PolicyOptions(), {"wrappers": wrappers or ()})
    elif folder:
        if "directory" in (stored := private.read(folder / RUN))["notes"]:
            stack.enter_context(original_directory(stored["notes"]))
        arguments = stored_env(folder, stored, wrappers)
    else:
        raise SettingsError("only a run folder knows its env; name one with env= (--env)")
    trained = stored.get("settings", {}).get("oracle", {})
    return arguments | {name: trained.get(name) for name in ("max_envs", "reward_range")}


def _was_sampled(folder: Path | None) -> bool:
    if not folder:
        return False
    run, summary = (
        storage.read_json(p) if p.exists() else {} for p in (folder / RUN, folder / SUMMARY)
    )
    notes = run.get("notes", {})
    return bool((notes.get("arguments", {}) | notes | summary.get("evaluation", {})).get("sampled"))


def _prepared(arguments: Arguments, player: Player, watching: bool) -> tuple[EnvPool, Player]:
    """The env, checked and read as this player reads it."""
    policy = player.policy
    arguments["masks"] = not policy or policy.architecture.masked
    source = EnvSource(**arguments)
    source.own_rewards = bool(source.roster)
    if policy and source.roster and not isinstance(policy.architecture, Team):  # one agent's
        player, policy = Player(None, Controller(policy)), None
    if policy:
        matching.suit(source, design := policy.architecture)
        check = EnvCheck(source, design.random_actions, design.masked)
    else:
        check = EnvCheck(source, random_actor(source), source.mask_place is not None)
    source.watched = tuple(check.infos[: infos.MOST]) if watching else ()
    return EnvPool(source), player
