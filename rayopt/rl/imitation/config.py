"""The tuned numbers of a start from a controller or a log."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ImitationConfig:
    """A run folder keeps it."""

    #: A round has about so many env steps, in at least so many episodes.
    round_steps: int = 1000
    round_episodes: int = 2
    #: The most rounds after the controller's own, and their largest share of `max_env_steps`.
    rounds: int = 12
    share: float = 0.35
    #: They end once the clone leaves this share of the actions' variance unexplained on fresh
    #: states, or has not improved on that for so many rounds.
    tolerance: float = 0.005
    patience: int = 3
    #: Beyond this share it does not match: a controller that has a `reset`, and any other.
    mismatch: tuple[float, float] = (0.01, 0.05)

    #: Adam's steps in the first fit and in each later one, their rows, and their largest size.
    first_updates: int = 3000
    updates: int = 1000
    minibatch: int = 128
    step_size: float = 5e-3
    #: Errors beyond this share of an action's deviation count by their size, and not its square.
    huber: float = 0.1

    #: The first noise: on Box actions as a share of their deviation under the controller, and on
    #: discrete ones as the chance of a random action.
    deviation: float = 1.0
    smoothing: float = 0.15
    #: It is halved while it costs more than this share of the return, down to this share of itself.
    loss: float = 0.5
    least_noise: float = 0.125

    #: The passes of the actor-critic's critic before the first move.
    critic_passes: int = 20
    #: A clone's noise is small, and so are moves of the usual divergence. So the actor-critic
    #: starts on batches of so many steps and this KL bound. They double after so many updates.
    first_batch: int = 512
    first_kl: float = 0.03
    doubling: int = 40
    #: The off-policy critic's updates before the first move, and the further ones over which the
    #: policy's step size then grows to its full value.
    critic_updates: int = 1500
    ramp_updates: int = 40_000
