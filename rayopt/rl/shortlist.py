"""Scoring policies during `train`: which are the best so far, and whether the target is met."""

import itertools
import math
from typing import Any, ClassVar

import numpy as np

from rayopt.core import Array, Finding, Json, Record
from rayopt.rl.collect.collector import Collector
from rayopt.rl.episode_stats import CLIPPED, LENGTH, EpisodeStats
from rayopt.rl.evaluation import Evaluation
from rayopt.rl.evidence import Confidence, RecentReturns, standard_error
from rayopt.rl.imitation.start import Imitation
from rayopt.rl.learners.base import Learner
from rayopt.rl.scorer import Allowance, Pending, Scorer, SelectionConfig
from rayopt.runs.result import Step
from rayopt.sampling.sampler import Sampler

#: The columns that are no use to a reader.
BOOKKEEPING = ("target_met", "stalled")


class Shortlist(Record):
    """What selection remembers."""

    #: The policies that scored best, best first, and a standard error below each score.
    iterates: Array
    scores: Array
    recent: RecentReturns
    pending: Pending
    #: The work at the last check, and the length of its episodes.
    paid: float = 0.0
    length: float = 0.0
    #: The `Sampler.stage` that all this belongs to, and the highest target that it has met.
    stage: int = 0
    met: float = -math.inf
    #: The run's updates so far.
    updates: int = 0
    #: Under limits. By policy of the shortlist and limit: the mean cost, and its standard error.
    costs: Array | None = None
    errors: Array | None = None
    #: A running mean of the iterates.
    average: Array | None = None
    #: By limit: the training cost at which a policy just keeps to it in use, and the deviation of
    #: an episode's cost.
    aims: Array | None = None
    deviations: Array | None = None


class Checks:
    """A check has too few episodes to name a winner, and its best score is a lucky one.

    So checks only make a shortlist. They count the env's real rewards.

    Args:
        target: Stop when fresh episodes confirm this mean return.
        settle: Stop when the learner says that it has stalled.
        sampled: Score drawn actions, and not the most likely ones.
        episodes: Of the closing score, in place of as many as the allowance leaves.
    """

    _config: ClassVar[SelectionConfig] = SelectionConfig()

    def __init__(
        self,
        learner: Learner,
        target: float | None,
        settle: bool,
        sampled: bool,
        episodes: int | None,
    ) -> None:
        self._learner, self._oracle, self._target = learner, learner.oracle, target
        self._settle, self._sampled, self._episodes = settle, sampled, episodes
        #: From a folder whose memory lacks them: its policy, which is sure of a place in the
        #: play-off, and the target that it has met.
        self.inherited: Array | None = None
        self.inherited_target = -math.inf

    def _tuning(self) -> Json:
        oracle, found = self._oracle, dict[str, object](selection=self._config)
        found |= {"limits": Collector._limiting} if oracle.source.limits else {}
        return found | ({"imitation": Imitation.config} if oracle.informed else {})

    def _caps(self) -> Json:
        return {"max_env_steps": total} if (total := self._oracle.cap.total) else {}

    def _met(self, memory: Shortlist) -> bool:
        return self._target is None or memory.met >= self._target

    def _scorer(self, sampler: Sampler[Any]) -> Scorer:
        return Scorer(sampler, self._config, self._sampled)

    def init(self) -> Shortlist:
        """What it remembers at first."""
        empty = self._empty().replace(met=self.inherited_target)
        if self.inherited is None:
            return empty
        return empty.replace(iterates=self.inherited[None], scores=np.array([np.inf]))

    def _empty(self) -> Shortlist:
        return Shortlist(
            np.zeros((0, self._oracle.x0.size)), np.zeros(0), RecentReturns.none(), Pending()
        )

    def watch(self, memory: Shortlist, state: Any, step: Step) -> tuple[Shortlist, Array | None]:
        """After each update: make a check if one is due. Return the best policy so far too."""
        config, sampler, work = self._config, step.sampler, step.sampler.ledger.work
        x, stats = self._learner.candidate(state), self._learner.episode_stats(state)
        if memory.stage != sampler.stage:
            memory = self._empty().replace(paid=memory.paid, stage=sampler.stage)
        memory, x = self._averaged(self._remembering(memory, stats.returns, work), x)
        if self._settle and step.report.converged:
            step.settle()
        if step.history.latest(CLIPPED) > 0:
            self._note_clipped(step)
        # A run that has met its target and was resumed is meant to go beyond it.
        target = None if self._met(memory) else self._target
        scorer, (share, fewest) = self._scorer(sampler), self._checking(target)
        if memory.pending.x is not None and step.cost.eta >= memory.pending.due:
            memory, found = self._awaited(memory, stats, scorer)
            step.record(score=fined(found, stats).mean() if found else math.nan)
        length = max(memory.length, np.nan_to_num(step.row[LENGTH])) or self._oracle.horizon
        left = self._left_for_checks(scorer, length) - self._borrowed(stats)
        steps = share * (work - memory.paid) / self._oracle.source.agents - self._borrowed(stats)
        steps = min(steps, left)
        if target is not None and step.row["return"] >= target and left >= 4 * fewest * length:
            steps = max(steps, fewest * length)  # training itself is there
        due = steps >= fewest * length and work >= (1 + config.check_growth) * memory.paid
        allowed = Allowance(steps, length, scorer.most(length), left)
        due &= memory.pending.x is None
        if due and self._may_wait(target):
            scorer.start(x, allowed, step.index, 0)
            pending = Pending(
                x, step.index, float(step.cost.eta + length), np.array(allowed, float)
            )
            memory = memory.replace(pending=pending, paid=work)
        elif due and (found := scorer.play(x, allowed, step.index, 0)):
            memory = self._checked(memory, x, stats, step, found, target)
        if "score" not in step.row:
            step.record(score=math.nan)
        memory = memory.replace(updates=step.index + 1)
        return memory, memory.iterates[0] if len(memory.scores) and self._ranks else x

    def _may_wait(self, target: float | None) -> bool:
        """Whether training can go on without the answer of a check."""
        oracle = self._oracle
        return target is None and not (
            oracle.source.limits or oracle.source.cap or oracle.cap.total
        )

    def _awaited(
        self, memory: Shortlist, stats: EpisodeStats, scorer: Scorer
    ) -> tuple[Shortlist, Evaluation | None]:
        """With the answer of the pending check. It is due once training has played as long."""
        pending, memory = memory.pending, memory.replace(pending=Pending())
        if pending.x is None or not (
            found := scorer.play(pending.x, pending.allowed, pending.update, 0)
        ):
            return memory, None
        memory = self._remembering(memory, fined(found, stats), scorer.sampler.ledger.work)
        return self._ranked(memory, pending.x, stats, found), found

    def _averaged(self, memory: Shortlist, x: Array) -> tuple[Shortlist, Array]:
        """With a further iterate, and the policy to check."""
        return memory, x

    @property
    def _ranks(self) -> bool:
        """Whether a higher return is a better policy. Rivals may gain by each other's faults."""
        roster = self._oracle.source.roster
        return not roster or (len(roster.kinds) == 1 and not self._oracle.source.own_rewards)

    def _checking(self, target: float | None) -> tuple[float, int]:
        """The share of the work that goes into checks, and the fewest episodes of one."""
        config = self._config
        share = config.kernel_check_share if self._oracle.fused else config.check_share
        return share, config.wide_episodes if target is None else config.fewest_episodes

    def _remembering(self, memory: Shortlist, returns: Array, work: float) -> Shortlist:
        since = work - max(self._config.evidence_share * work, self._config.evidence_steps)
        return memory.replace(recent=memory.recent.including(returns, work, since))

    def _note_clipped(self, step: Step) -> None:
        low, high = self._oracle.source.reward_range or (0, 0)
        count = np.nansum(step.history[CLIPPED])
        message = f"{count:,.0f} of the rewards in training were clipped to {low:g} to {high:g}"
        remedy = "if any of those was real, widen --reward-range"
        step.sampler.findings._put(Finding("rewards_clipped", message, remedy))

    def _left_for_checks(self, scorer: Scorer, length: float) -> float:
        spare = scorer.left() - self._config.least_episodes * length
        return min(scorer.left(self._config.target_share), spare)

    def _borrowed(self, stats: EpisodeStats) -> int:
        """Where open envs are capped, a score borrows those in training, which are then rebuilt."""
        source = self._oracle.source
        return stats.rebuild_steps * bool(source.cap and source.replays and not self._oracle._exact)

    def _checked(
        self,
        memory: Shortlist,
        x: Array,
        stats: EpisodeStats,
        step: Step,
        found: Evaluation,
        target: float | None,
    ) -> Shortlist:
        met, work = memory.met, step.cost.work
        if target is not None and work >= self._config.evidence_steps:
            found, confirmed = self._confirm(x, stats, step, memory, found, target)
            if confirmed:
                met = target
                step.record(target_met=1)
                step.reach_target()
        step.record(score=(returns := fined(found, stats)).mean())
        memory = self._listed(self._remembering(memory, returns, work), x, stats, step, found)
        return memory.replace(paid=work, length=float(found.lengths.mean()), met=met)

    def _listed(
        self, memory: Shortlist, x: Array, stats: EpisodeStats, step: Step, found: Evaluation
    ) -> Shortlist:
        return self._ranked(memory, x, stats, found)

    def _ranked(
        self, memory: Shortlist, x: Array, stats: EpisodeStats, found: Evaluation
    ) -> Shortlist:
        """With x among the best, if this check says that it is."""
        returns = fined(found, stats)
        scores = np.append(returns.mean() - standard_error(returns), memory.scores)
        best = np.argsort(-scores, kind="stable")[: self._config.top_k]  # of equals, the newest
        iterates, length = np.vstack([x, memory.iterates])[best], float(found.lengths.mean())
        return memory.replace(iterates=iterates, scores=scores[best], length=length)

    def _keeps_limits(self, found: Evaluation, stats: EpisodeStats, episodes: int = 0) -> bool:
        """Whether these episodes show it, or so many that are like them would."""
        return True

    def _confirm(
        self,
        x: Array,
        stats: EpisodeStats,
        step: Step,
        memory: Shortlist,
        found: Evaluation,
        target: float,
    ) -> tuple[Evaluation, bool]:
        """Double the episodes, for as long as all that can be afforded would pass at their mean."""
        config, fewest, scorer = (
            self._config,
            2 * self._config.fewest_episodes,
            self._scorer(step.sampler),
        )
        bound, length = (
            Confidence(memory.recent, config.errors, config.chances),
            found.lengths.mean(),
        )

        def passes(episodes: int) -> bool:
            reached = bound.lower_bound(fined(found, stats), episodes) >= target
            return reached and self._keeps_limits(found, stats, episodes)

        for stage in itertools.count(1):
            count, left = len(found.returns), self._left_for_checks(scorer, length)
            if count >= fewest and passes(count):
                return found, True
            reach = min(count + int(left / length), config.most_episodes)
            if reach < max(count + 1, fewest) or not passes(reach):
                break
            allowed = Allowance(left, length, min(reach, max(2 * count, fewest)) - count)
            if not (more := scorer.play(x, allowed, step.index, stage)):
                break
            found = found._joined(more)
        return found, False


def fined(found: Evaluation, stats: EpisodeStats) -> Array:
    """The returns, less what training has had to charge for a failure so that none pays."""
    return found.returns - stats.failure_fine * found.failed / len(found.returns)
