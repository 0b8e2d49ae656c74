"""Whether an env runs on compiled dynamics or in Gymnasium, and why."""

from typing import NamedTuple

from rayopt.core import SettingsError
from rayopt.rl.envs.source import EnvSource
from rayopt.rl.kernel import classic, parity_check
from rayopt.rl.kernel.dynamics import Dynamics
from rayopt.rl.kernel.runner import Kernel
from rayopt.rl.policies.architecture import Architecture
from rayopt.rl.policies.networks import MLP


class Choice(NamedTuple):
    """The kernel, or None for Gymnasium, and the env steps that choosing has taken."""

    kernel: Kernel | None
    reason: str
    steps: int


class Engine(NamedTuple):
    """What the user has asked for: "auto", "compiled" or "gymnasium", and any `dynamics=`."""

    name: str
    dynamics: Dynamics | None

    def choose(
        self, source: EnvSource, design: Architecture, *, controlled: bool, fused: bool
    ) -> Choice:
        """For a run that may have a controller, and may take its gradient in the kernel."""
        dynamics, reason, steps = self._found(source)
        if dynamics is None:
            pass
        elif not isinstance(design.network, MLP):
            reason = "the kernel runs only the built-in network"
        elif controlled or source.limits:
            reason = "the kernel knows no controller and no costs"
        elif design.masked:
            reason = "the kernel knows no action masks"
        elif source.reward_range and fused:
            reason = "the kernel does not clip rewards"
        elif self.name == "gymnasium":
            reason = "it was asked for"
        else:
            dynamics.require_spaces(source.observation_space, source.action_space)
            return Choice(Kernel(dynamics), f"{source.name} has compiled dynamics", steps)
        if self.name == "compiled":
            raise SettingsError(f"engine='compiled' cannot be used: {reason}")
        return Choice(None, reason, steps)

    def _found(self, source: EnvSource) -> tuple[Dynamics | None, str, int]:
        """The dynamics, why there are none, and the steps that compared them with a stock env."""
        if self.dynamics is not None:
            return self.dynamics, "", 0
        if isinstance(source.dynamics, Dynamics) and not source.wrappers:
            return source.dynamics, "", 0
        if source.wrappers or not (stock := classic.stock_dynamics(source)):
            return None, "this is not a stock env with compiled dynamics", 0
        if self.name == "gymnasium":
            return stock, "", 0
        difference, steps = parity_check.difference(stock, classic.REACH[stock.step], source)
        if difference:
            return None, f"{source.name} has been changed: {difference}", steps
        return stock, "", steps
