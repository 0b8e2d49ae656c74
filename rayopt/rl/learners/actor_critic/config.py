"""The actor-critic's tuned numbers, and the sizes that follow from them."""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class ActorCriticConfig:
    """A run folder keeps it. docs/performance.md has what each rule gains."""

    #: B, and the usual batch in env steps. Other batches scale what is stated for that one.
    envs: int = 32
    batch: int = 2048
    #: What an update keeps of a running measurement: the bias, the noise, a spread, a forfeit.
    memory: float = 0.85

    #: The grid of η doubles from the shortest to the longest. A run starts at the first.
    shortest: int = 32
    longest: int = 256
    first: int = 128
    #: The paper's test: a level will do if h² ≤ this × ‖g‖². A descent needs the square of it.
    bias_share: float = 0.5
    #: Its slack, as a share of ‖g‖² with its noise. Where noise hides both sides, a level passes.
    slack: float = 0.02
    #: The updates at a level before a climb. A descent waits for an episode, or so many steps.
    patience: int = 3
    episode: int = 1000
    #: The groups of the median-of-means.
    groups: int = 8

    #: 1 / (1 − γ) at first, after the discount has misranked episodes once, and at least for each
    #: step that an env has taken. After a second misranking, γ is 1.
    horizon: float = 300.0
    long_horizon: float = 1200.0
    horizon_growth: float = 0.004
    #: It misranks if discounted and true returns have a correlation below this, on B / 2 to B.
    misranking: float = -0.8
    #: Credit reaches so many times √η steps ahead: in advantages, and in the critic's targets.
    gae_reach: float = 1.0
    critic_reach: float = 3.0

    #: The width of the two hidden layers, in the policy and in the critic.
    width: int = 64
    #: The critic learns from the last so many steps, in minibatches of so many, with Adam.
    window: int = 8192
    minibatch: int = 256
    critic_step: float = 5e-3
    #: Beyond this ℓ₁ norm of its inputs, its first layer's step shrinks, or most units would die.
    critic_norm: float = 32.0
    #: A larger batch shows the driver more than a window, up to so many steps or numbers.
    sample_steps: int = 32768
    sample_cells: int = 2**20

    #: The bound on a step's KL divergence, and the most that the gradient's signal may take.
    target_kl: float = 0.02
    max_kl: float = 0.12
    #: The entries of an action that share that bound. A longer action gets more in proportion.
    actions: int = 8
    #: The share of the bound that a step aims at, and what each further try keeps of the step.
    backtrack: float = 0.75
    #: What is added to the Fisher matrix, and the share of that behind convolutions. Their features
    #: are much alike, and what tells states apart lies in the small differences.
    damping: float = 0.03
    feature_damping: float = 0.1
    #: Beyond so many inputs, the first layer's eigenvectors are found while the shards play.
    basis_inputs: int = 128
    #: As the deviation of Box actions falls, the damping grows with the Fisher matrix: this power.
    damping_power: float = 2.0
    #: A step has an epoch for each so many usual batches' worth of signal.
    epoch_batches: float = 1.6
    #: Until the envs have finished two episodes each, late rewards are unknown. A step must then
    #: keep to its bound in every state, if one has so many times the mean divergence.
    concentration: float = 30.0

    #: An event is rare if its square is so many times that of the rest of its batch. An update
    #: keeps this much of the size of the gradients that such events have given.
    rare_ratio: float = 4.0
    rare_memory: float = 0.99

    #: The weight of the log barrier, beside the median advantage's size. Under an entropy bonus, an
    #: action that looked bad at first would become too rare to try again (Agarwal et al. 2021).
    barrier: float = 0.04
    #: The first standard deviation of d Box actions is d to this power, in half-widths of the Box.
    std_power: float = -0.6
    #: The factor on its natural gradient, since the network's noise uses up the KL bound.
    std_gain: float = 3.0
    #: Its most share of a step. The mean moves by deviations, and would be left behind.
    std_share: float = 0.5
    #: After n episodes of each env, its log has fallen by at most this × n². Less noise nearly
    #: always pays at once, so a free one is gone before it has found anything.
    std_pace: float = 0.04
    #: Likewise the log of a discrete choice's chance, in any state, and the weight that holds it.
    floor_pace: float = 0.1
    floor_lift: float = 4.0

    #: The noise of every entry of a Box action is in each advantage. From `actions` entries to
    #: twice as many, `suited` takes `crowding` from 0 to 1. There η is the longest, and these are
    #: the first horizon, the reach in advantages, the first deviation, and the critic's decay.
    crowded_horizon: float = 40.0
    crowded_reach: float = 0.3
    crowded_std: float = 0.6
    crowded_decay: float = 0.3
    crowding: float = 0.0
    #: The reach up to a quarter of `actions` entries. From there to half it becomes `gae_reach`.
    quiet_reach: float = 2.5

    def suited(self, entries: int) -> "ActorCriticConfig":
        """For Box actions of so many entries."""
        share = min(math.log2(max(entries / self.actions, 1)), 1)
        horizon = self.horizon * (self.crowded_horizon / self.horizon) ** share
        reach = self.gae_reach * (self.crowded_reach / self.gae_reach) ** share
        if entries:
            quiet = min(math.log2(max(self.actions / (2 * entries), 1)), 1)
            reach *= (self.quiet_reach / self.gae_reach) ** quiet
        return replace(self, crowding=share, horizon=horizon, gae_reach=reach)

    def first_std(self, entries: int, agents: int) -> float:
        """For such actions of so many agents that share a reward, in which their noise adds up."""
        share = self.suited(entries).crowding
        own = entries ** (self.std_power * (1 - share)) * self.crowded_std**share
        return float(own * agents**self.std_power)

    def floor(self, episodes: float) -> float:
        """The least share of an even chance for a choice, after so many episodes of each env."""
        fall = 1 + self.floor_pace * episodes**2
        return math.exp(-fall) if fall < 10 else 0.0  # no batch would draw a rarer one

    def grid(self, envs: int) -> list[int]:
        """The levels of η. Fewer envs play longer, and many get a level below the shortest."""
        half = self.shortest // 2
        low = half if half * envs >= self.envs * self.longest else self.shortest
        levels = [low << k for k in range((self.longest // low).bit_length())]
        levels = [round(level * max(self.envs / envs, 1)) for level in levels]
        least = 0.9 * self.crowding * self.longest * self.envs
        return [level for level in levels if level * envs >= least]

    def first_level(self, levels: list[int], envs: int) -> int:
        """The position of the level whose batch is nearest to that of the first η."""
        gaps = [abs(math.log(eta * envs / (self.first * self.envs))) for eta in levels]
        return gaps.index(min(gaps))

    def gae_lambda(self, reach: float, eta: int, envs: int) -> float:
        """λ. It follows the batch, whose size decides how much noise a long view may bring."""
        level = min(eta * envs / self.envs, max(eta, self.batch / self.envs))
        return math.exp(-1 / (reach * math.sqrt(level)))

    def sample_size(self, width: int) -> int:
        """The most steps of one batch that the driver gets, where a row has this width."""
        return min(max(self.sample_cells // width, self.window), self.sample_steps)

    def waited_steps(self, width: int) -> int:
        """The most steps of the critic's one pass that the shards wait for."""
        return self.window if self.window * width <= self.sample_cells else self.batch

    def critic_steps(self, new: int, least: int = 0) -> list[float]:
        """Adam's step size in each pass over the window, after so many new steps.

        They fall, since all blocks share the critic's noise, and no batch averages it out.
        """
        passes = max(math.ceil(min(new / self.batch, math.sqrt(2 * new / self.batch))), least)
        return [self.critic_step * (left / passes) ** 2 for left in range(passes, 0, -1)]

    def kl_bound(self, steps: int, signal: float, actions: int) -> float:
        """The bound for so many steps, of whose ‖g‖² this share is `signal`.

        Where noise limits a step, k times the batch allows k times the divergence.
        """
        bound = min(self.target_kl * steps / self.batch, self.max_kl / max(signal, 1e-9))
        return bound * max(actions / self.actions, 1)

    def epochs(self, steps: int, signal: float) -> int:
        """The epochs of a step. Only signal counts, since further ones fit the noise too."""
        batches = signal * min(steps, self.sample_steps) / self.batch
        return round(batches / self.epoch_batches) if batches * self.batch > self.window else 1
