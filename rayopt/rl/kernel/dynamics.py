"""`Dynamics`: an environment as three scalar functions, which the kernel can compile."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from rayopt.core import checks
from rayopt.rl.envs.scalar import ScalarFunctions
from rayopt.rl.envs.source import EnvLike
from rayopt.rl.kernel.parity_check import Compiled, check


class Dynamics(ScalarFunctions):
    """An environment for the compiled engine.

    The functions use numbers, tuples, `math`, and other functions of that kind. A state and an
    observation are tuples of numbers, and `u` is a tuple of fresh uniform numbers in (0, 1).

    Args:
        reset: `reset(u) -> state`.
        step: `step(state, action, u) -> (state, reward, terminated)`. The action is an int for a
            Discrete space, and a tuple of floats within its bounds for a Box.
        observe: `observe(state) -> observation`.
        action_space: A Gymnasium `Discrete`, or a `Box` of floats.
        max_steps: The time limit.
        draws: The length of `u`.
    """

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "compiled"}

    @cached_property
    def compiled(self) -> Compiled:
        from rayopt.rl.kernel.lanes import compile_lanes

        return compile_lanes(self)

    def check(
        self,
        env: EnvLike,
        *,
        state: Callable[[Any], ArrayLike] | None = None,
        episodes: int = 64,
        tolerance: float = 1e-5,
    ) -> None:
        """Raise `SettingsError` where the compiled functions differ from a Gymnasium env.

        Under random actions, first observations and returns must agree in distribution.

        Args:
            env: An id, a class or a factory.
            state: Reads the state from the unwrapped env. With it, every step must agree within
                `tolerance` in place of the returns, which suits steps that are not random.
        """
        check(self, self.compiled, env, state, checks.whole("episodes", episodes), tolerance)
