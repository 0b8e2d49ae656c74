"""Selection under limits: the best policy that is shown to keep to them, as it will be used."""

import math
from typing import Any, NamedTuple

import numpy as np

from rayopt.core import Array
from rayopt.rl.envs import masks
from rayopt.rl.episode_stats import EpisodeStats
from rayopt.rl.evaluation import Evaluation
from rayopt.rl.evidence import standard_error, upper_bound
from rayopt.rl.limits import AIMS
from rayopt.rl.scorer import FINAL, Allowance, Scorer
from rayopt.rl.selection import Selection
from rayopt.rl.shortlist import Shortlist, fined
from rayopt.runs.result import Status, Step
from rayopt.sampling.sampler import Sampler

#: The share of the last race that all policies run together, and that each leaves to the next.
_HEATS = 0.2


class Limit(NamedTuple):
    """How a policy stands to one limit."""

    limit: float
    #: The mean cost of an episode in the closing score, and its standard error.
    cost: float
    error: float
    #: The return that one more unit of the limit would buy.
    price: float

    def __str__(self) -> str:
        return (
            f"{self.cost:.4g} +- {self.error:.2g} of {self.limit:g}, at a price of {self.price:.3g}"
        )


class LimitedSelection(Selection):
    """Training draws its actions, and so has other costs than the policy will have in use.

    Each check measures that gap, and moves the cost that training aims at.
    """

    #: Whether the winner was shown to keep to the limits, and by name how it stands to each.
    met = False
    standing: dict[str, Limit] | None = None

    @property
    def _limits(self) -> Array:
        return np.array([*self._oracle.source.limits.values()])

    def _verdict(self, status: Status) -> Status:
        return status if self.met else Status.INFEASIBLE

    def _checking(self, target: float | None) -> tuple[float, int]:
        return self._config.limited_check_share, self._config.fewest_episodes

    def _averaged(self, memory: Shortlist, x: Array) -> tuple[Shortlist, Array]:
        if memory.average is not None:
            x = memory.average + (x - memory.average) / (
                1 + self._config.averaged_share * memory.updates
            )
        return memory.replace(average=x), x

    def _left_for_checks(self, scorer: Scorer, length: float) -> float:
        return super()._left_for_checks(scorer, length) - scorer.work * (
            self._config.race_share + self._config.target_share - self._config.share
        )

    def _bounds(self, found: Evaluation, stats: EpisodeStats, episodes: int = 0) -> Array:
        """Above each mean cost, from these episodes or from so many that are like them."""
        assert stats.prices
        config, costs = self._config, np.array([*found.costs.values()])
        episodes = episodes or costs.shape[1]
        # No number of episodes could rule out a rare cost altogether.
        missed = stats.prices.missed(costs.max(axis=1), episodes, config.chances) * (
            self._limits != 0
        )
        return np.array([upper_bound(own, config.cost_errors, episodes) for own in costs]) + missed

    def _keeps_limits(self, found: Evaluation, stats: EpisodeStats, episodes: int = 0) -> bool:
        return bool((self._bounds(found, stats, episodes) <= self._limits).all())

    def _excess(self, costs: Array) -> Array:
        """The largest, as a share of its limit. The last axis is by limit."""
        limits = self._limits
        return np.max((costs - limits) / np.where(limits, np.abs(limits), 1), axis=-1)

    def _listed(
        self, memory: Shortlist, x: Array, stats: EpisodeStats, step: Step, found: Evaluation
    ) -> Shortlist:
        means = np.array([own.mean() for own in found.costs.values()])
        errors = np.array([*map(standard_error, found.costs.values())])
        step.record(**{f"scored_cost/{name}": own.mean() for name, own in found.costs.items()})
        memory = self._aimed(memory, stats, step.sampler, means, errors, found)
        scores = np.append(fined(found, stats).mean(), memory.scores)
        if memory.costs is not None and memory.errors is not None:
            means, errors = np.vstack([means, memory.costs]), np.vstack([errors, memory.errors])
        means, errors, order = *np.atleast_2d(means, errors), np.argsort(-scores, kind="stable")
        likely = order[self._excess(means + errors)[order] <= 0][: self._config.racers]
        maybe = order[self._excess(means)[order] <= 0][: self._config.racers]
        best = [*dict.fromkeys([*likely, *maybe, self._excess(means + errors).argmin()])]
        iterates = np.vstack([x, memory.iterates])[best]
        return memory.replace(
            iterates=iterates, scores=scores[best], costs=means[best], errors=errors[best]
        )

    def _aimed(
        self,
        memory: Shortlist,
        stats: EpisodeStats,
        sampler: Sampler[Any],
        means: Array,
        errors: Array,
        found: Evaluation,
    ) -> Shortlist:
        """Aim below each limit by the gap, and by the margin that the last race will ask for."""
        assert stats.prices
        config, limits, count = self._config, self._limits, len(found.returns)
        aims, own = limits if memory.aims is None else memory.aims, errors * math.sqrt(count)
        spread = own if memory.deviations is None else memory.deviations
        spread = spread + config.gap_weight * (own - spread)
        if not self._sampled:
            shown = limits - (means - stats.prices.means) - aims
            # A difference that the check's noise explains says little.
            move = (
                config.gap_weight * shown**3 / np.maximum(shown**2 + 4 * spread**2 / count, 1e-300)
            )
            # No price can lower a cost that training does not meet.
            lowest = np.where(2 * stats.prices.means > aims, -aims / 2, 0)
            aims = aims + np.where(limits > 0, np.maximum(move, lowest), move)
        steps = config.race_share * self._scorer(sampler).work * (1 - 2 * _HEATS)
        episodes = min(max(steps / found.lengths.mean(), 1), config.most_episodes)
        margins = np.minimum(config.aimed_errors * spread / math.sqrt(episodes), np.abs(limits) / 2)
        margins *= np.where(limits > 0, np.minimum(aims / np.where(limits, limits, 1), 1), 1)
        sampler.context = {**sampler.context, AIMS: aims - margins}
        return memory.replace(aims=aims, deviations=spread)

    def _winner(
        self, x: Array, memory: Shortlist, stats: EpisodeStats, scorer: Scorer, length: float
    ) -> Array:
        """All play the same episodes. Then, best first, each that may yet pass gets more."""
        config, fewest = self._config, 2 * self._config.fewest_episodes
        field = [*self._field(x, memory, stats), *memory.iterates]
        field = field if memory.average is None else [memory.average, *field]
        field = list({y.tobytes(): y for y in field}.values())
        steps = max(config.closing_shares[0] * scorer.left_at_end() / length, 2 * fewest)
        first = max(int(min(_HEATS * steps / len(field), scorer.most(length))), fewest)
        allowed = Allowance(math.inf, length, first, 0, first)
        played = [(y, own) for y in field if (own := scorer.play(y, allowed, FINAL, 0))]
        returns = [
            fined(own, stats)[: min(len(one.returns) for _, one in played)] for _, own in played
        ]
        # The first is known to lie near the aim, so it yields only to one that plainly leads.
        leads = [
            np.mean(own - returns[0]) - config.cost_errors * standard_error(own - returns[0])
            for own in returns
        ]
        played = [played[i] for i in np.argsort(-np.array(leads), kind="stable")]
        left = max(int(steps) - first * len(played), 0)
        for place, (y, found) in enumerate(played):
            # One that hangs on the edge must leave episodes for those behind it.
            reach = min(
                first + (left if place + 1 == len(played) else int((1 - _HEATS) * left)),
                config.most_episodes,
            )
            while not self._keeps_limits(found, stats) and self._keeps_limits(found, stats, reach):
                count = min(len(found.returns), reach - len(found.returns))
                allowed = Allowance(math.inf, length, count, 0, count)
                if count < 1 or not (more := scorer.play(y, allowed, FINAL, 1, len(found.returns))):
                    break
                found, left = found._joined(more), left - len(more.returns)
            played[place] = y, found
            if self._keeps_limits(found, stats):
                self.met = True
                return y
        if not played:
            return x
        return min(played, key=lambda pair: float(self._excess(self._bounds(pair[1], stats))))[0]

    def select_best(
        self, memory: Shortlist, state: Any, status: Status, sampler: Sampler[Any]
    ) -> tuple[Array, float | None]:
        self.met = status is Status.TARGET
        best, stats = (
            super().select_best(memory, state, status, sampler),
            self._learner.episode_stats(state),
        )
        assert stats.prices
        costs = self.closing.costs if self.closing else {}
        self.standing = standing = {}
        for (name, limit), price in zip(
            self._oracle.source.limits.items(), stats.prices.worth, strict=True
        ):
            own = costs.get(name, np.array([math.nan]))
            standing[name] = Limit(limit, float(own.mean()), standard_error(own), float(price))
        # The closing episodes are evidence too.
        self.met &= not any(
            one.cost - self._config.chances * one.error > one.limit for one in standing.values()
        )
        if not self.met:
            said = [
                f"{n} is {one.cost:.4g} +- {one.error:.2g}, of {one.limit:g}"
                for n, one in standing.items()
            ]
            sampler.findings.add(
                "limit_not_met",
                f"no policy was shown to keep to the limits; for the nearest, {'; '.join(said)}",
                "if the cost was still falling or lies near its limit, train for longer; else the "
                "limit may be impossible, so raise it",
            )
        return best

    def _compare_with_sampled(
        self, x: Array, stats: EpisodeStats, likely: Evaluation, scorer: Scorer
    ) -> None:
        """The best policy within a limit often mixes two actions, which no mode can do."""
        assert stats.prices
        price, limits = stats.prices.worth, self._limits
        forgone = float(price @ (limits - [own.mean() for own in likely.costs.values()]))
        plain = all(np.ptp(own) == 0 for own in likely.costs.values())
        if (
            plain
            and masks.choices(self._oracle.source.action_space)
            and self.met
            and self._drawn_do_better(
                stats._replace(mean=likely.mean + forgone), likely.mean, likely.error
            )
        ):
            scorer.sampler.findings.add(
                "needs_chance",
                f"with its most likely actions the policy leaves room under the limits that is "
                f"worth about {forgone:.4g} of return",
                "a policy that draws its actions can use it: train with --sampled, and call "
                "policy(observation, rng=rng)",
            )
