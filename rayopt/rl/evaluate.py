"""`evaluate`: scoring the policy of a run folder."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from rayopt.config.notes import original_directory
from rayopt.config.options import PolicyOptions
from rayopt.core import File, storage
from rayopt.rl import evaluation, filming
from rayopt.rl.envs.env_check import EnvCheck
from rayopt.rl.envs.pool import EnvPool
from rayopt.rl.envs.source import EnvLike, EnvSource, Wrapper
from rayopt.rl.evaluation import Evaluation
from rayopt.rl.options import env_arguments, stored_env
from rayopt.rl.policies import matching
from rayopt.rl.policies.policy import load_policy
from rayopt.runs import private
from rayopt.runs.folder import RUN, SUMMARY, restore


def evaluate(
    folder: File,
    *,
    episodes: int = 100,
    seed: int = 0,
    horizon: int | None = None,
    gif: File | None = None,
    env: EnvLike | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    wrappers: Sequence[Wrapper] | None = None,
    sampled: bool | None = None,
    max_envs: int | None = None,
) -> Evaluation:
    """Score a run folder's policy on fresh episodes.

    Args:
        horizon: Stop episodes here. The default is the time limit, or 1000 without one.
        gif: Also record one episode to this file.
        env: Another env than the one that it was trained on.
        env_kwargs: Arguments for that env, or else changes to the run's.
        wrappers: For that env, or else in place of the run's.
        sampled: Draw the actions, in place of the most likely ones. The default is the run's.
        max_envs: The most copies of the env to hold open. The default is that of the run.

    Returns:
        Each episode's return, with their `mean` and its standard `error`.
    """
    policy, folder = load_policy(folder), Path(folder).resolve()
    read = private.read if env is None else storage.read_json
    stored = read(folder / RUN) if env is None or (folder / RUN).exists() else {}
    notes, trained = stored.get("notes", {}), stored.get("settings", {}).get("oracle", {})
    if sampled is None:
        summary = storage.read_json(folder / SUMMARY) if (folder / SUMMARY).exists() else {}
        said = notes.get("arguments", {}) | notes | summary.get("evaluation", {})
        sampled = bool(said.get("sampled"))
    own, design, gif = env is None, policy.architecture, gif and storage.output(gif).resolve()
    with original_directory(notes) if own and "directory" in notes else nullcontext():
        if env is None:
            arguments = stored_env(folder, stored, wrappers)
        else:
            arguments = env_arguments(env, PolicyOptions(), {"wrappers": wrappers or ()})
        arguments["env_kwargs"] |= env_kwargs or {}
        arguments |= {"max_envs": max_envs or trained.get("max_envs"), "masks": design.masked}
        source = EnvSource(**arguments | {"reward_range": trained.get("reward_range")})
        matching.suit(source, design)
        EnvCheck(source, design.random_actions, design.masked)
        pool = EnvPool(source)
        if own and (checkpoint := restore(folder)):
            pool.set_conditions(checkpoint.conditions)
        found = evaluation.evaluate(
            pool, policy, episodes, seed, horizon, evaluation.Rules(sampled)
        )
        if gif:
            filming.record_gif(
                pool, policy, Path(gif), seed=seed, horizon=found.horizon, sampled=sampled
            )
    return found
