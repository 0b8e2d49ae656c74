"""Scoring policies during `train`: when to stop, and which of them the user gets."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rayopt.core import Array, Finding, Json, Record
from rayopt.rl.evaluation import Evaluation, Rules
from rayopt.rl.evidence import Confidence, RecentReturns, standard_error
from rayopt.rl.learners.base import Learner
from rayopt.rl.problem import CLIPPED, LENGTH, EpisodeStats
from rayopt.runs.result import Status, Step
from rayopt.sampling.sampler import Sampler

#: The columns that are no use to a reader.
BOOKKEEPING = ("target_met", "stalled")
#: In the key of the closing episodes' seeds, where others have their step.
_FINAL = 2**32


@dataclass(frozen=True)
class SelectionConfig:
    """A run folder keeps it."""

    #: All steps outside the work are at most this share of it, or so many episodes.
    share: float = 0.25
    least_episodes: int = 3
    #: The shares of the work that go into checks: as a rule, and beside the fused kernel's steps.
    #: And the most that checks and the confirming of a target take together.
    check_share: float = 0.06
    kernel_check_share: float = 0.025
    target_share: float = 0.2
    #: The most episodes of a score. In choosing, short ones go on to so many steps.
    episodes: int = 100
    short_steps: int = 4000
    #: The fewest of a check: with a target to watch, and else enough to keep shards busy.
    fewest_episodes: int = 4
    wide_episodes: int = 16
    #: By this share the work grows at least, between two checks.
    check_growth: float = 0.05
    #: How many of the checked policies are kept.
    top_k: int = 2
    #: A target is confirmed as `Confidence` says, on at most so many episodes.
    errors: float = 2.5
    chances: float = 3.0
    most_episodes: int = 2000
    #: The returns of this last share of the work are evidence too, and of at least so many steps.
    #: Before those, no target is confirmed.
    evidence_share: float = 0.2
    evidence_steps: int = 10_000
    #: The closing score's share of what is left: as a rule, and where the checks hint that drawn
    #: actions do better. The rest is for the comparison with those.
    closing_shares: tuple[float, float] = (0.9, 0.5)
    #: Drawn actions may do better if training lies above a score by this share of it. Before so
    #: many updates, that is no news.
    drawn_lead: float = 0.2
    trained_updates: int = 20


class Shortlist(Record):
    """What selection remembers."""

    #: The policies that scored best, best first, and a standard error below each score.
    iterates: Array
    scores: Array
    recent: RecentReturns
    #: The work at the last check, and the length of its episodes.
    paid: float = 0.0
    length: float = 0.0
    #: The `Sampler.stage` that all this belongs to, and the highest target that it has met.
    stage: int = 0
    met: float = -math.inf
    #: The run's updates so far.
    updates: int = 0


class _Allowance(NamedTuple):
    """Env steps for at most so many episodes of about this length."""

    steps: float
    length: float
    most: int
    #: The steps that may be risked on their being longer, and the episodes to play in any case.
    risk: float = 0
    least: int = 1

    def next_round(self, horizon: int, lengths: Array) -> int:
        """The first round may all run to the horizon. The next ones go by the longest seen."""
        if not len(lengths):
            safe = max(self.steps, self.risk) / horizon
            return max(int(min(self.steps / self.length, safe, self.most)), self.least)
        count = int(min((self.steps - lengths.sum()) / lengths.max(), 4 * len(lengths)))
        return count if 4 * count >= len(lengths) else 0  # a few more are not worth a round


class Selection:
    """A check has too few episodes to name a winner, and its best score is a lucky one.

    So checks only make a shortlist. At the end that plays off on new episodes, and the winner's
    score comes from others again. All of them count the env's real rewards.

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
        #: The score of the winner, once there is one, and whether the target has been met.
        self.closing: Evaluation | None = None
        self.target_met = False
        #: From a folder whose memory lacks them: its policy, which is sure of a place in the
        #: play-off, and the target that it has met.
        self.inherited: Array | None = None
        self.inherited_target = -math.inf

    def _tuning(self) -> Json:
        return {"selection": self._config}

    def _caps(self) -> Json:
        return {"max_env_steps": total} if (total := self._oracle.cap.total) else {}

    def _met(self, memory: Shortlist) -> bool:
        return self._target is None or memory.met >= self._target

    def init(self) -> Shortlist:
        """What it remembers at first."""
        empty = self._empty().replace(met=self.inherited_target)
        if self.inherited is None:
            return empty
        return empty.replace(iterates=self.inherited[None], scores=np.array([np.inf]))

    def _empty(self) -> Shortlist:
        return Shortlist(np.zeros((0, self._oracle.x0.size)), np.zeros(0), RecentReturns.none())

    def watch(self, memory: Shortlist, state: Any, step: Step) -> tuple[Shortlist, Array | None]:
        """After each update: make a check if one is due. Return the best policy so far too."""
        config, sampler, work = self._config, step.sampler, step.sampler.ledger.work
        x, stats = self._learner.candidate(state), self._learner.episode_stats(state)
        if memory.stage != sampler.stage:
            memory = self._empty().replace(paid=memory.paid, stage=sampler.stage)
        memory = self._remembering(memory, stats.returns, work)
        if self._settle and step.report.converged:
            step.settle()
        if step.history.latest(CLIPPED) > 0:
            self._note_clipped(step)
        # A run that has met its target and was resumed is meant to go beyond it.
        target = None if self._met(memory) else self._target
        fewest = config.wide_episodes if target is None else config.fewest_episodes
        length = max(memory.length, np.nan_to_num(step.row[LENGTH])) or self._oracle.horizon
        left = self._left_for_checks(sampler, length) - self._borrowed(stats)
        share = config.kernel_check_share if self._oracle.fused else config.check_share
        steps = min(share * (work - memory.paid) - self._borrowed(stats), left)
        if target is not None and step.row["return"] >= target and left >= 4 * fewest * length:
            steps = max(steps, fewest * length)  # training itself is there
        due = steps >= fewest * length and work >= (1 + config.check_growth) * memory.paid
        allowed = _Allowance(steps, length, self._most(length), left)
        if due and (found := self._play(x, sampler, allowed, step.index, 0)):
            memory = self._checked(memory, x, stats, step, found, target)
        elif "score" not in step.row:
            step.record(score=math.nan)
        memory = memory.replace(updates=step.index + 1)
        return memory, memory.iterates[0] if len(memory.scores) else x

    def _remembering(self, memory: Shortlist, returns: Array, work: float) -> Shortlist:
        since = work - max(self._config.evidence_share * work, self._config.evidence_steps)
        return memory.replace(recent=memory.recent.including(returns, work, since))

    def _note_clipped(self, step: Step) -> None:
        low, high = self._oracle.source.reward_range or (0, 0)
        count = np.nansum(step.history[CLIPPED])
        message = f"{count:,.0f} of the rewards in training were clipped to {low:g} to {high:g}"
        remedy = "if any of those was real, widen --reward-range"
        step.sampler.findings._put(Finding("rewards_clipped", message, remedy))

    def _left(self, sampler: Sampler, share: float) -> float:
        """The steps that may still be taken outside the work."""
        ledger = sampler.ledger
        return float(share * ledger.work - self._oracle.check_work - ledger.evaluation)

    def _left_for_checks(self, sampler: Sampler, length: float) -> float:
        config = self._config
        spare = self._left(sampler, config.share) - config.least_episodes * length
        return min(self._left(sampler, config.target_share), spare)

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
        returns, length, met = _fined(found, stats), float(found.lengths.mean()), memory.met
        if target is not None and step.cost.work >= self._config.evidence_steps:
            returns, confirmed = self._confirm(x, stats, step, memory, returns, length, target)
            if confirmed:
                met = target
                step.record(target_met=1)
                step.reach_target()
        step.record(score=returns.mean())
        scores = np.append(returns.mean() - standard_error(returns), memory.scores)
        best = np.argsort(-scores, kind="stable")[: self._config.top_k]  # of equals, the newest
        iterates, work = np.vstack([x, memory.iterates])[best], step.cost.work
        recent = self._remembering(memory, returns, work).recent
        return Shortlist(iterates, scores[best], recent, work, length, memory.stage, met)

    def _confirm(
        self,
        x: Array,
        stats: EpisodeStats,
        step: Step,
        memory: Shortlist,
        returns: Array,
        length: float,
        target: float,
    ) -> tuple[Array, bool]:
        """Double the episodes, for as long as all that can be afforded would pass at their mean."""
        config, fewest = self._config, 2 * self._config.fewest_episodes
        bound = Confidence(memory.recent, config.errors, config.chances).lower_bound
        for stage in itertools.count(1):
            count, left = len(returns), self._left_for_checks(step.sampler, length)
            if count >= fewest and bound(returns) >= target:
                return returns, True
            reach = min(count + int(left / length), config.most_episodes)
            if reach < max(count + 1, fewest) or not bound(returns, reach) >= target:
                break
            more = _Allowance(left, length, min(reach, max(2 * count, fewest)) - count)
            if not (found := self._play(x, step.sampler, more, step.index, stage)):
                break
            returns = np.append(returns, _fined(found, stats))
        return returns, False

    def select_best(
        self, memory: Shortlist, state: Any, status: Status, sampler: Sampler
    ) -> tuple[Array, float | None]:
        """At the end of a run: the best policy, and minus its closing score."""
        config, stats = self._config, self._learner.episode_stats(state)
        x, self.target_met = self._learner.candidate(state), self._met(memory)
        for finding in self._learner.review(state, sampler):
            sampler.findings.add(finding.code, finding.message, finding.remedy)
        length = float(np.fmax(memory.length, stats.length)) or self._oracle.horizon
        if status is not Status.TARGET:
            others = [*memory.iterates[:1], *[self._oracle.x0] * self._oracle.warm]
            field = list({y.tobytes(): y for y in [x, *others, *memory.iterates]}.values())
            x = self._play_off(field, stats, sampler, length)
        hinted = any(self._drawn_do_better(stats, score) for score in memory.scores[:1])
        steps = config.closing_shares[hinted] * self._left(sampler, config.share)
        allowed = _Allowance(steps, length, config.episodes, 0, config.least_episodes)
        if self._episodes:
            allowed = _Allowance(math.inf, length, self._episodes, 0, self._episodes)
        if not (closing := self._play(x, sampler, allowed)):
            return x, None
        self.closing = closing
        sampler.findings.keep(closing.findings)
        if not self._sampled and memory.updates >= config.trained_updates:
            self._compare_with_sampled(x, stats, closing, sampler)
        return x, -closing.mean

    def _play_off(
        self, field: list[Array], stats: EpisodeStats, sampler: Sampler, length: float
    ) -> Array:
        """As many of the field as can be afforded. The first wins unless another plainly leads."""
        config, fewest = self._config, self._config.fewest_episodes
        steps = min(self._left(sampler, config.share), self._oracle.cap.left(sampler.ledger)) / 2
        if self.inherited is not None:
            steps = max(steps, 2 * fewest * length)
        field = field[: max(int(steps / length / fewest), 1)]
        if len(field) == 1:
            return field[0]
        allowed = _Allowance(steps / len(field), length, self._most(length), 0, 2)
        found = [self._play(x, sampler, allowed, _FINAL, 0) for x in field]
        played = [_fined(one, stats) for one in found if one] or [np.zeros(1)]
        count = min(map(len, played))
        leads = [returns[:count] - played[0][:count] for returns in played[1:]]
        # So few episodes may miss a rare reward, and training has gone by those too.
        doubt = config.chances * stats.reward_span / count
        return field[np.argmax([doubt, *(lead.mean() - standard_error(lead) for lead in leads)])]

    def _drawn_do_better(self, stats: EpisodeStats, score: float, error: float = 0.0) -> bool:
        """Whether the training episodes, whose actions are drawn, lie well above this score."""
        return stats.mean - score > max(4 * error, self._config.drawn_lead * abs(score))

    def _compare_with_sampled(
        self, x: Array, stats: EpisodeStats, likely: Evaluation, sampler: Sampler
    ) -> None:
        config = self._config
        allowed = _Allowance(self._left(sampler, config.share), stats.length, config.episodes // 4)
        affordable = allowed.steps >= config.least_episodes * allowed.length
        if not (affordable and self._drawn_do_better(stats, likely.mean, likely.error)):
            return
        drawn = self._play(x, sampler, allowed, _FINAL, 2, sampled=True)
        if drawn and drawn.mean - likely.mean > 3 * math.hypot(likely.error, drawn.error):
            sampler.findings.add(
                "needs_chance",
                f"the policy scores {drawn.mean:.4g} with drawn actions, and only "
                f"{likely.mean:.4g} with its most likely ones",
                "train with --sampled, and call policy(observation, rng=rng)",
            )

    def _play(
        self, x: Array, sampler: Sampler, allowed: _Allowance, *use: int, sampled: bool = False
    ) -> Evaluation | None:
        """Each use has episodes of its own, and all the policies of one use meet the same.

        With no use it is the closing score, which is of the real env. It is None if not one
        episode is sure to fit into `max_env_steps`.
        """
        oracle, lanes = self._oracle, self._oracle.source.lanes or 1
        room = oracle.cap.for_training if use and use[0] != _FINAL else oracle.cap.left
        kept = oracle.cap.closing * (use == (_FINAL, 0))  # the play-off leaves it one episode

        def more(lengths: Array) -> int:
            fitting = min((room(sampler.ledger) - kept) / (lanes * oracle.horizon), allowed.most)
            return min(allowed.next_round(oracle.horizon, lengths), int(fitting) * lanes)

        if more(np.zeros(0)) < 1:
            return None
        compiled = bool(use) and oracle._exact and not oracle.fused
        rules = Rules(sampled or self._sampled, compiled, oracle.cap.total is not None)
        seed = np.random.SeedSequence([sampler.seed, len(use), *use]).generate_state(1, np.uint64)
        horizon = oracle.horizon if use else None
        return oracle._score(x, allowed.most, int(seed[0]), horizon, rules, sampler, more, not use)

    def _most(self, length: float) -> int:
        return max(self._config.episodes, int(self._config.short_steps / length))


def _fined(found: Evaluation, stats: EpisodeStats) -> Array:
    """The returns, less what training has had to charge for a failure so that none pays."""
    return found.returns - stats.failure_fine * found.failed / len(found.returns)
