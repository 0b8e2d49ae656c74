"""`rayopt train`, `check`, `replay`, `evaluate` and `export`."""

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

import rayopt
from rayopt.cli.flags import LogFlags, PolicyFlags, RunFlags, ShardFlags, SolverFlags
from rayopt.config.notation import assignments, imported
from rayopt.config.options import Arguments, LogOptions, PolicyOptions, RunOptions, SolverOptions
from rayopt.core import Cell, Json

if TYPE_CHECKING:
    from rayopt.rl.evaluation import Evaluation
    from rayopt.rl.training import Training

Switch = Annotated[bool, Parameter(negative="")]


def train(
    env: str,
    /,
    *,
    learner: str | None = None,
    target_return: float | None = None,
    max_env_steps: int | None = None,
    limit: tuple[str, ...] = (),
    own_rewards: Switch = False,
    seeds: int | None = None,
    sampled: Switch = False,
    eval_episodes: int | None = None,
    policy: PolicyFlags = PolicyOptions(),
    method: SolverFlags = SolverOptions(),
    run: RunFlags = RunOptions(),
    placement: ShardFlags = ShardFlags(),
    logged: LogFlags = LogOptions(),
) -> int:
    """Train a policy on a Gymnasium or PettingZoo env.

    Args:
        env: An env id, MODULE:ID, or MODULE:NAME of an env class, a factory or Dynamics.
        learner: actor-critic, the default; off-policy, for dear steps; or reinforce,
            which --solver implies.
        max_env_steps: A hard cap on the env's steps: in training, in its check and in scoring.
        target_return: Stop when fresh episodes reach this mean return. Without a budget, the
            default is the env's registered threshold, and the run also stops when it stalls.
        limit: NAME=MOST for the expected sum of info[NAME] in an episode. May be repeated.
        own_rewards: Each agent maximises its own return, and not the sum of its kind's.
        seeds: Train so many runs, from --seed on, into one study folder.
        sampled: Score drawn actions, and not the most likely ones.
        eval_episodes: Of the closing score. By default it has what a quarter of the work allows.
    """
    from rayopt.cli import output

    options = vars(policy) | vars(method) | vars(run) | vars(logged) | placement.arguments()
    options |= {"out": run.out or True, "progress": False, "max_env_steps": max_env_steps}
    options |= {"eval_episodes": eval_episodes, "learner": learner, "own_rewards": own_rewards}
    options |= {"target_return": target_return, "sampled": sampled}
    options |= {"limits": assignments("--limit", limit)}
    if seeds is not None:
        study = rayopt.train(env, seeds=seeds, **options)
        print()
        output.print_table(study.table())
        output.print_facts({"interquartile": f"mean {study._summed_up()}", "folder": study.folder})
        return 0
    with output.Progress() as progress:
        result = rayopt.train(env, seeds=None, callback=progress, **options)
    return output.finish(
        result, _facts(result, target_return is not None), _tables(result.evaluation)
    )


def _facts(result: "Training", own_target: bool) -> dict[str, Cell]:
    facts: dict[str, Cell] = {"objective": None}  # it is minus the mean return
    if result.evaluation:
        facts |= _scores(result.evaluation)
    facts |= {
        f"cost {i + 1}" if len(result.limits) > 1 else "cost": f"{name}: {one}"
        for i, (name, one) in enumerate(result.limits.items())
    }
    if result.target_return is not None and result.status != "interrupted":
        origin = "" if own_target else ", the env's registered threshold,"
        outcome = "was reached" if result.target_met else "was not confirmed"
        facts["target"] = f"{result.target_return:g}{origin} {outcome}"
    return facts


def _scores(found: "Evaluation") -> dict[str, str]:
    scores = {"mean return": found._summed_up()}
    if len(found.kinds) > 1:
        scores["by kind"] = "; ".join(
            f"{name} {own.mean():.5g}" for name, own in found.kinds.items()
        )
    if found.baseline:
        scores["gain"] = f"{found._compared()}; it won {found.win_rate:.0%} of the episodes"
    rate = found.success_rate
    return scores | ({} if rate is None else {"success rate": f"{rate:.0%}"})


def _tables(found: "Evaluation | None") -> list[Json]:
    from rayopt.runs.report.outcome import side_by_side

    if not (found and found.baseline):
        return []
    return [{"title": "On the same episodes", "rows": side_by_side(found.summary())}]


def check(
    env: str,
    /,
    *,
    env_arg: tuple[str, ...] = (),
    wrapper: tuple[str, ...] = (),
    max_envs: int | None = None,
    placement: ShardFlags = ShardFlags(),
) -> None:
    """Check an env as train does first, and say how it would be run.

    Args:
        env: As for train.
        env_arg: NAME=VALUE for the env. May be repeated.
        wrapper: MODULE:NAME of an env wrapper. May be repeated.
        max_envs: The most copies of the env that a process may hold open.
    """
    from rayopt.cli import output

    with warnings.catch_warnings(action="ignore", category=rayopt.FindingWarning):
        kwargs, wrappers = assignments("--env-arg", env_arg), [*map(imported, wrapper)]
        options: Arguments = placement.arguments() | {"max_envs": max_envs}
        report = rayopt.check_env(env, env_kwargs=kwargs, wrappers=wrappers, **options)
    output.print_findings(report.findings)
    count = len(report.findings) or "none"
    output.print_facts({**report.facts, "findings": f"{count}, in {report.steps:,} steps"})


def replay(folder: Path, /, *, env: str | None = None, step_timeout: float | None = None) -> None:
    """Play the first episode in which a run's env failed again, from its seed and its actions.

    Args:
        folder: A run folder.
        env: As for train, where the run's env was built in Python or has been mended.
        step_timeout: Seconds after which a step or a reset is given up.
    """
    steps = rayopt.replay(folder, env=env, step_timeout=step_timeout)
    print(f"the env did not fail in {steps:,} steps: it is mended, or the cause lay outside them")


def evaluate(
    folder: str,
    /,
    *,
    against: str | None = None,
    episodes: int = 100,
    seed: int = 0,
    horizon: int | None = None,
    gif: Path | None = None,
    trajectories: Path | None = None,
    env: str | None = None,
    env_arg: tuple[str, ...] = (),
    wrapper: tuple[str, ...] = (),
    sampled: bool | None = None,
    max_envs: int | None = None,
    as_json: Annotated[bool, Parameter(name="--json", negative="")] = False,
) -> None:
    """Score a trained policy or a controller on fresh episodes.

    Args:
        folder: A run folder, or FILE.py:NAME of a controller.
        against: Another of those, to compare it with on the same seeds.
        episodes: How many episodes.
        seed: Which episodes.
        horizon: Stop episodes here. The default is the time limit, or 1000 without one.
        gif: Also record one episode to this file.
        trajectories: Also write every step to this .csv, .parquet or .npz file.
        env: The env. The default is the one that the folder was trained on.
        env_arg: NAME=VALUE for that env, or else a change to the run's. May be repeated.
        wrapper: MODULE:NAME of a wrapper for that env, or else in place of the run's.
        sampled: Draw the actions, in place of the most likely ones. The default is the run's.
        max_envs: The most copies of the env to hold open. The default is that of the run.
        as_json: Print JSON.
    """
    import json

    from rayopt.cli import output
    from rayopt.core import storage
    from rayopt.runs.report.outcome import side_by_side

    options: Arguments = {"episodes": episodes, "seed": seed, "horizon": horizon, "gif": gif}
    options |= {"against": against, "trajectories": trajectories}
    options["env_kwargs"] = assignments("--env-arg", env_arg)
    options["wrappers"] = [*map(imported, wrapper)] or None
    found = rayopt.evaluate(folder, env=env, sampled=sampled, max_envs=max_envs, **options)
    summary = found.summary()
    if as_json:
        print(json.dumps(storage.strict(summary)))
    else:
        quantiles = "; ".join(f"{name} {value:.1f}" for name, value in summary["quantiles"].items())
        length = f"{summary['mean_length']:.1f} steps, stopped at {found.horizon}"
        output.print_facts({**_scores(found), "quantiles": quantiles, "mean length": length})
        if found.baseline or found.info:
            print()
            output.print_table(side_by_side(summary))


def export(folder: Path, /, *, out: Path | None = None, agent: str | None = None) -> None:
    """Write a trained policy as a torch program or an ONNX model, which runs without rayopt.

    Args:
        folder: A run folder.
        out: The file, which is ONNX if it ends in .onnx. The default is policy.pt2 in the folder.
        agent: Only this agent's. Else each kind of agent gets a file, with the kind in its name.
    """
    from rayopt.rl.policies.team import Team

    path, policy = out or folder / "policy.pt2", rayopt.load_policy(folder)
    files = {path: policy if agent is None else policy.for_agent(agent)}
    if agent is None and isinstance(team := policy.architecture, Team):
        kinds = [re.sub(r"[^\w-]", "_", label) for label in team.labels]
        names = [path.with_stem(f"{path.stem}-{kind}") for kind in kinds] if kinds[1:] else [path]
        files = {
            name: policy.for_agent(own[0]) for name, own in zip(names, team.names, strict=True)
        }
    onnx = path.suffix.lower() == ".onnx"
    loader = "onnxruntime.InferenceSession(path)" if onnx else "torch.export.load(path).module()"
    for name, own in files.items():
        own.export(name)
        print(f"wrote {name}; load it with {loader}")
        if (perception := own.architecture.perception) and perception.memory:
            print(
                f"it also takes a state, which is {perception.state_size} zeros for each env at an "
                "episode's start, and returns the next state after the actions"
            )
