"""Before the first update: clone the controller or the log, and find how much noise is safe.

The clone plays, and the controller says what it would have done there (Ross et al. 2011).
"""

import math
from typing import NamedTuple

import numpy as np

from rayopt.core import Array
from rayopt.rl.collect.oracle import CollectingOracle
from rayopt.rl.episodes import Rules, Trajectory
from rayopt.rl.evaluation import Evaluation
from rayopt.rl.imitation.cloning import Clone
from rayopt.rl.imitation.config import ImitationConfig
from rayopt.rl.imitation.demonstrations import Examples
from rayopt.sampling.sampler import Sampler

_STREAM = 6


class Start(NamedTuple):
    """What a learner starts from."""

    x: Array
    #: The episodes that the controller or its clone has played, oldest first.
    played: list[Trajectory]


class Imitation:
    """Its episodes count as work."""

    config = ImitationConfig()

    def __init__(self, sampler: Sampler[CollectingOracle]) -> None:
        self._sampler, self._oracle, self._rng = sampler, sampler.oracle, sampler.rng(_STREAM)
        self._clone, self._noise = Clone.start(self._oracle.policy(self._oracle.x0)), 1.0
        self._examples: list[Examples] = []
        self._played: list[Trajectory] = []

    def run(self) -> Start:
        """Fit the clone, in as many rounds as it needs."""
        oracle, labelled = self._oracle, bool(self._oracle.controller)
        errors = [self._learn_log()] if oracle.logged else []
        if usual := self._play(Rules(controlled=labelled)):
            if labelled:
                errors = []
                self._learn(self._labels(usual))
            errors += self._rounds(usual, Rules(sampled=True, labelled=labelled))
        self._review(min(errors[-2:], default=0))
        self._sampler.draws += 1
        return Start(self._x(), self._played)

    def _learn_log(self) -> float:
        """Return the error on its end, before that has been learnt too."""
        rows, samples = Examples.of(self._oracle.logged, self._oracle.architecture)
        cut = math.ceil(0.9 * len(rows))
        self._learn(Examples(rows[:cut], samples[:cut]))
        if cut == len(rows):
            return 0
        error = self._clone.error(end := Examples(rows[cut:], samples[cut:]))
        self._learn(end)
        return error

    def _rounds(self, usual: Evaluation, rules: Rules) -> list[float]:
        """Return the clone's error in each, where a controller shows that."""
        config, errors = self.config, list[float]()
        allowed = config.loss * max(abs(usual.mean), float(usual.returns.std()))
        for _ in range(config.rounds):
            if not (found := self._play(rules)):
                break
            costly = usual.mean - found.mean > allowed and self._noise > config.least_noise
            costly &= bool(self._clone.discrete.any()) or self._sets_deviation
            self._noise /= 1 + costly
            if rules.labelled:
                errors.append(self._clone.error(fresh := self._labels(found)))
                self._learn(fresh)
            elif costly and self._clone.discrete.any():
                self._learn()
            stalled = len(errors) - np.argmin([*errors, np.inf]) > config.patience
            if not costly and (stalled or min(errors, default=0) <= config.tolerance):
                break
        return errors

    def _labels(self, found: Evaluation) -> Examples:
        return Examples.of(found._trajectories, self._oracle.architecture)

    def _learn(self, *fresh: Examples) -> None:
        config, first = self.config, not self._examples
        self._examples += fresh
        examples, smoothing = Examples.join(self._examples), config.smoothing * self._noise
        if not len(examples.rows):
            return
        clone = self._clone.suited(examples, self._oracle.normalize)
        updates = config.first_updates if first else config.updates
        self._clone = clone.fitted(examples, updates, smoothing, config, self._rng)

    @property
    def _sets_deviation(self) -> bool:
        return bool(len(self._clone.design.head.initial)) and not self._oracle.given_deviation

    def _x(self) -> Array:
        clone = self._clone
        if not self._sets_deviation:
            return clone.x(clone.design.head.initial)
        return clone.x(np.log(self.config.deviation * self._noise * clone.spread[~clone.discrete]))

    def _play(self, rules: Rules) -> Evaluation | None:
        """A round, unless `max_env_steps` leaves no room for it."""
        config, oracle, sampler = self.config, self._oracle, self._sampler
        source, cap, before = oracle.source, oracle.cap, sampler.ledger.work
        expected = oracle.check.time_limit or oracle.horizon

        def more(lengths: Array) -> int:
            length = source.agents * (lengths.mean() if len(lengths) else expected)
            wanted = max(math.ceil(config.round_steps / length), config.round_episodes) - len(
                lengths
            )
            left = cap.for_training(sampler.ledger)
            if self._played:
                left = min(left, config.share * (cap.total or math.inf) - sampler.ledger.work)
            fitting = min(left / (oracle.horizon * (source.lanes or 1)), wanted)
            return min(wanted, int(fitting) * source.per_copy) if 4 * wanted > len(lengths) else 0

        if more(np.zeros(0)) < 1:
            return None
        rules = rules._replace(count_idle=cap.total is not None, recorded=math.inf)
        seed, most = int(self._rng.integers(2**63)), config.round_steps
        found = oracle._score(
            self._x(), most, seed, oracle.horizon, rules, sampler._spend, more, False
        )
        sampler.ledger.accept(sampler.ledger.work - before, 1)
        self._played += found._trajectories
        return found

    def _review(self, error: float) -> None:
        controller, remembers = self._oracle.controller, self._oracle.architecture.remembers
        if error > self.config.mismatch[not (controller and controller.resets)]:
            name = controller.name if controller else "the logged controller"
            unseen = "what it reads must be in the observation"
            cause = unseen if remembers else "if it has a state of its own, give --memory"
            self._sampler.findings.add(
                "clone_differs",
                f"the policy that was fitted to {name} misses {min(error, 1):.0%} of the "
                "variance of its actions in fresh states",
                f"{cause}; if it has sharp edges, try a wider --hidden",
            )
