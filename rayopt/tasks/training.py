"""`train`: from an env to a policy."""

import dataclasses
import logging
import os
from dataclasses import dataclass, field
from typing import Any

from rayopt.runs.driver import Callback
from rayopt.runs.folder import add_to_summary
from rayopt.runs.result import Result, Status
from rayopt.sampling.placement import PlacementArguments
from rayopt.tasks import problems, scoring
from rayopt.tasks.launch import in_folder, launch
from rayopt.tasks.notes import notes_of
from rayopt.tasks.options import (
    PolicyOptions,
    RunOptions,
    SolverOptions,
    names_of,
    sort_out,
    with_defaults,
)
from rayopt.tasks.solvers import build_solver

_log = logging.getLogger(__name__)
#: Arguments of the oracle that only Python can give.
_OBJECTS = ("env_kwargs", "wrappers", "network", "dynamics", "activation", "squash")


@dataclass(frozen=True, kw_only=True)
class Training(Result):
    policy: Any = field(repr=False)
    #: Of `policy`, on fresh episodes. None if the run was interrupted.
    evaluation: Any = field(repr=False)
    target_return: float | None


def train(
    env: Any,
    *,
    max_work: float | None = None,
    target_return: float | None = None,
    seed: int = 0,
    shards: int | str = "auto",
    out: str | os.PathLike[str] | bool | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Training:
    """Train a policy on a Gymnasium env.

    Args:
        env: An id, `module:Id`, a class, a factory or `Dynamics`.
        max_work: Stop after so many steps of the env.
        target_return: Stop when fresh episodes reach this mean return.
        out: A run folder to write, or True for a new one under runs/.
        callback: As for `minimize`.
        options: Any flag of `rayopt train`, such as `hidden=(64, 64)` or `resume=True`; the
            placement arguments of `minimize`; and `env_kwargs`, `wrappers`, `network`,
            `dynamics`, `activation` and `squash`, as for `PolicyGradient`.
    """
    groups = map(names_of, (PolicyOptions, SolverOptions, RunOptions))
    *given, objects, placement = sort_out(
        options, *groups, _OBJECTS, PlacementArguments.__annotations__
    )
    defaults, run = problems.preset(env), RunOptions(max_work=max_work, seed=seed, **given[2])
    if not run.bounded:
        run = dataclasses.replace(run, steps=defaults["steps"])
        target_return = defaults.get("target_return") if target_return is None else target_return
    policy = with_defaults(PolicyOptions(**given[0]), defaults)
    oracle = problems.policy_oracle(env, policy, seed, **objects)
    method = problems.policy_solver_options(SolverOptions(**given[1]), oracle, defaults)
    solver, name = build_solver(method), oracle.source.name
    _log.info("%s: %s, %s engine (%s)", name, method.solver, oracle.engine, oracle.engine_reason)
    run = in_folder(run, out, name)
    arguments = {"env": env, "target_return": target_return, "policy": policy, "method": method}
    notes = {} if objects else notes_of("train", arguments | {"run": run})
    result = launch(
        oracle,
        solver,
        run,
        placement | {"shards": shards},
        notes | {"bookkeeping": scoring.BOOKKEEPING},
        [scoring.Scorer(oracle, target_return), callback],
    )
    found = None
    if result.status is not Status.INTERRUPTED:
        episodes = {"episodes": scoring.EPISODES, "seed": scoring.episode_seed(seed)}
        found = oracle.evaluate(result.x, **episodes)
        if result.folder:
            add_to_summary(result.folder, objective=-found.mean, evaluation=found.summary())
    return Training(
        **vars(result),
        policy=oracle.policy(result.x),
        evaluation=found,
        target_return=target_return,
    )
