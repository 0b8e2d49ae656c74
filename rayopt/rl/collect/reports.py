"""On the driver: what shards report beside their steps, as findings and history columns."""

from collections.abc import Sequence

from rayopt.core import Findings
from rayopt.rl.collect.episodes import Returns
from rayopt.rl.collect.messages import BlockReport
from rayopt.rl.collect.positions import LOG_BYTES, LONGEST_REPLAY
from rayopt.rl.envs import infos
from rayopt.rl.envs.failures import Failure
from rayopt.rl.envs.roster import Roster
from rayopt.rl.envs.source import EnvSource
from rayopt.runs.history import INFO


def note_restart(findings: Findings) -> None:
    """Say that an episode could not be rebuilt."""
    findings.add(
        "episode_restarted",
        "the bits differ from an unbroken run's: an env had to be rebuilt, and its episode started "
        f"afresh, since it did not replay, was past step {LONGEST_REPLAY:,}, or did not fit into "
        f"the {LOG_BYTES >> 20} MiB of logged actions or into --max-env-steps",
        "for the same bits, keep to one kind of CPU, and give a shorter --horizon",
    )


def note_failures(findings: Findings, source: EnvSource, count: int, newest: Failure) -> None:
    """Bring the finding `env_failed` up to date. It keeps the first failure that has a seed."""
    earlier = findings._get("env_failed")
    first = Failure.behind(earlier) if earlier and earlier.details["seed"] is not None else newest
    message = f"{source.name} failed in {count:,} training episode{'s' * (count > 1)}"
    findings._put(first.finding(source, "env_failed", count, message))


def info_columns(
    known: list[str], blocks: Sequence[BlockReport], findings: Findings
) -> tuple[list[str], dict[str, float]]:
    """The names from the env's infos that the history has from now on, and their means."""
    totals = infos.joined(block.infos for block in blocks)
    names = list(dict.fromkeys([*known, *totals]))
    if len(names) > infos.MOST:
        findings.add(
            "many_infos",
            f"the history has the first {infos.MOST} numbers of the env's info, and leaves out "
            f"{names[infos.MOST]!r} and any others",
            "put those that matter first",
        )
    names = names[: infos.MOST]
    return names, {INFO + n: totals[n][0] / totals[n][1] for n in names if n in totals}


def kind_columns(roster: Roster, returns: Returns) -> dict[str, float]:
    """The mean return of each kind of agent, in the episodes that have just finished."""
    if returns.lanes is None:
        return {}
    kinds = roster.kind_of[returns.lanes % len(roster.kind_of)]
    return {
        f"return/{roster.labels[k]}": float(returns.latest[kinds == k].mean()) for k in set(kinds)
    }
