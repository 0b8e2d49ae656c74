"""`rayopt resume`: call the command that started a folder again, with its stored arguments."""

import dataclasses
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rayopt.cli.flags import ShardFlags
from rayopt.config.notes import original_directory
from rayopt.config.options import Arguments
from rayopt.core import FolderError, SettingsError, storage


def _revive(parameter: inspect.Parameter, value: Any) -> Any:
    if isinstance(value, dict):  # a group of flags
        return type(parameter.default)(**value)
    return Path(value) if parameter.annotation is Path else value


def resume(
    folder: Path,
    /,
    *,
    steps: int | None = None,
    max_work: float | None = None,
    max_seconds: float | None = None,
    max_env_steps: int | None = None,
    max_failure_rate: float | None = None,
    step_timeout: float | None = None,
    renew_envs: int | None = None,
    placement: ShardFlags = ShardFlags(),
) -> int | None:
    """Go on with a run, a study or a comparison, to the same bits as an unbroken one.

    Args:
        folder: The folder of the run, the study or the comparison.
        steps: A new budget of updates, counted from the start. A new budget replaces the old.
        max_work: A new budget of work.
        max_seconds: A new budget of time.
        max_env_steps: A new hard cap on train's env steps.
        max_failure_rate: For train, in place of the run's own.
        step_timeout: The same.
        renew_envs: The same.
    """
    from rayopt.cli import fit, policies, studies
    from rayopt.runs import private
    from rayopt.runs.folder import RUN, restore
    from rayopt.runs.studies import STUDY, run_folders
    from rayopt.runs.trials import COMPARISON

    out = folder = folder.resolve()
    study = storage.read_json(folder / STUDY) if (folder / STUDY).exists() else {}
    if study:  # its runs have the command
        folder = next((one for one in run_folders(out) if (one / RUN).exists()), folder)
    stored = COMPARISON if (folder / COMPARISON).exists() else RUN
    notes = private.read(folder / stored)["notes"]
    resumable: list[Callable[..., int | None]] = [
        policies.train,
        fit.fit,
        studies.run,
        studies.compare,
    ]
    commands = {command.__name__: command for command in resumable}
    if notes.get("command") not in commands:
        raise FolderError(
            f"{folder} was started from Python, with objects that cannot be imported or written "
            "down; call it there again with resume=True"
        )
    command = commands[notes["command"]]
    parameters = inspect.signature(command).parameters
    arguments = {
        name: _revive(parameters[name], value) for name, value in notes["arguments"].items()
    }
    upkeep: Arguments = {"max_failure_rate": max_failure_rate, "step_timeout": step_timeout}
    if given := {k: v for k, v in (upkeep | {"renew_envs": renew_envs}).items() if v is not None}:
        if notes["command"] != "train":
            raise SettingsError(f"--{next(iter(given)).replace('_', '-')} is only for train's runs")
        arguments["policy"] = dataclasses.replace(arguments["policy"], **given)
    budget = {"steps": steps, "max_work": max_work, "max_seconds": max_seconds}
    renewed = any(limit is not None for limit in (*budget.values(), max_env_steps))
    if max_env_steps is not None and notes["command"] != "train":
        raise SettingsError("--max-env-steps is only for train's runs")
    if "run" not in arguments:
        if renewed:
            raise SettingsError(
                "a comparison's budget cannot change, since its finished runs had the old one"
            )
        arguments |= {"out": folder, "resume": True}
    else:
        if renewed:
            arguments.pop("until_settled", None)
        else:
            stored_budget: Arguments = checkpoint.budget if (checkpoint := restore(folder)) else {}
            budget = {
                name: stored_budget[name] for name in stored_budget.keys() - {"max_env_steps"}
            }
            first = None if checkpoint else arguments.get("max_env_steps")
            max_env_steps = stored_budget.get("max_env_steps", first)
        if notes["command"] == "train":
            arguments["max_env_steps"] = max_env_steps
        changes: Arguments = budget | {"out": out, "resume": True}
        if study:
            arguments["seeds"], changes["seed"] = study["seeds"], study["settings"]["seed"]
        arguments["run"] = dataclasses.replace(arguments["run"], **changes)
    with original_directory(notes):
        return command(arguments.pop(next(iter(parameters))), **arguments, placement=placement)
