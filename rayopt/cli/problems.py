"""The PROBLEM of `calibrate` and `compare`: an env id, or a user's factory."""

from pathlib import Path
from typing import Any

from rayopt.config.factories import user_problem, user_solver_options
from rayopt.config.options import PolicyOptions, SolverOptions
from rayopt.core.oracle import Array
from rayopt.runs.folder import load_result


def is_factory(problem: str) -> bool:
    """Whether PROBLEM names a user's oracle and not an env. Env ids are not identifiers."""
    module, _, name = problem.rpartition(":")
    return bool(module) and name.isidentifier()


def study_oracle(problem: str, policy: PolicyOptions) -> tuple[Any, PolicyOptions]:
    """The oracle of an env id or of a user's factory, and the options that built it."""
    if is_factory(problem):
        return user_problem(problem)[0], policy
    from rayopt.rl.reinforce.options import policy_oracle, with_paper_defaults

    policy = with_paper_defaults(policy)
    return policy_oracle(problem, policy, seed=0), policy


def study_solver_options(problem: str, options: SolverOptions, oracle: Any) -> SolverOptions:
    if is_factory(problem):
        return user_solver_options(options, oracle)
    from rayopt.rl.reinforce.options import policy_solver_options

    return policy_solver_options(options, oracle)


def starting_point(oracle: Any, folder: Path | None) -> Array | None:
    """The last iterate of a run. A policy oracle takes on that run's network and scaling."""
    if folder is None:
        return None
    if not hasattr(oracle, "adopt"):
        return load_result(folder).x
    from rayopt.rl.policies.policy import load_policy

    oracle.adopt(load_policy(folder, last=True))
    return oracle.x0
