"""`train`: from an env to a policy."""

import dataclasses
import logging
import os
from dataclasses import dataclass
from typing import Any

from rayopt.config.launch import in_folder, launch
from rayopt.config.notes import notes_of, stored_arguments
from rayopt.config.options import (
    PolicyOptions,
    RunOptions,
    SolverOptions,
    names_of,
    sort_out,
    with_defaults,
)
from rayopt.config.solvers import build_solver
from rayopt.core import checks
from rayopt.rl import selection
from rayopt.rl.actor_critic import options as actor_critic
from rayopt.rl.reinforce import options as reinforce
from rayopt.runs.folder import add_to_summary, restore
from rayopt.runs.loop import Callback
from rayopt.runs.result import Result
from rayopt.sampling.placement import PlacementArguments

_log = logging.getLogger(__name__)
#: Arguments of the oracle that only Python can give.
_OBJECTS = ("env_kwargs", "wrappers", "network", "dynamics", "activation", "squash")
#: Where the paper's methods stop if they have no budget.
_PAPER_STEPS = 200


@dataclass(frozen=True, kw_only=True, repr=False)
class Training(Result):
    #: The best policy seen, and that of the last iterate.
    policy: Any
    last_policy: Any
    #: Of `policy`, on episodes that played no part in choosing it. None after a signal.
    evaluation: Any
    target_return: float | None


def train(
    env: Any,
    *,
    max_work: float | None = None,
    target_return: float | None = None,
    seed: int = 0,
    shards: int | str = "auto",
    out: str | os.PathLike[str] | bool | None = None,
    start_from: Any = None,
    max_envs: int | None = None,
    sampled: bool = False,
    callback: Callback | None = None,
    **options: Any,
) -> Training:
    """Train a policy on a Gymnasium env.

    With no budget, the run stops at the env's registered reward threshold, or when it has stopped
    improving.

    Args:
        env: An id, `module:Id`, a class, a factory or `Dynamics`.
        max_work: Stop after so many steps of the env.
        target_return: Stop when fresh episodes reach this mean return.
        out: A run folder to write, or True for a new one under runs/.
        start_from: A run folder or a policy to go on from, scaling included.
        max_envs: The most copies of the env that a process may hold open.
        sampled: Score drawn actions, and not the most likely ones.
        callback: As for `minimize`.
        options: Any flag of `rayopt train`, such as `hidden=(64, 64)` or `resume=True`; the
            placement arguments of `minimize`; and `env_kwargs`, `wrappers`, `network`,
            `dynamics`, `activation` and `squash`, as for `PolicyGradient`.
    """
    groups = map(names_of, (PolicyOptions, SolverOptions, RunOptions))
    *given, objects, placement = sort_out(
        options, *groups, _OBJECTS, PlacementArguments.__annotations__
    )
    run = RunOptions(max_work=max_work, seed=seed, **given[2])
    # A run goes on with the defaults that it started with, whatever today's are.
    stored = stored_arguments("train", out) if run.resume else {}
    policy = with_defaults(
        PolicyOptions(start_from=start_from, max_envs=max_envs, **given[0]),
        stored.get("policy", {}),
    )
    method = with_defaults(SolverOptions(**given[1]), stored.get("method", {}))
    if target_return is not None:
        target_return = checks.finite("target_return", target_return)
    if cause := actor_critic.paper_option(policy, method, run):
        policy = reinforce.with_paper_defaults(policy)
        oracle = reinforce.policy_oracle(env, policy, seed, **objects)
        method = reinforce.policy_solver_options(method, oracle)
        solver, how = build_solver(method), f"{method.solver} on the paper's estimator, for {cause}"
    else:
        policy, method = actor_critic.with_recipe_defaults(policy, method)
        oracle, solver = actor_critic.build(env, policy, method, seed, **objects)
        how = "the default recipe"
    name, endless = oracle.source.name, not run.bounded
    if endless and target_return is None:
        target_return = stored.get("target_return", oracle.source.threshold)
    if target_return is not None and not cause:
        oracle.goal = target_return
    if endless and cause:
        run = dataclasses.replace(run, steps=stored.get("run", {}).get("steps") or _PAPER_STEPS)
    run = in_folder(run, out, name)
    _log.info("%s: %s; %s engine (%s)", name, how, oracle.engine, oracle.engine_reason)
    arguments = {"env": env, "target_return": target_return, "policy": policy, "method": method}
    notes = {} if objects else notes_of("train", arguments | {"run": run, "sampled": sampled})
    # A step of the real env costs as much as very many of the fused kernel.
    spacing = 40 if cause and oracle.engine == "compiled" else 8
    scorer = selection.PolicyJudge(
        oracle, target_return, settle=endless, spacing=spacing, sampled=sampled
    )
    if run.resume and run.out and (earlier := restore(run.out)) and not earlier.memory:
        scorer.inherited = earlier.state["x"]
    notes |= {"bookkeeping": selection.BOOKKEEPING}
    result = launch(oracle, solver, run, placement | {"shards": shards}, notes, [callback], scorer)
    if result.folder and scorer.closing:
        add_to_summary(result.folder, evaluation=scorer.closing.summary())
    return Training(
        **vars(result),
        policy=oracle.policy(result.x if result.x_best is None else result.x_best),
        last_policy=oracle.policy(result.x),
        evaluation=scorer.closing,
        target_return=target_return,
    )
