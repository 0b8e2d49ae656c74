"""What a learner is."""

from typing import Any, ClassVar, NamedTuple, Protocol, Self

from rayopt.config.options import Arguments, PolicyOptions, RunOptions, SolverOptions
from rayopt.core import Array, Finding
from rayopt.rl.envs.source import EnvLike
from rayopt.rl.episode_stats import EpisodeStats
from rayopt.rl.problem import PolicyProblem
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.base import AnySolver


class Job(NamedTuple):
    """What `train` was asked for."""

    env: EnvLike
    policy: PolicyOptions
    method: SolverOptions
    run: RunOptions
    #: Further arguments of the oracle, such as those that only Python can give.
    objects: Arguments


class Learner(Protocol):
    """An oracle and a solver of the one driver loop, and what selection needs to know of them.

    The solver's `step` is the update, and `state` below is that solver's.
    """

    #: Its value of `--learner`, and those of its options that some learner lacks.
    name: ClassVar[str]
    flags: ClassVar[tuple[str, ...]]
    #: The updates of a run with no budget, or None if it says when it has stalled.
    usual_steps: ClassVar[int | None]
    #: Whether its solver applies `--median` itself, and does not leave that to the sampler.
    aggregates: ClassVar[bool]

    @classmethod
    def build(cls, job: Job) -> Self:
        """Check the env, and set the learner up for it."""

    @property
    def job(self) -> Job:
        """With its defaults filled in, so that later ones cannot change a resumed run."""

    @property
    def oracle(self) -> PolicyProblem:
        """The env and the policy, as the shards have them."""

    @property
    def solver(self) -> AnySolver:
        """What takes the updates."""

    @property
    def description(self) -> str:
        """A few words for the run's first line."""

    def candidate(self, state: Any) -> Array:
        """The x that it would hand over now."""

    def episode_stats(self, state: Any) -> EpisodeStats:
        """What training has seen of the episodes."""

    def review(self, state: Any, sampler: Sampler[Any]) -> list[Finding]:
        """At the end of a run: what is suspect about its training."""
