"""Findings that say when the off-policy learner would serve better."""

from rayopt.core import Findings
from rayopt.rl.collect.collector import Rollout
from rayopt.rl.policies.networks import MLP
from rayopt.rl.problem import PolicyProblem

#: It takes about 2 ms to learn from a step, and needs a quarter of them. So it is sooner from half
#: a millisecond on, and surely so from this many seconds. Nobody minds before the next.
_DEAR_STEP, _LONG_WAIT = 1e-3, 20.0
_REMEDY = "try --learner off-policy"


def advise(
    findings: Findings, oracle: PolicyProblem, rollout: Rollout, work: float, shards: int
) -> None:
    """After a rollout on so many processes, which has brought the run to this work."""
    design, source = oracle.architecture, oracle.source
    if design.sees or not isinstance(design.network, MLP):
        return
    if source.has_goals and not design.remembers:
        message = (
            f"{source.name} has goals, and this learner gains nothing from those that it misses"
        )
        findings.add("has_goals", message, f"{_REMEDY}, which relabels them in hindsight")
    each = rollout.seconds / len(rollout.log.rewards)
    if (wait := each / min(shards, rollout.plan.blocks)) > _DEAR_STEP and wait * work > _LONG_WAIT:
        message = (
            f"a step of {source.name} takes {1e3 * each:.2g} ms, so fewer steps would be sooner"
        )
        findings.add("dear_steps", message, f"{_REMEDY}, which needs about a quarter as many")
