"""The recipe's tuned numbers, and the sizes that follow from them."""

import math
from dataclasses import dataclass
from typing import NamedTuple


class DeviationStep(NamedTuple):
    """The factor on the log-deviations' natural gradient, and the most that each may move."""

    gain: float
    limit: float


@dataclass(frozen=True)
class ActorCriticConfig:
    """Time is counted in effective updates, each of which is what a step on `batch` steps does."""

    #: B, and the grid of η. With fewer envs every level is longer in proportion.
    envs: int = 32
    levels: tuple[int, ...] = (32, 64, 128, 256)
    first_level: int = 2
    #: A level will do if h² ≤ this × ‖g‖². The level below must pass by this further factor.
    bias_share: float = 0.5
    descent_margin: float = 2.0
    #: What an update keeps of the earlier measurements at its level, and how many a climb needs.
    bias_memory: float = 0.85
    bias_updates: int = 3
    #: The most steps of each env that a descent waits for.
    patience: int = 1000
    #: γ of the objective, and a shorter one whose advantages are mixed in where they help.
    discounts: tuple[float, ...] = (0.997, 0.94)
    #: The objective's γ where episodes terminate and this share of the steps pay. A fall there
    #: forfeits the pay of a whole horizon, and a long one teaches little but caution.
    survival_discount: float = 0.993
    survival_share: float = 0.75
    #: What an update keeps of the evidence for that mix, how far the mix moves toward it, and the
    #: effective updates before it moves at all. Early on, a short view can teach a lasting habit.
    mix_memory: float = 0.95
    mix_rate: float = 0.1
    mix_delay: float = 30.0
    #: Credit reaches so many times √η steps ahead: in the advantages, and in the critic's targets.
    reach: float = 1.0
    critic_reach: float = 3.0
    #: The advantages' reach where staying alive pays. Falls make a longer one noisy.
    survival_reach: float = 0.5
    #: With more envs, η counts up to so many times in that, within the grid.
    farther: float = 4.0
    #: The groups of the median-of-means, and the most that one adds to their median.
    groups: int = 8
    pull: float = 1.0
    #: The usual batch in env steps, the bound on the KL divergence of a step on it, the effective
    #: updates after which that has halved, and the most that it may be.
    batch: int = 2048
    bound: float = 0.02
    halved: float = 300.0
    widest: float = 0.12
    #: The entries of an action that share that bound. A longer action gets more in proportion.
    actions: int = 8
    #: Above so many usual batches' worth of signal, a step has so many epochs for each, to a limit.
    epochs_from: float = 4.0
    epochs: float = 0.625
    most_epochs: int = 20
    #: The driver's sample, from which the critic learns: at most so many batches, steps or numbers.
    sample_batches: int = 4
    sample_steps: int = 8192
    sample_cells: int = 2**24
    #: A larger batch of short observations shows more of itself, up to so many steps or numbers.
    shown_steps: int = 32768
    shown_cells: int = 2**20
    #: The steps of it on which a move is sized and checked.
    curvature_steps: int = 2048
    #: The share of the damping that a dense network gets behind convolutions. Their features are
    #: much alike, and what tells states apart lies in the small differences.
    feature_damping: float = 0.1
    #: The steps in one of Adam's batches, and the power by which its step falls in an update.
    critic_batch: int = 256
    annealing: float = 2.0
    #: The least weight of the newest critic in their running mean.
    critic_averaging: float = 0.25
    #: The weight of the log barrier, beside advantages of deviation 1. Under an entropy bonus, an
    #: action that looked bad at first would become too rare to try again (Agarwal et al. 2021).
    barrier: float = 0.003
    #: The weight of the newest iterate in the average.
    averaging: float = 0.2
    #: The effective updates for which one entry's noise widens, if no episode terminates.
    widening: float = 13.0
    #: The most by which the log-deviations' natural gradient is multiplied.
    deviation_gain: float = 4.0
    #: The most that a log-deviation moves, for each unit of √(divergence × effective updates), and
    #: the effective updates after which that grows. Less noise nearly always pays at once, so a
    #: free deviation shrinks too early.
    pace: float = 0.085
    exploring: float = 20.0
    #: Where more than this share of the steps fail, actions may be the cause, so that counts too.
    frequent_failures: float = 0.002
    #: Further attempts after a stall far from the goal, and how much wider each one's noise starts.
    restarts: int = 3
    wider: float = 1.5

    def grid(self, envs: int) -> list[int]:
        """Many envs get one level more, since half the shortest still makes a large batch."""
        half = self.levels[0] // 2
        below = [half] if half * envs >= self.envs * self.levels[-1] else []
        return [*below, *(round(level * max(self.envs / envs, 1)) for level in self.levels)]

    def noisiest(self, envs: int) -> int:
        """The largest batch that noise may lead to. Beyond it, only bias makes envs wait longer."""
        return max(self.envs * self.levels[-1], envs * self.levels[0])

    def decay(self, reach: float, eta: int, envs: int) -> float:
        """λ. It follows the batch, whose size decides how much noise a long view may bring."""
        level = min(eta * min(envs / self.envs, self.farther), max(eta, self.levels[-1]))
        return math.exp(-1 / (reach * math.sqrt(level)))

    def opening_level(self, envs: int) -> int:
        """With more envs, a lower one has as large a batch."""
        return max(self.first_level - int(math.log2(max(envs / self.envs, 1))), 0)

    def above_opening(self, level: int, envs: int) -> bool:
        """Whether this level's η is longer than the first one of the usual B."""
        return level - (len(self.grid(envs)) - len(self.levels)) > self.first_level

    def widens(self, age: float, worth: float, entries: int) -> bool:
        """A step widens by the root of its `worth`, so any batch gets about as far.

        Each entry of the action takes its part of the KL bound, so a long one stops sooner.
        """
        return age < self.widening * math.sqrt(worth / max(entries, 1))

    def deviation_step(self, share: float, bound: float, steps: int, age: float) -> DeviationStep:
        """The network's noise uses up the KL bound, and the gain gives the deviations their part.

        `share` is the signal's in ‖g‖², and `age` is in effective updates.
        """
        gain = 1 / max(math.sqrt(share), 1 / self.deviation_gain)
        pace = self.pace * max(age / self.exploring, 1)
        return DeviationStep(gain, pace * math.sqrt(bound * self.worth(steps)))

    def worth(self, steps: int) -> float:
        """The effective updates that a step on so many env steps stands for."""
        return min(steps / self.batch, 1.5 * math.sqrt(steps / self.batch))

    def elapsed(self, eta: int, envs: int) -> float:
        """`worth`, as it counts toward a stall. More envs do not end a long episode sooner."""
        return min(self.worth(eta * envs), 2 * eta / self.levels[0])

    def shown(self, width: int) -> int:
        """The most steps of one batch that the driver sees."""
        steps = min(max(self.shown_cells // width, self.sample_steps), self.shown_steps)
        return min(steps, max(self.sample_cells // width, 1))

    def critic_rates(self, steps: int) -> list[float]:
        """A pass of Adam for each effective update, as shares of its step size.

        They fall, since all blocks share the critic's noise, and no batch averages it out.
        """
        passes = math.ceil(self.worth(steps))
        return [(left / passes) ** self.annealing for left in range(passes, 0, -1)]

    def critic_weight(self, share: float) -> float:
        """Little signal means that the policy changes slowly, so older critics are still good.

        A single one has fitted its batch's luck, and all blocks share that error.
        """
        return max(math.sqrt(share), self.critic_averaging)

    def kl_bound(self, steps: int, share: float, actions: int, age: float) -> float:
        """Where noise limits a step, k times the batch allows k times the divergence.

        What the signal's `share` of it moves has a limit of its own.
        """
        bound = min(self.bound * steps / self.batch, self.widest / max(share, 1e-9))
        return bound * max(actions / self.actions, 1) / (1 + age / self.halved)

    def fits_early(self, envs: int, share: float) -> bool:
        """Whether the driver fits its critic to the batch before, while the shards play.

        Many envs leave little else to wait for, and under much noise a policy changes slowly.
        """
        return envs > self.envs and share < 1 / 2

    def epoch_count(self, steps: int, share: float) -> int:
        """Only the signal's `share` of the batch counts, since further epochs fit its noise too."""
        size = share * steps / self.batch
        return min(round(self.epochs * size), self.most_epochs) if size > self.epochs_from else 1
