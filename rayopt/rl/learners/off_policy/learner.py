"""The off-policy learner as `train` sees it, built from the options."""

from dataclasses import dataclass
from typing import ClassVar

from rayopt.config.options import with_defaults
from rayopt.config.solvers import parse_levels
from rayopt.core import Array, Finding, Json, SettingsError, checks
from rayopt.rl.episode_stats import EpisodeStats
from rayopt.rl.learners.base import Job
from rayopt.rl.learners.off_policy.oracle import OffPolicyOracle
from rayopt.rl.learners.off_policy.solver import OffPolicy, OffPolicyState, Shards
from rayopt.rl.options import constant_step, policy_arguments, with_policy_defaults


@dataclass(frozen=True)
class OffPolicyLearner:
    """See `Learner`."""

    job: Job
    oracle: OffPolicyOracle
    solver: OffPolicy
    name: ClassVar[str] = "off-policy"
    flags: ClassVar[tuple[str, ...]] = ("envs", "memory", "convolution", "buffer_bytes")
    description: ClassVar[str] = "the off-policy learner"
    usual_steps: ClassVar[int | None] = None
    aggregates: ClassVar[bool] = True

    @classmethod
    def build(cls, job: Job) -> "OffPolicyLearner":
        """Check the env, and set the learner up for it."""
        config, method = OffPolicy._config, job.method
        defaults = {
            "learn_deviation": True,
            "normalize": True,
            "buffer_bytes": OffPolicy.buffer_bytes,
        }
        policy = with_policy_defaults(job.policy, (config.width,) * 2, None, defaults)
        if policy.start_from is None:
            policy = with_defaults(policy, {"activation": "relu"})
        settings: Json = {n: getattr(policy, n) for n in ("envs", "discount", "buffer_bytes")}
        settings |= {"step_size": constant_step(method, cls.description)}
        if method.eta is not None:
            if len(levels := parse_levels(method.eta)) > 1:
                raise SettingsError("--learner off-policy has no search for eta; give one level")
            settings["eta"] = checks.whole("eta", *levels)
        arguments = policy_arguments(job.env, policy, job.run.seed, job.objects)
        arguments |= {"memory": policy.memory, "convolution": policy.convolution}
        arguments |= {"squash": policy.squash}
        solver = OffPolicy(**settings)
        return cls(job._replace(policy=policy), OffPolicyOracle(**arguments), solver)

    def candidate(self, state: OffPolicyState) -> Array:
        """The running mean of the policy's parameters."""
        return state.x

    def episode_stats(self, state: OffPolicyState) -> EpisodeStats:
        """The collector's."""
        return state.collected.episode_stats()

    def review(self, state: OffPolicyState, sampler: Shards) -> list[Finding]:
        """The collector's, and why the policy is still the first, if it is."""
        found, least = (
            self.solver.collector(sampler).review(state.collected),
            self.solver._config.warm_up,
        )
        if state.networks.critics.count:
            return found
        if state.networks.rewards.count:
            why = "every step had the same reward", "give more steps, or a reward that comes sooner"
        else:
            why = f"learning starts after {least:,} steps", "give more"
        return [*found, Finding("no_updates", f"the policy is untrained, since {why[0]}", why[1])]
