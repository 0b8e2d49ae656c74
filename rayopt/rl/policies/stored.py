"""An architecture as a policy's file holds it."""

from dataclasses import replace

import numpy as np

from rayopt.core import Array, Json, TorchModule
from rayopt.rl.envs import spaces
from rayopt.rl.policies.architecture import Architecture
from rayopt.rl.policies.composite import make_head
from rayopt.rl.policies.networks import MLP, Network
from rayopt.rl.policies.perception import Perception
from rayopt.rl.policies.team import ByKind, Team


def describe(design: Architecture) -> tuple[Json, dict[str, Array]]:
    """Its settings, with the oldest format that holds them, and its arrays."""
    meta: Json = {
        "observation_space": spaces.to_json(design.observation_space),
        "action_space": spaces.to_json(design.head.space),
        "head": design.head_settings,
        "network": design.network.describe(),
    }
    meta |= {} if design.wrappers is None else {"wrappers": design.wrappers}
    if design.clip or design.masked:  # a reader of format 1 would leave them out
        meta |= {"clip": design.clip, "mask_place": design.mask_place, "format": 2}
    arrays = {"shift": design.shift, "scale": design.scale}
    if design.perception:
        meta |= {"perception": design.perception.describe(), "format": 3}
        arrays |= design.perception.arrays()
    if isinstance(design, Team):
        kinds = [describe(kind)[0] for kind in design.kinds]
        meta |= {"kinds": kinds, "agents": design.names, "format": 4}
    return meta, arrays | design.network.arrays()


def restore(meta: Json, arrays: dict[str, Array], network: TorchModule | None) -> Architecture:
    """The reverse. `network` is a new instance of a user's module that could not be stored."""
    space, stored = spaces.from_json(meta["observation_space"]), meta["network"]
    head = make_head(spaces.from_json(meta["action_space"]), **meta["head"])
    rest = arrays["shift"], arrays["scale"], meta.get("clip"), meta.get("mask_place")
    if "kinds" in meta:
        networks, kinds = tuple(map(_mlp, stored["networks"])), []
        for kind, own in zip(meta["kinds"], networks, strict=True):
            unused = dict.fromkeys(("shift", "scale"), np.zeros(own.sizes[0], np.float32))
            kinds.append(restore(kind, unused, None))
        names = tuple(map(tuple, meta["agents"]))
        return Team(
            space, head, meta["head"], ByKind(networks), *rest, kinds=tuple(kinds), names=names
        )
    body: Network
    if stored["name"] == "MLP":
        body = _mlp(stored)
    else:
        from rayopt.rl.policies.torch_network import TorchNetwork

        body = TorchNetwork.restore(stored, arrays, network, len(arrays["shift"]), head.outputs)
    design = Architecture(space, head, meta["head"], body, *rest)
    if "wrappers" in meta:
        design = replace(design, wrappers=tuple(meta["wrappers"]))
    if described := meta.get("perception"):
        design = replace(design, perception=Perception.restore(space, described, arrays))
    return design


def _mlp(stored: Json) -> MLP:
    return MLP(tuple(stored["sizes"]), stored["activation"])
