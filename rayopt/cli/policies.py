"""`rayopt train`, `evaluate` and `export`."""

from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import rayopt
from rayopt.cli.flags import PolicyFlags, RunFlags, ShardFlags, SolverFlags
from rayopt.tasks.options import PolicyOptions, RunOptions, SolverOptions


def train(
    env: str,
    /,
    *,
    target_return: float | None = None,
    policy: PolicyFlags = PolicyOptions(),
    method: SolverFlags = SolverOptions(),
    run: RunFlags = RunOptions(),
    placement: ShardFlags = ShardFlags(),
) -> int:
    """Train a policy on a Gymnasium env.

    Args:
        env: An env id, MODULE:ID, or MODULE:NAME of an env class, a factory or Dynamics.
        target_return: Stop when fresh episodes reach this mean return. Without a budget, the
            default is the env's registered threshold, and the run also stops when it stalls.
    """
    from rayopt.cli import output

    options = vars(policy) | vars(method) | vars(run) | placement.arguments()
    with output.Progress() as progress:
        options |= {"out": run.out or True, "callback": progress}
        result = rayopt.train(env, target_return=target_return, **options)
    facts: dict[str, Any] = {"objective": None}  # it is minus the mean return
    if result.evaluation:
        facts["mean return"] = _mean_return(result.evaluation)
    if result.target_return is not None and result.status != "interrupted":
        origin = "" if target_return is not None else ", the env's registered threshold,"
        outcome = "was reached" if result.status == "target" else "was not confirmed"
        facts["target"] = f"{result.target_return:g}{origin} {outcome}"
    return output.finish(result, facts)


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
    from rayopt.cli import output

    found = rayopt.evaluate(folder, episodes=episodes, seed=seed, horizon=horizon, gif=gif, env=env)
    summary = found.summary()
    if as_json:
        print(json.dumps(storage.strict(summary)))
    else:
        quantiles = "; ".join(f"{name} {value:.1f}" for name, value in summary["quantiles"].items())
        length = f"{summary['mean_length']:.1f} steps, stopped at {found.horizon}"
        output.print_facts(
            {"mean return": _mean_return(found), "quantiles": quantiles, "mean length": length}
        )


def export(folder: Path, /, *, out: Path | None = None) -> None:
    """Write a trained policy as a torch program that runs without rayopt.

    Args:
        folder: A run folder.
        out: The file. The default is policy.pt2 in the folder.
    """
    path = out or folder / "policy.pt2"
    rayopt.load_policy(folder).export(path)
    print(f"wrote {path}; load it with torch.export.load(path).module()")
