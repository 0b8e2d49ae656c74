"""The gradient's noise scale: the batch at which its noise equals its signal.

A run needs about 1 + scale / batch times the fewest updates that it could, and 1 + batch / scale
times the fewest env steps (McCandlish et al. 2018).
"""

import math

from rayopt.core import Findings, Record
from rayopt.rl.actor_critic.config import ActorCriticConfig

#: What an update keeps of the earlier measurements.
_MEMORY = 0.9
#: The updates that a finding rests on at least, and the env steps from which a run is long.
_UPDATES, _LONG_RUN = 10, 300_000
#: More envs pay if η is so many times the shortest, and the noise scale so many times the batch.
_LONG_ETA, _NOISY = 4, 8
#: Envs are wasted if so many times fewer would need at most so many times the updates.
_FEWER, _SLOWER = 8, 2


class NoiseScale(Record, prefix="noise."):
    #: Fading sums of the signal's share of ‖g‖², and of the noise's share times the batch.
    signal: float = 0.0
    noise: float = 0.0
    updates: int = 0

    def including(self, share: float, steps: int) -> "NoiseScale":
        """An update on so many steps had this share of signal in its ‖g‖²."""
        noise = _MEMORY * self.noise + (1 - share) * steps
        return NoiseScale(_MEMORY * self.signal + share, noise, self.updates + 1)

    @property
    def steps(self) -> float:
        """In env steps, or NaN where no signal shows."""
        return max(self.noise, 0) / self.signal if self.signal > 0 else math.nan

    def share_at(self, steps: int) -> float:
        """The share of signal to expect in ‖g‖² on so many steps."""
        signal, noise = max(self.signal, 0), max(self.noise, 0) / steps
        return signal / (signal + noise) if noise else 1.0

    def note_few_envs(
        self,
        findings: Findings,
        envs: int,
        eta: int,
        work: float,
        config: ActorCriticConfig,
        max_envs: int | None = None,
    ) -> None:
        """Only while the returns rise. Where they do not, a gradient is all noise at any batch."""
        shorter = eta // config.levels[0]
        if work >= _LONG_RUN and shorter >= _LONG_ETA and self.steps >= _NOISY * envs * eta:
            more = shorter * envs
            cap = f" and --max-envs {more}" if max_envs and max_envs < more else ""
            findings.add(
                "few_envs",
                f"the gradient's noise scale is {self.steps:,.0f} env steps, and an update has "
                f"{envs * eta:,}, so more envs would shorten the run if they had cores",
                f"on more than {envs:,} cores, try --envs {more}{cap}",
            )

    def note_wasted_envs(
        self, findings: Findings, envs: int, eta: int, config: ActorCriticConfig
    ) -> None:
        updates = _FEWER - (_FEWER - 1) * self.share_at(envs * eta)
        if self.updates >= _UPDATES and envs >= _FEWER * config.envs and updates <= _SLOWER:
            findings.add(
                "wasted_envs",
                f"the gradient's noise scale is only {self.steps:,.0f} env steps, so "
                f"{envs // _FEWER:,} envs in place of {envs:,} would need about {updates:.1f} "
                f"times the updates, and {updates / _FEWER:.0%} of the work",
                f"try --envs {envs // _FEWER}",
            )
