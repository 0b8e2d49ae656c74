"""The episodes that `train` plays outside its work: how many it can afford, and on which seeds."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from rayopt.core import Array, Record
from rayopt.rl.episodes import Rules
from rayopt.rl.evaluation import Evaluation, parts_for, request_for
from rayopt.rl.problem import PolicyProblem
from rayopt.sampling.sampler import Sampler
from rayopt.sampling.shard import Job

#: In the key of the closing episodes' seeds, where others have their step.
FINAL = 2**32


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
    #: Under limits: the shares of the work for checks and for the last race, in which so many of
    #: the policies that seemed to keep to them run, and as many that may.
    limited_check_share: float = 0.07
    race_share: float = 0.15
    racers: int = 3
    #: Iterates swing about a limit, so the mean of about this last share of them is checked.
    averaged_share: float = 0.07
    #: A limit counts as kept if the mean cost lies so many standard errors below it. Training aims
    #: further below, so that its policy is likely to pass.
    cost_errors: float = 1.65
    aimed_errors: float = 2.8
    #: What a check takes off the error in the gap between the costs in training and in use.
    gap_weight: float = 0.5


class Allowance(NamedTuple):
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


class Pending(Record, prefix="pending."):
    """A check whose episodes may play on idle shards while training goes on."""

    #: The policy, or None if there is no such check. And its update, and the Ση at which it is due.
    x: Array | None = None
    update: int = 0
    due: float = 0.0
    allowance: Array | None = None

    @property
    def allowed(self) -> Allowance:
        """What it may take."""
        assert self.allowance is not None
        steps, length, most, risk, least = self.allowance.tolist()
        return Allowance(steps, length, int(most), risk, int(least))


@dataclass(frozen=True)
class Scorer:
    """Its steps are those of an env, however many agents that has."""

    sampler: Sampler[PolicyProblem]
    config: SelectionConfig
    #: Whether actions are drawn.
    sampled: bool

    @property
    def work(self) -> float:
        """The run's so far."""
        return self.sampler.ledger.work / self.sampler.oracle.source.agents

    def left(self, share: float | None = None) -> float:
        """The steps that may still be taken outside the work, within this share of it."""
        oracle, ledger = self.sampler.oracle, self.sampler.ledger
        spent = float(oracle.check_work + ledger.evaluation) / oracle.source.agents
        return (self.config.share if share is None else share) * self.work - spent

    def left_at_end(self) -> float:
        """The same within `max_env_steps`."""
        oracle = self.sampler.oracle
        return min(self.left(), oracle.cap.left(self.sampler.ledger) / oracle.source.agents)

    def most(self, length: float) -> int:
        """The most episodes of this length for choosing between policies."""
        return max(self.config.episodes, int(self.config.short_steps / length))

    def play(
        self, x: Array, allowed: Allowance, *use: int, rules: Rules | None = None
    ) -> Evaluation | None:
        """Each use has episodes of its own, and all the policies of one use meet the same.

        With no use it is the closing score, which is of the real env. It is None if not one
        episode is sure to fit into `max_env_steps`.
        """
        oracle, more = self.sampler.oracle, partial(self._next_round, allowed, use)
        if more(np.zeros(0)) < 1:
            return None
        rules, horizon = self._rules(rules or Rules(), use), oracle.horizon if use else None
        warn, run = not (use or rules.controlled), self.sampler._evaluate
        return oracle._score(x, allowed.most, self._seed(use), horizon, rules, run, more, warn)

    def start(self, x: Array, allowed: Allowance, *use: int) -> None:
        """Let idle shards begin what `play` will ask for."""
        oracle, rules = self.sampler.oracle, self._rules(Rules(), use)
        request = request_for(x, allowed.most, self._seed(use), oracle.horizon, rules)
        count = min(self._next_round(allowed, use, np.zeros(0)), allowed.most)
        parts = parts_for(oracle.source, 0, count)
        self.sampler._start_early(Job.jointly(PolicyProblem._play, request, parts))

    def _next_round(self, allowed: Allowance, use: tuple[int, ...], lengths: Array) -> int:
        oracle = self.sampler.oracle
        room = oracle.cap.for_training if use and use[0] != FINAL else oracle.cap.left
        kept = oracle.cap.closing * (use[:1] == (FINAL,))  # one episode for the closing score
        longest = (oracle.source.lanes or 1) * oracle.horizon
        fitting = int(min((room(self.sampler.ledger) - kept) / longest, allowed.most))
        return min(allowed.next_round(oracle.horizon, lengths), fitting * oracle.source.per_copy)

    def _rules(self, rules: Rules, use: tuple[int, ...]) -> Rules:
        oracle = self.sampler.oracle
        return rules._replace(
            sampled=rules.sampled or self.sampled,
            compiled=bool(use) and oracle._exact and not oracle.fused,
            count_idle=oracle.cap.total is not None,
        )

    def _seed(self, use: tuple[int, ...]) -> int:
        key = np.random.SeedSequence([self.sampler.seed, len(use), *use])
        return int(key.generate_state(1, np.uint64)[0])
