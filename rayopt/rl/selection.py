"""At the end of `train`: which policy the user gets, and its closing score."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rayopt.core import Array
from rayopt.rl.episode_stats import EpisodeStats
from rayopt.rl.episodes import Rules
from rayopt.rl.evaluation import Evaluation
from rayopt.rl.evidence import standard_error
from rayopt.rl.scorer import FINAL, Allowance, Scorer
from rayopt.rl.shortlist import Checks, Shortlist, fined
from rayopt.runs.result import Status
from rayopt.sampling.sampler import Sampler


class Selection(Checks):
    """The shortlist plays off on new episodes, and the winner's score comes from others again."""

    #: The score of the winner, once there is one, and whether the target has been met.
    closing: Evaluation | None = None
    target_met = False

    def _verdict(self, status: Status) -> Status:
        return status

    def select_best(
        self, memory: Shortlist, state: Any, status: Status, sampler: Sampler[Any]
    ) -> tuple[Array, float | None]:
        """At the end of a run: the best policy, and minus its closing score."""
        config, stats, scorer = (
            self._config,
            self._learner.episode_stats(state),
            self._scorer(sampler),
        )
        x, self.target_met = self._learner.candidate(state), self._met(memory)
        for finding in self._learner.review(state, sampler):
            sampler.findings.add(finding.code, finding.message, finding.remedy)
        memory = self._awaited(memory, stats, scorer)[0]
        length = float(np.fmax(memory.length, stats.length)) or self._oracle.horizon
        if status is not Status.TARGET:
            x = self._winner(x, memory, stats, scorer, length)
        hinted = any(self._drawn_do_better(stats, score) for score in memory.scores[:1])
        if not (closing := self._close(x, scorer, length, config.closing_shares[hinted])):
            return x, None
        self.closing = closing
        sampler.findings.keep(closing.findings)
        if not self._sampled and memory.updates >= config.trained_updates:
            self._compare_with_sampled(x, stats, closing, scorer)
        return x, -closing.mean

    def _field(self, x: Array, memory: Shortlist, stats: EpisodeStats) -> list[Array]:
        """The policies that may win, the likeliest first."""
        start = [self._oracle.x0] * self._oracle.warm
        field = [x, *memory.iterates[:1], *start, *memory.iterates] if self._ranks else [x]
        # What is in use today yields only to a policy that is plainly better.
        field = [stats.clone, *field] if stats.clone is not None and self._ranks else field
        return list({y.tobytes(): y for y in field}.values())

    def _winner(
        self, x: Array, memory: Shortlist, stats: EpisodeStats, scorer: Scorer, length: float
    ) -> Array:
        """As many of the field as can be afforded. The first wins unless another plainly leads."""
        config, fewest, steps = self._config, self._config.fewest_episodes, scorer.left_at_end() / 2
        if self.inherited is not None or stats.clone is not None:
            steps = max(steps, 2 * fewest * length)
        field = self._field(x, memory, stats)[: max(int(steps / length / fewest), 1)]
        if len(field) == 1:
            return field[0]
        allowed = Allowance(steps / len(field), length, scorer.most(length), 0, 2)
        found = [scorer.play(x, allowed, FINAL, 0) for x in field]
        played = [fined(one, stats) for one in found if one] or [np.zeros(1)]
        count = min(map(len, played))
        leads = [returns[:count] - played[0][:count] for returns in played[1:]]
        # So few episodes may miss a rare reward, and training has gone by those too.
        doubt = config.chances * stats.reward_span / count * (stats.clone is None)
        return field[np.argmax([doubt, *(lead.mean() - standard_error(lead) for lead in leads)])]

    def _close(self, x: Array, scorer: Scorer, length: float, share: float) -> Evaluation | None:
        """The closing score, with that of the controller on the same seeds if there is one."""
        config, oracle = self._config, self._oracle
        rules = Rules(infos=True, recorded=bool(oracle.controller))
        allowed = Allowance(
            share * scorer.left(), length, config.episodes, 0, config.least_episodes
        )
        if self._episodes:
            allowed = Allowance(math.inf, length, self._episodes, 0, self._episodes)
        if not oracle.controller:
            return scorer.play(x, allowed, rules=rules)
        room = (oracle.cap.left(scorer.sampler.ledger) - oracle.cap.closing) / oracle.source.agents
        most = max(int(min(room / 2 / length, allowed.most)), 1)
        least = min(max(allowed.least, 2 * config.fewest_episodes), most)
        allowed = Allowance(allowed.steps / 2, length, most, 0, least)
        if not (found := scorer.play(x, allowed, rules=rules)):
            return None
        same = Allowance(math.inf, length, count := len(found.returns), 0, count)
        found = replace(found, baseline=scorer.play(x, same, rules=rules._replace(controlled=True)))
        if not (found.baseline and found.gain_interval[0] > 0):
            gain = f"its gain is {found._compared()}" if found.baseline else "no step was left"
            scorer.sampler.findings.add(
                "not_better",
                f"the policy is not shown to be better than {oracle.controller.name}: {gain}",
                "keep the controller, train for longer, or compare on more episodes with "
                "`rayopt evaluate --against`",
            )
        return found

    def _drawn_do_better(self, stats: EpisodeStats, score: float, error: float = 0.0) -> bool:
        """Whether the training episodes, whose actions are drawn, lie well above this score."""
        return stats.mean - score > max(4 * error, self._config.drawn_lead * abs(score))

    def _compare_with_sampled(
        self, x: Array, stats: EpisodeStats, likely: Evaluation, scorer: Scorer
    ) -> None:
        config = self._config
        allowed = Allowance(scorer.left(), stats.length, config.episodes // 4)
        affordable = allowed.steps >= config.least_episodes * allowed.length
        if not (affordable and self._drawn_do_better(stats, likely.mean, likely.error)):
            return
        drawn = scorer.play(x, allowed, FINAL, 2, rules=Rules(sampled=True))
        if drawn and drawn.mean - likely.mean > 3 * math.hypot(likely.error, drawn.error):
            scorer.sampler.findings.add(
                "needs_chance",
                f"the policy scores {drawn.mean:.4g} with drawn actions, and only "
                f"{likely.mean:.4g} with its most likely ones",
                "train with --sampled, and call policy(observation, rng=rng)",
            )
