"""`EpisodeCollector`: the problem that the default recipe works on."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from rayopt.core import Array, Block, Cache, Json, NonFiniteError, Piece, SettingsError, checks
from rayopt.core.oracle import Request, ShardMethod
from rayopt.rl.actor_critic.critic import Critic
from rayopt.rl.actor_critic.episodes import Episodes
from rayopt.rl.actor_critic.gradient_stats import GradientStats
from rayopt.rl.actor_critic.natural_gradient import Scores
from rayopt.rl.envs.source import EnvLike
from rayopt.rl.kernel.layout import LANES
from rayopt.rl.policies.policy import Policy
from rayopt.rl.policies.scaling import CLIP, Moments
from rayopt.rl.problem import PolicyProblem
from rayopt.rl.rollouts import Wave

#: The change of an action's log-probability at which `surrogate_gradient` lets go of it.
_LOG_RATIO_CLIP = 1.0
#: The most Gymnasium envs that play at once. More would gain little, and cost their making.
_WAVE = 16


class CriticTargets(NamedTuple):
    """What a shard needs, besides a group of episodes, to learn from it."""

    critic: Critic
    #: The shift and the scale of the critic's observations.
    scaling: tuple[Array, Array]
    #: γ and λ, by level.
    discounts: Array
    gae_lambda: Array


class CriticPass(NamedTuple):
    episodes: Episodes
    batch_size: int
    seed: int


class Surrogate(NamedTuple):
    targets: CriticTargets
    #: The x that played the episodes.
    played: Array
    #: An advantage is (those by level − mean) @ mix.
    mean: Array
    mix: Array


class EpisodeCollector(PolicyProblem):
    """Plays whole episodes on shards, and learns from them there. A block's size is in steps.

    x ends with the shift and the scale of the observations, so that it defines a policy by itself
    while those change. It takes those arguments of `PolicyGradient` that shape policy and env.
    """

    _HIDDEN, _DEVIATION = (64, 64), 0.6
    _GRADIENTS = False

    def __init__(self, env: EnvLike, *, normalize: bool = True, **options: Any) -> None:
        super().__init__(env, **options)
        #: A return that is known to be within reach.
        self.goal = self.source.threshold
        design = self.architecture
        # A trained policy that does not clip has a scaling that was not meant to move.
        self.normalize = normalize and not (self.warm and design.clip is None)
        if normalize and not self.warm:
            shift, scale = Moments.start(len(design.shift)).scaling(design.observation_space)
            design = self.architecture = design.rescaled(shift, scale, clip=CLIP)
        self.x0 = np.concatenate([self.x0, design.shift, design.scale])

    def policy(self, x: ArrayLike) -> Policy:
        return Policy.with_scaling(self.architecture, checks.vector("x", x, size=self.x0.size))

    def compute(self, request: Request, block: Block, cache: Cache) -> Piece:
        raise SettingsError("this oracle gives episodes and no gradient; use PolicyGradient")

    def _wave_size(self, wanted: int) -> int:
        if self._kernel:
            return min(wanted, LANES)
        # A vector env steps all its copies, however few are wanted.
        return self.source.lanes or self._pool.groups(min(wanted, _WAVE))[0]

    def _play(
        self, policy: Policy, count: int, horizon: int, rng: Generator, likely: bool = False
    ) -> Episodes:
        """One wave of whole episodes. The kernel can also take the most `likely` actions."""
        if kernel := self._kernel:
            rng = Request((), count, int(rng.integers(2**63)), 0).rng(0)
            tiles = kernel.tiles(rng, count, horizon, record=True)
            kernel.run(policy, tiles, [horizon], likely=likely)
            return Episodes.of(
                kernel.rollouts(tiles)[0], *kernel.ends(tiles), np.full(count, np.nan)
            )
        wave = Wave(self._pool, policy, count, rng, raw=True)
        wave.finish(horizon)
        ends = wave.batch
        return Episodes.of(wave.rollouts, ~ends.terminated, ends.observations, ends.successes)

    def collect(self, request: Request[float], block: Block, cache: Cache) -> Piece[Episodes]:
        """On a shard: episodes, until the block has about its steps. `shared` is a usual length."""
        (x, horizon), length = request.queries[0], request.shared
        policy, waves, steps = self.policy(x), list[Episodes](), 0
        while not waves or block.size - steps > length / 2:
            count = self._wave_size(max(1, round((block.size - steps) / length)))
            rng = request.rng(block.number, len(waves))
            waves.append(self._play(policy, count, int(horizon), rng))
            steps += waves[-1].steps
            length = steps / sum(len(wave.lengths) for wave in waves)
        episodes = Episodes.join(waves)
        for name, values in [
            ("an observation", episodes.observations),
            ("an observation", episodes.last),
            ("a reward", episodes.rewards),
        ]:
            if not np.isfinite(values).all():
                raise NonFiniteError(
                    f"block {block.number}: {self.source.name} gave {name} of NaN or infinity; "
                    "mend its reset or step"
                )
        return Piece(episodes, steps)

    @property
    def _validation(self) -> ShardMethod[bool, Block, Array]:
        # Dynamics that a user gave for another env may be only a model of it.
        exact = self._kernel and not self._wanted[1]
        return EpisodeCollector.play_compiled if exact else PolicyProblem.play

    def play_compiled(self, request: Request[bool], part: Block, cache: Cache) -> Piece[Array]:
        """On a shard: `play`, in the kernel."""
        (x, horizon), rng = request.queries[0], request.rng(part.number)
        found = self._play(self.policy(x), part.size, int(horizon), rng, not request.shared)
        return Piece(
            np.array([found.returns, found.lengths, found.truncated, found.successes]), found.steps
        )

    def _seen(self, episodes: Episodes, targets: CriticTargets) -> Episodes:
        return episodes.scaled(self.architecture.rescaled(*targets.scaling, clip=CLIP).scaled)

    def fit_critic(
        self, request: Request[CriticTargets], part: CriticPass, cache: Cache
    ) -> Piece[Critic]:
        """On a shard: the critic after a pass over a group."""
        (episodes, size, seed), targets = part, request.shared
        seen, rng = self._seen(episodes, targets), np.random.default_rng(seed)
        return Piece(targets.critic.fit(seen, targets.discounts, targets.gae_lambda, rng, size), 0)

    def _advantages(self, episodes: Episodes, targets: CriticTargets) -> Array:
        seen = self._seen(episodes, targets)
        return targets.critic.advantages(seen, targets.discounts, targets.gae_lambda)[0]

    def _scores(self, x: Array, episodes: Episodes) -> Scores:
        policy = self.policy(x)
        return Scores(policy, policy.architecture.scaled(episodes.observations), episodes.samples)

    def differentiate(
        self, request: Request[CriticTargets], episodes: Episodes, cache: Cache
    ) -> Piece[GradientStats]:
        """On a shard: the `GradientStats` of a group."""
        scores = self._scores(request.queries[0].x, episodes)
        return Piece(GradientStats.of(scores, self._advantages(episodes, request.shared)), 0)

    def surrogate_gradient(
        self, request: Request[Surrogate], part: tuple[int, Episodes], cache: Cache
    ) -> Piece[tuple[Array, Array]]:
        """On a shard: a group's gradient away from the x that played it, by importance weights.

        A step whose action has gained or lost enough probability drops out, as in PPO (Schulman
        et al. 2017). So further steps go to the states that the first ones left out.
        """
        (number, episodes), (targets, played, mean, mix) = part, request.shared
        if number not in cache:
            advantages = (self._advantages(episodes, targets) - mean) @ mix
            cache[number] = advantages, self._scores(played, episodes).log_probabilities()
        (advantages, before), scores = cache[number], self._scores(request.queries[0].x, episodes)
        logs = scores.log_probabilities() - before
        within = logs * np.sign(advantages) < _LOG_RATIO_CLIP
        weights = advantages * np.exp(np.minimum(logs, _LOG_RATIO_CLIP)) * within
        return Piece((scores.gradients(weights[:, None])[0], scores.barrier_gradient()), 0)

    def remedy_for_idle(self, batch_size: int, blocks: int, shards: int) -> str:
        return f"set --batch-steps to {-(-batch_size // blocks) * (shards + shards % 2)} or more"

    def describe(self) -> Json:
        return super().describe() | {"normalize": self.normalize}
