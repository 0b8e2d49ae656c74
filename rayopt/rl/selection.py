"""Scoring policies during `train`: when to stop, and which of them the user gets."""

import itertools
import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from rayopt.core import Array, Json, Record
from rayopt.rl.actor_critic.oracle import ActorCriticOracle
from rayopt.rl.actor_critic.state import ActorCriticState
from rayopt.rl.evaluation import Evaluation, Rules
from rayopt.rl.problem import LENGTH, PolicyProblem
from rayopt.runs.result import Status, Step
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.auto_state import AutoState
from rayopt.solvers.parts.state import MethodState

#: The columns that are no use to a reader.
BOOKKEEPING = ("target_met", "stalled", "attempt")
#: In the key of the closing episodes' seeds, where others have their step.
_FINAL = 2**32
State = ActorCriticState | AutoState | MethodState


@dataclass(frozen=True)
class SelectionConfig:
    #: All steps outside the budget are at most this share of the work, or so many episodes.
    share: float = 0.25
    least_episodes: int = 3
    #: The shares of the work that go into checks: as a rule, and beside the fused kernel's steps.
    #: And the most that checks and the confirming of a target take together.
    check_share: float = 0.08
    kernel_check_share: float = 0.025
    target_share: float = 0.19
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
    #: In confirming a target: the episodes from which a wide margin passes, in standard errors,
    #: and the most episodes with their margin. That also holds where the allowance ends sooner.
    confirmation: tuple[tuple[int, float], ...] = ((32, 3.5), (100, 2.5))
    #: The closing score's share of what is left: as a rule, and where the checks hint that drawn
    #: actions do better. The rest is for the comparison with those.
    closing_shares: tuple[float, float] = (0.9, 0.5)
    #: Before so many updates, it is no news that drawn actions do better.
    trained_updates: int = 20


class TopK(Record):
    #: The policies that scored best, best first, and a standard error below each score.
    iterates: Array
    scores: Array
    #: The work at the last check, and the length of its episodes.
    paid: float = 0.0
    length: float = 0.0
    #: The `Sampler.stage` that the scores belong to.
    stage: int = 0


class EvalCallback:
    """A check has too few episodes to name a winner, and its best score is a lucky one.

    So checks only make a shortlist. At the end that plays off on new episodes, and the winner's
    score comes from others again.

    Args:
        target: Stop when fresh episodes reach this mean return.
        settle: Stop when the solver says that it has stalled.
        fused: Whether training steps are the fused kernel's, and so cost far less than scoring's.
        sampled: Score drawn actions, and not the most likely ones.
        episodes: Of the closing score, in place of as many as the allowance leaves.
        budget: Of work. What the last update takes beyond it comes out of the closing score's.
    """

    _config: ClassVar[SelectionConfig] = SelectionConfig()

    def __init__(
        self,
        oracle: PolicyProblem,
        target: float | None,
        settle: bool,
        fused: bool,
        sampled: bool,
        episodes: int | None = None,
        budget: float | None = None,
    ) -> None:
        self._oracle, self._target, self._settle, self._sampled = oracle, target, settle, sampled
        self._share = self._config.kernel_check_share if fused else self._config.check_share
        self._episodes, self._budget = episodes, budget
        #: The score of the winner, once there is one.
        self.closing: Evaluation | None = None
        #: The policy of a folder that has no shortlist. It is sure of a place in the play-off.
        self.inherited: Array | None = None

    def _tuning(self) -> Json:
        return {"selection": self._config}

    def init(self) -> TopK:
        if self.inherited is not None:
            return TopK(self.inherited[None], np.array([np.inf]))
        return TopK(np.zeros((0, self._oracle.x0.size)), np.zeros(0))

    def watch(self, memory: TopK, state: State, step: Step) -> tuple[TopK, Array | None]:
        config, work = self._config, step.sampler.ledger.work
        if memory.stage != step.sampler.stage:
            memory = self.init().replace(paid=memory.paid, stage=step.sampler.stage)
        if self._settle and step.report.converged:
            step.settle()
        # A run that has met its target and was resumed is meant to go beyond it.
        target = None if "target_met" in step.row else self._target
        fewest = config.wide_episodes if target is None else config.fewest_episodes
        earned = self._share * (work - memory.paid)
        length = max(memory.length, step.row[LENGTH])
        left = self._left_for_checks(step.sampler, length)
        steps = min(earned, left) - self._replay(state)
        if target is not None and step.row.get("return", math.nan) >= target:
            # Training itself is there, so a check comes as soon as a confirmation is affordable.
            length = step.row[LENGTH]
            if left - self._replay(state) >= config.confirmation[0][0] * length:
                steps = max(steps, fewest * length)
        if steps >= fewest * length and work >= (1 + config.check_growth) * memory.paid:
            memory = self._check(memory, state, step, _Allowance(steps, length, left), target)
        elif "score" not in step.row:
            step.record(score=math.nan)
        return memory, memory.iterates[0] if len(memory.scores) else _candidate(state)

    def _left(self, sampler: Sampler, share: float) -> float:
        """The steps that may still be taken outside the budget."""
        # The paper's estimator measures its scaling first, which would leave a short run nothing.
        ledger, checked = sampler.ledger, isinstance(self._oracle, ActorCriticOracle)
        return float(share * ledger.work - checked * ledger.setup - ledger.evaluation)

    def _left_at_end(self, sampler: Sampler) -> float:
        overrun = max(sampler.ledger.work - (math.inf if self._budget is None else self._budget), 0)
        recipe = isinstance(self._oracle, ActorCriticOracle)
        return self._left(sampler, self._config.share) - recipe * overrun

    def _left_for_checks(self, sampler: Sampler, length: float) -> float:
        config = self._config
        spare = self._left(sampler, config.share) - config.least_episodes * length
        return min(self._left(sampler, config.target_share), spare)

    def _replay(self, state: State) -> float:
        """Where open envs are capped, a score borrows those in training, which then replay."""
        capped = self._oracle.source.cap and self._oracle.source.replays and not self._oracle._exact
        return (
            float(state.positions.ages.sum())
            if capped and isinstance(state, ActorCriticState)
            else 0
        )

    def _check(
        self, memory: TopK, state: State, step: Step, allowed: "_Allowance", target: float | None
    ) -> TopK:
        config, x, sampler = self._config, _candidate(state), step.sampler
        found = self._play(x, state, sampler, allowed, self._most(allowed.length), step.index, 0)
        returns, length = found.returns, float(found.lengths.mean())
        if target is not None:
            returns, met = self._confirm(x, state, step, returns, length, target)
            if met:
                step.record(target_met=1)
                step.reach_target()
        step.record(score=returns.mean())
        score = returns.mean() - _error(returns)
        scores, iterates = np.append(score, memory.scores), np.vstack([x, memory.iterates])
        best = np.argsort(-scores, kind="stable")[: config.top_k]  # of equals, the newest
        return TopK(iterates[best], scores[best], step.cost.work, length, memory.stage)

    def _confirm(
        self, x: Array, state: State, step: Step, returns: Array, length: float, target: float
    ) -> tuple[Array, bool]:
        """Double the episodes, for as long as all that can be afforded would pass at their mean."""
        config, sampler = self._config, step.sampler
        (early, strict), (most, usual) = config.confirmation
        for stage in itertools.count(1):
            left, count = self._left_for_checks(sampler, length), len(returns)
            reach = max(min(count + int(left / length), most), count)
            lead, error = returns.mean() - target, _error(returns)
            margin = usual * (1 + 2 / max(reach - 1, 1))  # Student's t has wider tails
            likely = lead >= margin * error * math.sqrt(count / reach)
            if not likely or reach < 2 * config.fewest_episodes:
                break
            if count == reach or (count >= early and lead >= strict * error):
                return returns, True
            total = min(
                reach, 2 * max(count, config.fewest_episodes), early if count < early else most
            )
            more = _Allowance(left, length)
            played = self._play(x, state, sampler, more, total - count, step.index, stage)
            returns = np.append(returns, played.returns)
        return returns, False

    def select_best(
        self, memory: TopK, state: State, status: Status, sampler: Sampler
    ) -> tuple[Array, float]:
        config, x = self._config, _candidate(state)
        known = [memory.length, state.returns.length if isinstance(state, ActorCriticState) else 0]
        length = float(np.nanmax(known)) or self._oracle.horizon
        if status is not Status.TARGET:
            others = [*memory.iterates[:1], *[self._oracle.x0] * self._oracle.warm]
            field = list({y.tobytes(): y for y in [x, *others, *memory.iterates, state.x]}.values())
            x = self._play_off(field, state, sampler, length)
        hinted = any(_drawn_do_better(state, score) for score in memory.scores[:1])
        steps = config.closing_shares[hinted] * self._left_at_end(sampler)
        allowed = _Allowance(steps, length, 0, config.least_episodes)
        episodes = self._episodes or config.episodes
        self.closing = self._play(x, state, sampler, None if self._episodes else allowed, episodes)
        sampler.findings.keep(self.closing.findings)
        if not self._sampled and isinstance(state, ActorCriticState) and not state.heavy:
            self._compare_with_sampled(x, state, self.closing, sampler)
        return x, -self.closing.mean

    def _play_off(self, field: list[Array], state: State, sampler: Sampler, length: float) -> Array:
        """As many of the field as can be afforded. The first wins unless another plainly leads."""
        steps, fewest = self._left_at_end(sampler) / 2, self._config.fewest_episodes
        if self.inherited is not None:
            steps = max(steps, 2 * fewest * length)
        field = field[: max(int(steps / length / fewest), 1)]
        if len(field) == 1:
            return field[0]
        allowed, most = _Allowance(steps / len(field), length, 0, 2), self._most(length)
        played = [self._play(x, state, sampler, allowed, most, _FINAL, 0).returns for x in field]
        count = min(map(len, played))
        leads = [returns[:count] - played[0][:count] for returns in played]
        return field[int(np.argmax([lead.mean() - _error(lead) for lead in leads]))]

    def _compare_with_sampled(
        self, x: Array, state: ActorCriticState, likely: Evaluation, sampler: Sampler
    ) -> None:
        config, trained = self._config, state.progress
        ahead = _drawn_do_better(state, likely.mean, likely.error)
        allowed = _Allowance(self._left_at_end(sampler), state.returns.length)
        affordable = allowed.steps >= config.least_episodes * allowed.length
        if ahead and affordable and max(trained.age, state.k) >= config.trained_updates:
            drawn = self._play(
                x, state, sampler, allowed, config.episodes // 4, _FINAL, 2, sampled=True
            )
            if drawn.mean - likely.mean > 3 * math.hypot(likely.error, drawn.error):
                sampler.findings.add(
                    "needs_chance",
                    f"the policy scores {drawn.mean:.4g} with drawn actions, and only "
                    f"{likely.mean:.4g} with its most likely ones",
                    "train and evaluate with --sampled, and call policy(observation, rng=rng)",
                )

    def _play(
        self,
        x: Array,
        state: State,
        sampler: Sampler,
        allowed: "_Allowance | None",
        most: int,
        *use: int,
        sampled: bool = False,
    ) -> Evaluation:
        """Each use has episodes of its own, and all the policies of one use meet the same.

        With no use it is the closing score, which is of the real env and its real rewards.
        """
        oracle, rules = self._oracle, Rules(sampled or self._sampled)
        seed = np.random.SeedSequence([sampler.seed, len(use), *use]).generate_state(1, np.uint64)
        if use and isinstance(state, ActorCriticState):
            rules = Rules(rules.sampled, oracle._exact, state.bounds if state.heavy else None)
        more = allowed and partial(allowed.next_round, oracle.horizon)
        horizon = oracle.horizon if use else None
        return oracle._score(x, most, int(seed[0]), horizon, rules, sampler, more, warn=not use)

    def _most(self, length: float) -> int:
        return max(self._config.episodes, int(self._config.short_steps / length))


class _Allowance(NamedTuple):
    """Env steps for episodes of about this length."""

    steps: float
    length: float
    #: The steps that may be risked on their being longer, and the episodes to play in any case.
    risk: float = 0
    least: int = 1

    def next_round(self, horizon: int, lengths: Array) -> int:
        """The first round may all run to the horizon. The next ones go by the longest seen."""
        if not len(lengths):
            safe = max(self.steps, self.risk) / horizon
            return max(int(min(self.steps / self.length, safe)), self.least)
        count = int(min((self.steps - lengths.sum()) / lengths.max(), 4 * len(lengths)))
        return count if 4 * count >= len(lengths) else 0  # a few more are not worth a round


def _error(returns: Array) -> float:
    return float(returns.std(ddof=1)) / math.sqrt(len(returns)) if len(returns) > 1 else 0.0


def _drawn_do_better(state: State, score: float, error: float = 0.0) -> bool:
    """Whether the training episodes, whose actions are drawn, lie well above this score."""
    margin = max(4 * error, 0.2 * abs(score))
    return isinstance(state, ActorCriticState) and state.progress.mean - score > margin


def _candidate(state: State) -> Array:
    return state.average if isinstance(state, ActorCriticState) else state.x
