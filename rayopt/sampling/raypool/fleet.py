"""The shards of a pool: starting them, taking in new nodes, and replacing the lost."""

import math
import os
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import ray

from rayopt.errors import ShardError
from rayopt.sampling.placement import Placement
from rayopt.sampling.raypool.actor import actor_class
from rayopt.sampling.raypool.session import Session
from rayopt.sampling.raypool.shipping import pack_code

#: Seconds between looks at the cluster's nodes.
_CENSUS = 1.0
#: Seconds that the first round waits, once one shard is ready, for others that have room.
_GRACE = 5.0
#: Seconds for shards to end their blocks and close what they hold; and for those yet to start.
_PARTING, _PARTING_EARLY = 15.0, 3.0


@dataclass(eq=False)
class Member:
    name: str
    actor: Any
    #: The actor's `run` method, which Ray would build anew at each look-up.
    run: Any
    #: The reply to `start`, until it has come.
    starting: Any
    #: The call that it is working on, as the scheduler records it.
    call: Any = None
    #: Time for a unit of work, relative to the others.
    slowness: float = 1.0
    #: Whether it has answered before. A first answer includes imports.
    warm: bool = False


def _room(resources: Mapping[str, float], need: Mapping[str, float]) -> int:
    return min(int(resources.get(name, 0) / amount + 1e-9) for name, amount in need.items())


class Fleet:
    def __init__(self, packed_oracle: Any, placement: Placement) -> None:
        self.members: list[Member] = []
        self._placement = placement
        self._failed_starts = 0
        self._counted = self._last_ready = time.monotonic()
        self._capacity = self._count_room()
        self._refuse_the_impossible()
        self._setup = {
            "oracle": ray.put(packed_oracle),
            "code": ray.put(pack_code()),
            "environment": dict(Session.environment),
            "node": ray.get_runtime_context().get_node_id(),
            "directory": os.getcwd(),
            "path": [os.path.abspath(path) for path in sys.path],
        }

    def assemble(self) -> None:
        """Start the shards, and wait until one is ready."""
        deadline = math.inf
        while time.monotonic() < deadline:
            ready = len(self.tend())
            if ready >= max(1, min(self._capacity, len(self.members))):
                return
            if ready:
                deadline = min(deadline, time.monotonic() + _GRACE)
            ray.wait([m.starting for m in self.members if m.starting], timeout=0.2)

    def tend(self) -> list[Member]:
        """Bring the fleet up to strength without waiting, and return the shards that are ready."""
        placement, now = self._placement, time.monotonic()
        if placement.count is None and now > self._counted + _CENSUS:
            self._capacity, self._counted = self._count_room(), now
        if starting := {member.starting: member for member in self.members if member.starting}:
            for reply in ray.wait(list(starting), num_returns=len(starting), timeout=0)[0]:
                self._welcome(starting[reply])
        # A shard that has no room yet is also the autoscaler's signal to bring a node.
        while len(self.members) < (placement.count or max(self._capacity, 1)):
            self._launch()
        ready = [member for member in self.members if not member.starting]
        if ready:
            self._last_ready = math.inf
        elif now > (since := min(self._last_ready, now)) + placement.start_timeout:
            raise ShardError(
                f"no shard was ready for {placement.start_timeout:g} s: each needs "
                f"{placement.resources}, and the cluster has {self._free()} free; "
                "free some resources or raise start_timeout"
            )
        else:
            self._last_ready = since
        return ready

    def answers(self, member: Member) -> bool:
        try:
            return bool(ray.get(member.actor.__ray_ready__.remote(), timeout=2))
        except ray.exceptions.RayError:
            return False

    def dismiss(self, member: Member) -> None:
        """End a shard. `tend` starts another in its place."""
        self.members.remove(member)
        ray.kill(member.actor)

    def close(self, *, release: bool) -> None:
        try:
            if release and ray.is_initialized():
                replies = {member: member.actor.release.remote() for member in self.members}
                for starting, seconds in [(False, _PARTING), (True, _PARTING_EARLY)]:
                    if some := [r for m, r in replies.items() if bool(m.starting) == starting]:
                        ray.wait(some, num_returns=len(some), timeout=seconds)
        finally:
            while self.members and ray.is_initialized():
                self.dismiss(self.members[-1])

    def _launch(self) -> None:
        taken = {member.name for member in self.members}
        name = next(n for i in range(len(taken) + 1) if (n := f"shard-{i}") not in taken)
        resources = self._placement.resources
        actor = (
            actor_class()
            .options(
                num_cpus=resources.pop("CPU"),
                num_gpus=resources.pop("GPU", 0),
                memory=resources.pop("memory", None),
                resources=resources,
                scheduling_strategy="SPREAD" if self._placement.spread else "DEFAULT",
            )
            .remote()
        )
        self.members.append(Member(name, actor, actor.run, actor.start.remote(name, self._setup)))

    def _welcome(self, member: Member) -> None:
        try:
            problem = ray.get(member.starting)
        except ray.exceptions.RayError as error:
            self._failed_starts += 1
            if self._failed_starts > (self._placement.retries + 1) * len(self.members) + 2:
                raise ShardError(f"shards keep dying as they start: {error}") from error
            self.dismiss(member)
            return
        if problem:
            raise ShardError(problem)
        member.starting, self._failed_starts = None, 0

    def _count_room(self) -> int:
        need = self._placement.resources
        return sum(_room(node["Resources"], need) for node in ray.nodes() if node["Alive"])

    def _free(self) -> dict[str, float]:
        available = ray.available_resources()
        return {name: available.get(name, 0) for name in self._placement.resources}

    def _refuse_the_impossible(self) -> None:
        placement, most = self._placement, self._capacity
        needed = placement.min_shards or placement.count or 1
        if most >= needed:
            return
        config = ray._private.state.state.get_cluster_config()
        groups = config.node_group_configs if config else []
        reach = sum(
            _room(dict(group.resources), placement.resources)
            * (needed if group.max_count < 0 else group.max_count)
            for group in groups
        )
        if (most := max(most, reach)) < needed:
            total = {name: ray.cluster_resources().get(name, 0) for name in placement.resources}
            raise ShardError(
                f"{needed} shards of {placement.resources} were asked for, but the cluster has "
                f"room for {most}, with {total} in all; lower shards or resources_per_shard, "
                "or set min_shards if more nodes will join"
            )
