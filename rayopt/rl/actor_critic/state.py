"""All that the recipe carries from one update to the next."""

from rayopt.core import Array, Record
from rayopt.rl.actor_critic.critic import Critic
from rayopt.rl.actor_critic.discount_mix import DiscountMix
from rayopt.rl.actor_critic.episodes import Positions, Returns
from rayopt.rl.actor_critic.noise_scale import NoiseScale
from rayopt.rl.actor_critic.progress import Progress
from rayopt.rl.actor_critic.search import Search
from rayopt.rl.actor_critic.segments import Segments
from rayopt.rl.policies.scaling import Moments


class ActorCriticState(Record, stored_as={"effective_updates": "clock"}):
    """A checkpoint from before envs lived on lacks some parts, and those start afresh."""

    x: Array
    #: A running mean of the iterates, which is free of much of their jitter.
    average: Array
    moments: Moments
    critic: Critic
    #: The newest steps that the driver has been shown.
    sample: Segments
    positions: Positions
    returns: Returns
    search: Search
    mix: DiscountMix
    progress: Progress
    #: `outliers.reward_bounds`, and whether the rewards' tails have been found heavy.
    bounds: Array
    noise: NoiseScale
    heavy: bool = False
    #: Whether they now fall as a power law.
    power: bool = False
    #: Whether staying alive has been seen to pay.
    survival: bool = False
    #: The episodes in which the env has failed.
    failures: int = 0
    #: The names from the env's infos that the history has, as JSON.
    infos: str = "[]"
    #: Of this attempt.
    effective_updates: float = 0.0
    #: Whether an episode of this attempt has terminated, and the steps that have widened its noise.
    ended: bool = False
    widened: int = 0
    attempt: int = 0
    #: `Sampler.stage` at the last return.
    stage: int = 0
    k: int = 0
