"""The off-policy learner's tuned numbers."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class OffPolicyConfig:
    """A run folder keeps it. One serves every env."""

    #: B and η.
    envs: int = 16
    eta: int = 8
    #: The steps before the first update, the updates for each step, and the rows of one.
    warm_up: int = 1000
    reuse: float = 1.5
    minibatch: int = 128
    #: A row is drawn with a chance that grows as its place in the buffer to this power.
    recency: float = 0.5
    #: The rewards in a target.
    lookahead: int = 4

    #: 1 / (1 − γ) is this share of the time limit up to so many steps, and grows with the work.
    horizon_share: float = 0.25
    horizon: float = 100.0
    horizon_growth: float = 5e-4
    #: The next horizon, once discounted and true returns have had a correlation below this.
    long_horizon: float = 1200.0
    misranking: float = -0.8

    #: The width of the two hidden layers, in the policy and in each critic.
    width: int = 128
    #: The values that a critic gives chances to. They lie evenly within this share of the rewards'
    #: deviation over a horizon, and ever wider beyond.
    bins: int = 51
    even_share: float = 0.3
    #: Adam's step size, and the weight decay of a step as a share of that.
    step_size: float = 1e-3
    decay: float = 0.05
    #: The weight of the newest parameters in the target critic, and in the policy that acts.
    tracking: float = 0.02
    #: The critic's updates for one of the policy.
    policy_delay: int = 2

    #: Exploration falls as (1 + work / `warm_up`) to this power: the deviation of Box actions from
    #: one half-width, and the chance of another discrete action from about the next.
    exploring_power: float = -0.25
    other_choices: float = 0.5
    #: The share of that deviation in the actions at which the critic is asked.
    smoothing: float = 0.5
    #: The pull of a squashed action away from its bounds, over the usual slope of Q × the deviation
    #: × the entries. So it fades with the noise, and is stronger where a critic knows less.
    barrier: float = 0.17
    #: The most values of a discrete action that one update compares.
    candidates: int = 4
    #: The share of the rows of a goal env that get a goal which their episode went on to reach.
    hindsight: float = 0.8

    def exploring(self, work: float) -> float:
        """What is left of the first exploration after so many steps."""
        return float((1 + work / self.warm_up) ** self.exploring_power)

    def within(self, limit: int | None) -> "OffPolicyConfig":
        """With the first horizon for episodes of this time limit."""
        shortest = self.horizon_share * limit if limit else self.horizon
        return replace(self, horizon=max(min(shortest, self.horizon), 2))
