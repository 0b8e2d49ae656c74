"""The PROBLEM of `calibrate` and `compare`: an env id, or a user's factory."""

from pathlib import Path
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import rayopt
from rayopt.config.factories import user_problem, user_solver_options
from rayopt.config.options import PolicyOptions, SolverOptions
from rayopt.core import Array, Oracle
from rayopt.runs.folder import load_result

if TYPE_CHECKING:
    from rayopt.rl.evaluation import Evaluation
    from rayopt.rl.policies.policy import Policy


def _is_factory(problem: str) -> bool:
    """Env ids are not identifiers."""
    module, _, name = problem.rpartition(":")
    return bool(module) and name.isidentifier()


@runtime_checkable
class HasPolicy(Protocol):
    def adopt(self, policy: "Policy") -> None: ...

    def evaluate(self, x: Array, *, episodes: int) -> "Evaluation": ...


def study_oracle(problem: str, policy: PolicyOptions) -> tuple[Oracle, PolicyOptions]:
    """The oracle of an env id or of a user's factory, and the options that built it."""
    if _is_factory(problem):
        return user_problem(problem)[0], policy
    from rayopt.rl.learners.reinforce.options import policy_oracle, with_paper_defaults

    policy = with_paper_defaults(policy)
    return policy_oracle(problem, policy, 0, {}), policy


def study_solver_options(problem: str, options: SolverOptions, oracle: Oracle) -> SolverOptions:
    if _is_factory(problem):
        return user_solver_options(options, oracle)
    from rayopt.rl.learners.reinforce.options import PolicyGradient, policy_solver_options

    assert isinstance(oracle, PolicyGradient)
    return policy_solver_options(options, oracle)


def starting_point(oracle: Oracle, folder: Path | None) -> Array | None:
    """The last iterate of a run. A policy oracle takes on that run's network and scaling."""
    if folder is None:
        return None
    if not isinstance(oracle, HasPolicy):
        return load_result(folder).x
    oracle.adopt(rayopt.load_policy(folder, last=True))
    return oracle.x0
