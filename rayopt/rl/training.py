"""What `train` returns, and what it adds to a run's folder at the end."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from rayopt.core import Json, storage
from rayopt.rl import trajectories
from rayopt.rl.evaluation import Evaluation
from rayopt.rl.limited_selection import Limit, LimitedSelection
from rayopt.rl.policies.policy import Policy
from rayopt.rl.problem import PolicyProblem
from rayopt.rl.selection import Selection
from rayopt.runs.folder import add_to_summary
from rayopt.runs.result import Result


@dataclass(frozen=True, kw_only=True, repr=False)
class Training(Result):
    """What `train` returns: a `Result`, and the policies."""

    #: The best policy seen.
    policy: Policy
    #: That of the last iterate.
    last_policy: Policy
    #: Of `policy`, on episodes that played no part in choosing it. None after a signal, or if
    #: `max_env_steps` has left no room for an episode.
    evaluation: Evaluation | None
    target_return: float | None
    #: Whether fresh episodes have confirmed that target, now or before a resume.
    target_met: bool
    #: By name: each `limit`, the policy's `cost` with its `error`, and the limit's `price`.
    limits: Mapping[str, Limit] = field(default_factory=dict)

    def _answer(self) -> dict[str, Any]:
        found = self.evaluation
        facts = {"score": found and found._summed_up()}
        facts |= {"gain": found._compared()} if found and found.baseline else {}
        limits = "; ".join(f"{name} {one}" for name, one in self.limits.items())
        return facts | {"costs": limits or None}


def concluded(
    result: Result, oracle: PolicyProblem, selection: Selection, target: float | None
) -> Training:
    """The result with its policies. Its folder gets the closing score."""
    closing = selection.closing
    limits = (selection.standing or {}) if isinstance(selection, LimitedSelection) else {}
    if result.folder and closing:
        entries: Json = {"evaluation": closing.summary()}
        entries |= {"limits": {n: one._asdict() for n, one in limits.items()}} if limits else {}
        add_to_summary(result.folder, entries)
        if closing.baseline:
            columns = trajectories.columns_of(closing, oracle.source)
            meta = {"format": 4, "columns": list(columns)}
            arrays = {str(i): column for i, column in enumerate(columns.values())}
            storage.write_arrays(result.folder / storage.EPISODE, meta, arrays)
    return Training(
        **vars(result),
        policy=oracle.policy(result.x if result.x_best is None else result.x_best),
        last_policy=oracle.policy(result.x),
        evaluation=closing,
        target_return=target,
        target_met=target is not None and selection.target_met,
        limits=limits,
    )
