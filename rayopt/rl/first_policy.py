"""The policy that a run starts from: a new one for the env, or a trained one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rayopt.core import SettingsError, sizes
from rayopt.core.oracle import Json, TorchModule
from rayopt.rl.envs import spaces
from rayopt.rl.envs.source import EnvSource
from rayopt.rl.envs.spaces import Space
from rayopt.rl.policies.architecture import Architecture
from rayopt.rl.policies.composite import make_head
from rayopt.rl.policies.networks import MLP, Network
from rayopt.rl.policies.perception import Perception
from rayopt.rl.policies.policy import Policy
from rayopt.rl.policies.team import Team


@dataclass(frozen=True)
class Blueprint:
    """What is asked of a new policy. `options` are its head's."""

    hidden: Sequence[int]
    activation: str
    network: TorchModule | None
    options: Json
    #: From the two spaces, and whether the network is the built-in one.
    perception: Callable[[Space, Space, bool], Perception | None]

    def architecture(self, source: EnvSource) -> Architecture:
        """For this env, or for each kind of its agents."""
        if not (roster := source.roster):
            own = self._between(source.observation_space, source.action_space)
            return replace(own, mask_place=source.mask_place, wrappers=source.wrapped_in)
        if self.network is not None:
            raise SettingsError(
                "several agents train only the built-in network; leave network= out"
            )
        kinds = [
            replace(self._between(k.observation_space, k.action_space), mask_place=k.mask_place)
            for k in roster.kinds
        ]
        return Team.of(roster, kinds, source.mask_place is not None)

    def _between(self, space: Space, actions: Space) -> Architecture:
        head = make_head(actions, **self.options)
        perception = self.perception(space, actions, self.network is None)
        inputs = perception.features.stop if perception else spaces.width(space)
        body: Network
        if self.network is None:
            body = MLP((inputs, *self.hidden, head.outputs), self.activation)
            sizes.within("the number of the policy's weights", body.size, sizes.WEIGHTS)
        else:
            from rayopt.rl.policies.torch_network import TorchNetwork

            body = TorchNetwork(self.network, inputs, head.outputs)
            body.require_rows_apart()
        shift, scale = np.zeros(inputs, dtype=np.float32), np.ones(inputs, dtype=np.float32)
        return Architecture(space, head, self.options, body, shift, scale, perception=perception)


def restarted(
    policy: Policy, hidden: Sequence[int] | None, deviation: float | None, learn: bool
) -> Policy:
    """A trained policy, with whatever the user has asked to change."""
    design, network = policy.architecture, policy.architecture.network
    if hidden is not None and isinstance(network, MLP) and list(network.sizes[1:-1]) != hidden:
        raise SettingsError(
            f"start_from has hidden={network.sizes[1:-1]}, which cannot change; leave hidden out"
        )
    if deviation is None and (learn or not len(policy.log_std)):
        return policy
    deviation = deviation or float(np.exp(policy.log_std.mean()))
    options: Json = design.head_settings | {"deviation": deviation, "learn_deviation": learn}
    head = make_head(design.head.space, **options)
    x = np.append(policy.x[: len(policy.x) - len(policy.log_std)], head.initial)
    return Policy(replace(design, head=head, head_settings=options), x)
