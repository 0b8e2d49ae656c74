"""The learners by name, and which one the options choose."""

from rayopt.config.options import PolicyOptions, RunOptions, SolverOptions
from rayopt.core import SettingsError, checks
from rayopt.rl.learners.actor_critic.learner import ActorCriticLearner
from rayopt.rl.learners.base import Job, Learner
from rayopt.rl.learners.off_policy.learner import OffPolicyLearner
from rayopt.rl.learners.reinforce.learner import ReinforceLearner

LEARNERS: dict[str, type[Learner]] = {
    kind.name: kind for kind in (ActorCriticLearner, OffPolicyLearner, ReinforceLearner)
}


def choose(name: str | None, job: Job) -> type[Learner]:
    """The learner of this name, or else the default. It refuses the flags of any other.

    `--solver` names one of the paper's methods, and so by itself means "reinforce".
    """
    name = name or (ReinforceLearner if job.method.solver else ActorCriticLearner).name
    checks.choice("--learner", name, list(LEARNERS))
    defaults = vars(PolicyOptions()) | vars(SolverOptions()) | vars(RunOptions())
    given = vars(job.policy) | vars(job.method) | vars(job.run)
    for other in (kind for kind in LEARNERS.values() if kind.name != name):
        for flag in (flag for flag in other.flags if flag not in LEARNERS[name].flags):
            # --no-memory and --no-convolution ask for nothing that any learner lacks.
            if given[flag] != defaults[flag] and (given[flag] or flag == "discount_weight"):
                raise SettingsError(
                    f"--{flag.replace('_', '-')} belongs to --learner {other.name}, and this run's "
                    f"learner is {name}; leave it out, or choose that learner"
                )
    return LEARNERS[name]
