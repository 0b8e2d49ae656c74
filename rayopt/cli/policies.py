"""`rayopt train`, `evaluate` and `export`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import rayopt
from rayopt.cli.flags import PolicyFlags, RunFlags, ShardFlags, SolverFlags, with_defaults


def train(
    env: str,
    /,
    *,
    target_return: float | None = None,
    policy: PolicyFlags = PolicyFlags(),
    method: SolverFlags = SolverFlags(),
    run: RunFlags = RunFlags(),
    placement: ShardFlags = ShardFlags(),
) -> int:
    """Train a policy on a Gymnasium env.

    Args:
        env: An env id, MODULE:ID, or MODULE:NAME of an env class, a factory or Dynamics.
        target_return: Stop when fresh episodes reach this mean return. Without a budget, envs
            that have tuned settings have a target too.
    """
    from rayopt.cli import launch, output, problems, scoring, solvers
    from rayopt.runs.folder import add_to_summary

    defaults = problems.preset(env)
    if not run.bounded:
        run = dataclasses.replace(run, steps=defaults["steps"])
        target_return = defaults.get("target_return") if target_return is None else target_return
    policy = with_defaults(policy, defaults)
    oracle = problems.policy_oracle(env, policy, run.seed)
    method = problems.policy_solver_flags(method, oracle, defaults)
    solver = solvers.build_solver(method)
    print(
        f"{oracle.source.name}: {method.solver}, {oracle.engine} engine ({oracle.engine_reason})",
        flush=True,
    )
    arguments = {
        "env": env,
        "target_return": target_return,
        "policy": policy,
        "method": method,
        "run": run,
    }
    scorer, notes = scoring.Scorer(oracle, target_return), launch.notes_of("train", arguments)
    result, facts = (
        launch.launch(oracle, solver, oracle.source.name, notes, run, placement, scorer),
        {},
    )
    assert result.folder is not None
    if result.status != "interrupted":
        found = oracle.evaluate(
            result.x, episodes=scoring.EPISODES, seed=scoring.episode_seed(run.seed)
        )
        add_to_summary(result.folder, objective=-found.mean, evaluation=found.summary())
        facts = {"mean return": _mean_return(found)}
        if target_return is not None and result.status != "target":
            facts["target"] = f"{target_return:g} was not confirmed within the budget"
    output.print_summary(result, oracle.work_unit, facts)
    return launch.finish(result)


def _mean_return(found: Any) -> str:
    return (
        f"{found.mean:.1f} +- {found.error:.1f} over {len(found.returns)} fresh Gymnasium episodes"
    )


def evaluate(
    folder: Path,
    /,
    *,
    episodes: int = 100,
    seed: int = 0,
    horizon: int | None = None,
    gif: Path | None = None,
    env: str | None = None,
    as_json: Annotated[bool, Parameter(name="--json", negative="")] = False,
) -> None:
    """Score a trained policy on fresh episodes.

    Args:
        folder: A run folder.
        episodes: How many episodes.
        seed: Which episodes.
        horizon: Stop episodes here. The default is the time limit, or 1000 without one.
        gif: Also record one episode to this file.
        env: Another env than the one that it was trained on.
        as_json: Print JSON.
    """
    import json

    from rayopt import storage
    from rayopt.cli import output, problems, resume
    from rayopt.problems.policy import evaluation
    from rayopt.problems.policy.envs import EnvSource

    policy = rayopt.load_policy(folder)
    stored = storage.read_json(folder / "run.json")
    if env:
        source = EnvSource(problems.module_part(env))
    elif stored["notes"].get("command") == "train":
        arguments = stored["notes"]["arguments"]
        with resume.original_directory(stored["notes"]):
            source = EnvSource(
                **problems.env_arguments(arguments["env"], PolicyFlags(**arguments["policy"]))
            )
    elif (trained := stored["settings"]["oracle"])["env_id"] and not trained["wrappers"]:
        source = EnvSource(trained["env_id"], trained["env_kwargs"])
    else:
        raise rayopt.SettingsError(
            f"{folder} was trained on an env built in Python; name it with --env"
        )
    found = evaluation.evaluate(source, policy, episodes=episodes, seed=seed, horizon=horizon)
    summary = found.summary()
    if as_json:
        print(json.dumps(storage.strict(summary)))
    else:
        quantiles = "; ".join(f"{name} {value:.1f}" for name, value in summary["quantiles"].items())
        length = f"{summary['mean_length']:.1f} steps, stopped at {found.horizon}"
        output.print_facts(
            {"mean return": _mean_return(found), "quantiles": quantiles, "mean length": length}
        )
    if gif:
        evaluation.record_gif(source, policy, gif, seed=seed, horizon=found.horizon)


def export(folder: Path, /, *, out: Path | None = None) -> None:
    """Write a trained policy as a torch program that runs without rayopt.

    Args:
        folder: A run folder.
        out: The file. The default is policy.pt2 in the folder.
    """
    path = out or folder / "policy.pt2"
    rayopt.load_policy(folder).export(path)
    print(f"wrote {path}; load it with torch.export.load(path).module()")
