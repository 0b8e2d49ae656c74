"""The paper's estimator under one of the paper's solvers, as `train` sees it."""

from dataclasses import dataclass
from typing import Any, ClassVar

from rayopt.config.solvers import build_solver
from rayopt.core import Array, Finding, SettingsError
from rayopt.rl.episode_stats import EpisodeStats
from rayopt.rl.learners.base import Job
from rayopt.rl.learners.reinforce import options
from rayopt.rl.learners.reinforce.oracle import PolicyGradient
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.base import AnySolver

_OF_THE_OTHERS = {
    "controller": "a start from a controller",
    "logbook": "--log",
    "limits": "--limit",
}
_OF_THE_OTHERS |= {"own_rewards": "--own-rewards"}


@dataclass(frozen=True)
class ReinforceLearner:
    """See `Learner`."""

    job: Job
    oracle: PolicyGradient
    solver: AnySolver
    name: ClassVar[str] = "reinforce"
    flags: ClassVar[tuple[str, ...]] = (
        *("solver", "batch_size", "update", "bias", "slack", "beta", "tau", "stage_steps"),
        *("dual_step_size", "l1", "l2", "baseline", "discount_weight", "tolerance"),
        *("gae", "damping", "median"),
    )
    usual_steps: ClassVar[int | None] = 200
    aggregates: ClassVar[bool] = False

    @classmethod
    def build(cls, job: Job) -> "ReinforceLearner":
        """Check the env, and set the learner up for it."""
        for name, what in _OF_THE_OTHERS.items():
            if name in job.objects:
                raise SettingsError(f"{what} needs --learner actor-critic or off-policy")
        policy = options.with_paper_defaults(job.policy)
        oracle = options.policy_oracle(job.env, policy, job.run.seed, job.objects)
        if oracle.cap.total and oracle.source.lanes:
            raise SettingsError(
                "--learner reinforce cannot count the steps of a vector env's idle lanes; give a "
                "single env, or --max-work in place of --max-env-steps"
            )
        method = options.policy_solver_options(job.method, oracle)
        return cls(job._replace(policy=policy, method=method), oracle, build_solver(method))

    @property
    def description(self) -> str:
        """It names the solver."""
        return f"{self.job.method.solver} on the paper's estimator"

    def candidate(self, state: Any) -> Array:
        """The last iterate."""
        return state.x

    def episode_stats(self, state: Any) -> EpisodeStats:
        """Nothing, since its rollouts stop at η and are no whole episodes."""
        return EpisodeStats()

    def review(self, state: Any, sampler: Sampler[Any]) -> list[Finding]:
        """Nothing."""
        return []
