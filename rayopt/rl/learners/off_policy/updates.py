"""On the driver: a round's updates of the critics and the policy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from rayopt.core import Array, Record
from rayopt.rl.learners.off_policy.actions import ActionCode
from rayopt.rl.learners.off_policy.buffer import Rows
from rayopt.rl.learners.off_policy.config import OffPolicyConfig
from rayopt.rl.learners.off_policy.critics import Critics
from rayopt.rl.learners.off_policy.dense import NORMED, Trainee, Weights
from rayopt.rl.learners.off_policy.targets import Horizon, Paths, RewardScale
from rayopt.rl.policies.architecture import Architecture
from rayopt.rl.policies.networks import MLP
from rayopt.rl.policies.team import ByKind

#: The most numbers in the observations that are drawn from the buffer at a time.
_CELLS = 2**20


class PolicyWeights(Weights, prefix="policy."):
    """Their running mean is what acts."""


class CriticWeights(Weights, prefix="critics."):
    """Of both critics. Their running means give the targets."""


class Networks(Record):
    """All that is learnt."""

    policy: Weights
    critics: Weights
    rewards: RewardScale

    @classmethod
    def start(
        cls, design: Architecture, x: Array, config: OffPolicyConfig, rng: Generator
    ) -> "Networks":
        """From a policy's x, with critics whose values are 0."""
        network = _critic(design, config)
        critics = np.array([network.initial(int(seed)) for seed in rng.integers(2**63, size=2)])
        critics[:, -(config.width + 1) * config.bins :] = 0
        size = len(x) - len(design.head.initial) - 2 * len(design.shift)
        return cls(PolicyWeights.of(x[:size]), CriticWeights.of(critics), RewardScale())


def _critic(design: Architecture, config: OffPolicyConfig) -> MLP:
    inputs = len(design.shift) + 1 + ActionCode(design.head).width
    return MLP((inputs, config.width, config.width, config.bins), NORMED)


@dataclass
class Updates:
    """What holds through a round. `design` has its scaling, and `rows` are the buffer's."""

    design: Architecture
    rows: Rows
    horizon: Horizon
    ends_early: bool
    #: Of the critics, and of the policy.
    step_size: float
    policy_step_size: float
    #: The deviation of each Box entry, and the chance of another discrete value.
    deviation: Array
    others: float
    config: OffPolicyConfig
    rng: Generator

    def take(self, networks: Networks, count: int, draw: Callable[[int], Paths]) -> Networks:
        """So many updates, on paths from `draw`."""
        config, design, scale = self.config, self.design, networks.rewards
        assert isinstance(design.network, MLP | ByKind)
        own, both = networks.policy.arrays.copy(), networks.critics.arrays.copy()
        policy, code = Trainee(design.network, own, networks.policy.count), ActionCode(design.head)
        # Only an early end makes a value that is too high costly, and caution slows exploring.
        used = both[: 1 + self.ends_early]
        critic = _critic(design, config)
        trainees = [Trainee(critic, one, networks.critics.count) for one in used]
        most = max(_CELLS // (config.minibatch * design.width), 1)
        for done in range(0, count, most):
            paths = draw(min(most, count - done) * config.minibatch)
            scale = scale.including(paths, self.ends_early)
            if scale.unit(self.horizon, config):
                bins = scale.bins(self.horizon, config)
                self._on(paths, scale, policy, Critics(trainees, bins), code)
        both[len(used) :] = both[0]
        weights = PolicyWeights(own, policy.count), CriticWeights(both, trainees[0].count)
        return Networks(*weights, scale)

    def _on(
        self, paths: Paths, scale: RewardScale, policy: Trainee, critics: Critics, code: ActionCode
    ) -> None:
        config, inputs, places = self.config, len(self.design.shift), paths.places[0]
        times, played = self.rows.times[places], code.of_samples(self.rows.actions[places])
        sums, kept = scale.targets(paths, times, self.horizon)
        sums = (sums / scale.unit(self.horizon, config)).astype(np.float32)
        first = self._inputs(paths.first, times, played)
        last = self._inputs(paths.last, times + paths.lengths, played)
        noise = self.rng.standard_normal((len(places), code.boxes), dtype=np.float32)
        noise *= config.smoothing * self.deviation
        columns = *first, *last, sums, kept.astype(np.float32), noise
        parts = (
            c.reshape(len(places) // config.minibatch, config.minibatch, *c.shape[1:])
            for c in columns
        )
        for rows, legal, later, legal_later, sums, kept, noise in zip(*parts, strict=True):
            code.write(later[:, inputs + 1 :], policy.own(later[:, :inputs]), legal_later, noise)
            critics.fit(rows, sums, kept, later, self.step_size, config)
            turn, waiting = divmod(critics.networks[0].count, config.policy_delay)
            if waiting or not self.policy_step_size:
                continue
            delta = np.zeros_like(out := policy.own(rows[:, :inputs]))
            code.write(rows[:, inputs + 1 :], out, legal, noise)
            if code.boxes:
                slopes = critics.slopes(rows, slice(inputs + 1, inputs + 1 + code.boxes), turn)
                code.climb_boxes(delta, out, slopes, self.deviation, config)
            code.climb_choice(
                delta, out, legal, rows, critics.values, self.others, config, self.rng
            )
            policy.descend(delta, self.policy_step_size, config)

    def _inputs(self, observations: Array, times: Array, code: Array) -> tuple[Array, Array]:
        """A critic's rows, and the masks."""
        scaled, legal = np.split(self.design.scaled(observations), [len(self.design.shift)], axis=1)
        return np.hstack(
            [scaled, self.horizon.clock(times)[:, None], code], dtype=np.float32
        ), legal
