"""On the driver: what shards report beside their steps, as findings and history columns."""

import json
from collections.abc import Sequence

import numpy as np

from rayopt.core import Findings
from rayopt.rl import outliers
from rayopt.rl.actor_critic.episodes import LONGEST_REPLAY
from rayopt.rl.actor_critic.rounds import Played
from rayopt.rl.actor_critic.state import ActorCriticState
from rayopt.rl.actor_critic.tape import Endings
from rayopt.rl.envs import infos
from rayopt.rl.envs.failures import Failure
from rayopt.rl.envs.source import EnvSource
from rayopt.runs.history import INFO


def take_in(
    state: ActorCriticState, played: Sequence[Played], source: EnvSource, findings: Findings
) -> tuple[ActorCriticState, dict[str, float]]:
    if any(block.afresh for block in played):
        findings.add(
            "episode_restarted",
            "the bits differ from an unbroken run's: an env had to be rebuilt, and its episode "
            f"started afresh, since it did not replay or was past step {LONGEST_REPLAY:,}",
            "for the same bits, keep to one kind of CPU, and give a shorter --horizon",
        )
    failures = state.failures + sum(block.failures for block in played)
    if first := next((block.failure for block in played if block.failure), None):
        note_failures(findings, source, failures, first)
    totals = infos.joined(block.infos for block in played)
    names = list(dict.fromkeys([*json.loads(state.infos), *totals]))
    if len(names) > infos.MOST:
        findings.add(
            "many_infos",
            f"the history has the first {infos.MOST} numbers of the env's info, and leaves out "
            f"{names[infos.MOST]!r} and any others",
            "put those that matter first",
        )
    names = names[: infos.MOST]
    columns = {INFO + name: totals[name][0] / totals[name][1] for name in names if name in totals}
    columns |= {"failures": failures} if failures else {}
    return state.replace(failures=failures, infos=json.dumps(names)), columns


def note_failures(findings: Findings, source: EnvSource, count: int, newest: Failure) -> None:
    earlier = findings._get("env_failed")
    first = Failure.behind(earlier) if earlier and earlier.details["seed"] is not None else newest
    message = f"{source.name} failed in {count:,} training episode{'s' * (count > 1)}"
    findings._put(first.finding(source, "env_failed", count, message))


def worst_reward(endings: Endings) -> float:
    """What a step counts as if the env failed at it: the lowest believable reward, and at most 0.

    Such a step also stays where it was. So a rare accident changes little, while a state that
    always fails is worth no more than the worst fate, and failing is no way out of a penalty.
    """
    known = ~np.isnan(endings.rewards)
    if known.all() or not known.any():
        return 0.0
    rewards, final = endings.rewards[known], endings.final[known]
    return min(outliers.clipped(rewards, final, outliers.reward_bounds(rewards, False)).min(), 0.0)
