"""ProxAB-VSG: Algorithm 3 of the paper with a proximal step."""

from dataclasses import dataclass

from rayopt.solvers.method import Proximal
from rayopt.solvers.paper.abvsg import AdaptiveMomentum


@dataclass(frozen=True, kw_only=True)
class ProxABVSG(AdaptiveMomentum, Proximal):
    """`ABVSG` with a proximal step. It takes `regularizer` and `geometry` in place of `update`.

    The paper names this method but gives no pseudo-code. With a regulariser g does not vanish at
    the optimum, so the rule for η uses ‖x − x′‖ / α in place of ‖g‖. Without one they are equal.
    """
