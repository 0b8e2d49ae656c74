"""The off-policy learner's oracle: the collector's, and on the driver the buffer and the goals."""

import math
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
from gymnasium.spaces import Box, Dict

from rayopt.core import Conditions, Finding, Json, SettingsError, TorchModule
from rayopt.rl.collect.oracle import CollectingOracle
from rayopt.rl.envs import spaces
from rayopt.rl.envs.goals import Goals
from rayopt.rl.envs.source import EnvLike
from rayopt.rl.learners.off_policy.buffer import ReplayBuffer
from rayopt.rl.policies.networks import MLP
from rayopt.rl.policies.team import ByKind


class OffPolicyOracle(CollectingOracle):
    """Its shards only play."""

    buffer: ReplayBuffer
    goals: Goals | None = None

    def __init__(self, env: EnvLike, *, squash: bool | None, **options: Any) -> None:
        self._squash = squash
        super().__init__(env, **options)

    def _watch_more(self) -> None:
        design, source = self.architecture, self.source
        if design.sees:
            raise SettingsError(
                f"--learner off-policy has no convolutions, and {source.name} shows images; use "
                "the actor-critic, or flatten them with --no-convolution"
            )
        if not isinstance(design.network, MLP | ByKind):
            raise SettingsError(
                "--learner off-policy trains only the built-in network; leave network= out"
            )
        if source.has_goals and design.remembers:
            source.findings.keep([self.no_hindsight("a memory would still hold the real one")])
        elif source.has_goals:
            self._find_goals()

    def _design(
        self, hidden: Sequence[int], activation: str, network: TorchModule | None, options: Json
    ) -> None:
        boxes = [one for one in spaces.leaves(self.source.action_space) if isinstance(one, Box)]
        bounded = all(np.abs([box.low, box.high]).max() < 1e30 for box in boxes)
        squash = bounded if self._squash is None else self._squash
        super()._design(hidden, activation, network, options | {"squash": squash})

    def _find_goals(self) -> None:
        """A copy that is closed holds no port or licence, and can still compare goals."""
        space, env = self.source.observation_space, self.source.make()
        assert isinstance(space, Dict)
        self.source.close(env)
        try:
            self.goals = Goals(env, space)
        except Exception as error:
            cause = f"its compute_reward raised {self.source.redacted(repr(error)):.120}"
            self.source.findings.keep([self.no_hindsight(cause)])
        else:
            self.source.watched += self.goals.names

    def no_hindsight(self, cause: str) -> Finding:
        """The finding that goals are not relabelled."""
        return Finding(
            "no_hindsight",
            f"no step of {self.source.name} gets another goal in hindsight, since {cause}",
            "let compute_reward give the step's reward from the two goals and numbers in the info",
        )

    @property
    def reward_bounds(self) -> tuple[float, float]:
        """`reward_range`, or else the infinities."""
        low, high = self.source.reward_range or (-math.inf, math.inf)
        return low, high

    def set_conditions(self, conditions: Conditions) -> None:
        super().set_conditions(conditions)
        if self.goals:
            self._pool.apply(self.goals.env, conditions)

    def compute(self, *_: Any) -> NoReturn:
        raise SettingsError("this oracle has no gradient; use rayopt.PolicyGradient")

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in super().__getstate__().items() if k not in ("buffer", "goals")}
