"""What `train` takes from the folder of a run that it goes on with."""

import dataclasses
import math
from pathlib import Path

import numpy as np

from rayopt.config.notes import stored_arguments, stored_run
from rayopt.config.options import with_defaults
from rayopt.core import File, Json
from rayopt.rl.learners.actor_critic.learner import ActorCriticLearner
from rayopt.rl.learners.base import Job
from rayopt.rl.learners.off_policy.learner import OffPolicyLearner
from rayopt.rl.learners.reinforce.learner import ReinforceLearner
from rayopt.rl.problem import PolicyProblem
from rayopt.rl.selection import Selection
from rayopt.runs.folder import restore
from rayopt.runs.result import Status


class EarlierRun:
    """A run goes on with the defaults that it started with, whatever today's are.

    Without a folder, or with one that holds no run, it changes nothing.
    """

    def __init__(self, folder: File | bool | None) -> None:
        stored = stored_run(folder)
        self._notes: Json = stored.get("notes", {})
        self._oracle: Json = stored.get("settings", {}).get("oracle", {})
        self._checkpoint = restore(Path(str(folder))) if stored else None
        #: Those of its command, unless some were objects that only Python can give.
        self.arguments = stored_arguments("train", folder)

    @property
    def learner(self) -> str | None:
        """The name of its learner."""
        if not self._oracle:
            return None
        others = {"PolicyGradient": ReinforceLearner.name, "OffPolicyOracle": OffPolicyLearner.name}
        return others.get(self._oracle["name"], ActorCriticLearner.name)

    @property
    def env_steps(self) -> float:
        """All that it has taken."""
        if not self._checkpoint:
            return 0
        cost = self._checkpoint.cost()
        return cost.work + cost.evaluation + cost.setup + cost.lost

    @property
    def begun(self) -> bool:
        """Whether it is past what comes before the first update."""
        return bool(self._checkpoint and self._checkpoint.draws)

    def completed(self, job: Job) -> Job:
        """The job with that run's values for the options that it leaves out."""
        policy = with_defaults(job.policy, self.arguments.get("policy", {}))
        method = with_defaults(job.method, self.arguments.get("method", {}))
        if self._oracle and policy.start_from is None and not self._oracle.get("imitates"):
            eyes = self._oracle.get("perception", {}).get("eyes")
            known = {"deviation": self._oracle["deviation"], "convolution": bool(eyes)}
            policy = with_defaults(policy, known)
        if self._oracle and method.solver == ActorCriticLearner.name:  # as formats 2 and 3 have it
            method = dataclasses.replace(method, solver=None)
        return job._replace(policy=policy, method=method)

    def hand_over(self, selection: Selection) -> None:
        """Give selection what the memory of an earlier format lacks."""
        if not (checkpoint := self._checkpoint):
            return
        if not checkpoint.memory:
            selection.inherited = checkpoint.x
        target = self.arguments.get("target_return")
        if target is not None and checkpoint.status is Status.TARGET:
            selection.inherited_target = target

    def compare(self, oracle: PolicyProblem) -> None:
        """Give a finding if the env's check has met other rewards than that run's did."""
        before, now = self._notes.get("check_rewards"), oracle.check.rewards
        if before and now and len(before) == len(now):
            gaps, size = np.abs(np.subtract(now, before)), np.abs(before).max()
            if not math.isclose(gaps.max(), 0, abs_tol=1e-3 * size):
                oracle.source.findings.add(
                    "env_changed",
                    f"{oracle.source.name} has changed since this run began: the same seed and "
                    f"actions earned {before[gaps.argmax()]:.4g} then, and earn "
                    f"{now[gaps.argmax()]:.4g} now. The history and the critic are of the old one",
                    "for a new problem, start a new run, with --start-from to keep the policy",
                )
