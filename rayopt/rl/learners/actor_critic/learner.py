"""The actor-critic as `train` sees it, built from the options."""

from dataclasses import dataclass
from typing import ClassVar

from rayopt.config.options import with_defaults
from rayopt.config.solvers import parse_levels
from rayopt.core import Array, Finding, Json, checks
from rayopt.rl.episode_stats import EpisodeStats
from rayopt.rl.learners.actor_critic.oracle import ActorCriticOracle
from rayopt.rl.learners.actor_critic.solver import ActorCritic, ActorCriticState, Shards
from rayopt.rl.learners.base import Job
from rayopt.rl.options import constant_step, policy_arguments, with_policy_defaults


@dataclass(frozen=True)
class ActorCriticLearner:
    """See `Learner`."""

    job: Job
    oracle: ActorCriticOracle
    solver: ActorCritic
    name: ClassVar[str] = "actor-critic"
    flags: ClassVar[tuple[str, ...]] = (
        "envs",
        "batch_steps",
        "memory",
        "convolution",
        "gae",
        "damping",
        "median",
    )
    description: ClassVar[str] = "the actor-critic"
    usual_steps: ClassVar[int | None] = None
    aggregates: ClassVar[bool] = True

    @classmethod
    def build(cls, job: Job) -> "ActorCriticLearner":
        """Check the env, and set the learner up for it."""
        config, method = ActorCritic._config, job.method
        method = with_defaults(method, {"damping": config.damping})
        defaults = {"learn_deviation": True, "normalize": True}
        policy = with_policy_defaults(job.policy, (config.width,) * 2, None, defaults)
        settings: Json = {n: getattr(policy, n) for n in ("envs", "batch_steps", "discount", "gae")}
        settings["step_size"] = constant_step(method, cls.description)
        if method.eta is not None:
            levels = (checks.whole("eta", level) for level in parse_levels(method.eta))
            settings["eta"] = tuple(sorted(set(levels)))
        settings["damping"] = method.damping
        solver = ActorCritic(median=job.run.median, **settings)
        arguments = policy_arguments(job.env, policy, job.run.seed, job.objects)
        arguments |= {"memory": policy.memory, "convolution": policy.convolution}
        oracle = ActorCriticOracle(**arguments, first_std=config.first_std)
        return cls(job._replace(policy=policy, method=method), oracle, solver)

    def candidate(self, state: ActorCriticState) -> Array:
        """The last iterate."""
        return state.x

    def episode_stats(self, state: ActorCriticState) -> EpisodeStats:
        """The collector's."""
        return state.collected.episode_stats()

    def review(self, state: ActorCriticState, sampler: Shards) -> list[Finding]:
        """The collector's."""
        return self.solver.collector(sampler).review(state.collected)
