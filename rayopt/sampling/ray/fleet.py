"""The shards of a pool: starting them, taking in new nodes, and replacing the lost."""

import logging
import math
import time
import uuid
from dataclasses import dataclass

import ray

from rayopt.core import ShardError
from rayopt.sampling.placement import Placement
from rayopt.sampling.ray import spares
from rayopt.sampling.ray.capacity import capacity_for
from rayopt.sampling.ray.claims import RayClaims
from rayopt.sampling.ray.shipping import PackedOracle, pack_code

_log = logging.getLogger(__name__)
#: Seconds between looks at the cluster's nodes.
_CENSUS = 1.0
#: Seconds of waiting after which a run says for what, and after which it says so again.
_QUIET, _REMINDER = 20.0, 120.0
#: The seconds of a round's work for which "auto" wants one shard.
_WORTH = 0.05
#: Seconds that the first round waits, once one shard is ready, for others that have room.
_GRACE = 5.0
#: Seconds for shards to end their blocks and close what they hold; and for those yet to start.
_PARTING, _PARTING_EARLY = 15.0, 3.0


@dataclass(eq=False)
class Call:
    """Some parts of a round that a shard has been sent."""

    reply: ray.ObjectRef
    positions: list[int]
    sent: float
    budget: float
    deadline: float
    #: False once its round is over.
    wanted: bool = True
    duplicated: bool = False
    #: What its failure adds to the count against its block.
    blame: float = 0.0
    #: Whether it carries backups, so that its time is not that of its parts alone.
    full: bool = False


@dataclass(eq=False)
class Member:
    name: str
    actor: ray.actor.ActorHandle
    #: The actor's name in Ray, by which other shards find it.
    address: str
    #: The actor's `run` method, which Ray would build anew at each look-up.
    run: ray.actor.ActorMethod
    #: The reply to `start`, until it has come.
    starting: ray.ObjectRef | None
    call: Call | None = None
    #: Time for a unit of work, relative to the others.
    slowness: float = 1.0
    #: Whether it has answered before. A first answer includes imports.
    warm: bool = False
    node: str = ""
    cpu_kind: str = ""


class Fleet:
    def __init__(self, packed_oracle: PackedOracle, placement: Placement) -> None:
        self.members: list[Member] = []
        self._placement = placement
        self._failed_starts = 0
        self._counted = self._last_ready = time.monotonic()
        self._capacity = capacity_for(placement)
        self._slots = self._capacity.count()
        #: How many shards the rounds could keep busy, and when to say what is awaited.
        self._useful, self._remind = 1, self._counted + (_QUIET if self._slots else 0)
        self._refuse_the_impossible()
        run = uuid.uuid4().hex
        self.claims = RayClaims(run, "driver")
        packed = {"oracle": ray.put(packed_oracle), "code": ray.put(pack_code())}
        self._setup = spares.surroundings() | packed | {"run": run}

    def assemble(self) -> None:
        """Start the shards, and wait until one is ready."""
        deadline = math.inf
        while time.monotonic() < deadline:
            ready = len(self.reconcile())
            if ready >= max(1, min(self._slots, len(self.members))):
                break
            if ready:
                deadline = min(deadline, time.monotonic() + _GRACE)
            ray.wait([m.starting for m in self.members if m.starting], timeout=0.2)
        if self._slots < len(self.members):
            joining = f"the others join if {self._capacity.name} gains room for them"
            _log.warning("starting on %d of %d shards; %s", ready, len(self.members), joining)

    def note_demand(self, parts: int, seconds: float) -> None:
        """A round had so many parts, which took so long in all."""
        self._useful = max(self._useful, min(parts, int(seconds / _WORTH)))

    def _strength(self) -> int:
        # A shard that has no room yet is the autoscaler's signal to bring a node.
        wish = min(self._useful, 4 * self._slots) if self._capacity.may_grow else 0
        count = self._placement.count
        return max(int(min(count, self._capacity.limit)) if count else max(self._slots, wish), 1)

    def reconcile(self) -> list[Member]:
        """Bring the fleet up to strength without waiting, and return the shards that are ready."""
        placement, now = self._placement, time.monotonic()
        wanting = placement.count is None or self._slots < placement.count
        if wanting and now > self._counted + _CENSUS:
            self._slots, self._counted = self._capacity.count(), now
        if starting := {member.starting: member for member in self.members if member.starting}:
            for reply in ray.wait(list(starting), num_returns=len(starting), timeout=0)[0]:
                self._welcome(starting[reply])
        while len(self.members) < self._strength():
            self._launch()
        ready = [member for member in self.members if not member.starting]
        if ready:
            self._last_ready, self._remind = math.inf, now + _QUIET
        else:
            self._last_ready = min(self._last_ready, now)
            self._wait(now)
        return ready

    def _wait(self, now: float) -> None:
        limit = self._placement.start_timeout
        if now > self._last_ready + limit:
            raise ShardError(
                f"no shard was ready for {limit:g} s: {self._shortage()}; free some resources, "
                "see `ray status`, or raise --start-timeout (start_timeout=)"
            )
        if now >= self._remind:
            self._remind = now + _REMINDER
            awaited = "a shard to start" if self._slots else self._capacity.awaited
            left = self._last_ready + limit - now
            _log.warning("waiting up to %.0f s for %s: %s", left, awaited, self._shortage())

    def _shortage(self) -> str:
        need, capacity = self._placement.resources, self._capacity
        return f"each shard needs {need}, and {capacity.name} has {capacity.free()} free"

    def answers(self, member: Member) -> bool:
        try:
            return bool(ray.get(member.actor.__ray_ready__.remote(), timeout=2))
        except ray.exceptions.RayError:
            return False

    def dismiss(self, member: Member) -> None:
        """End a shard. `reconcile` starts another in its place."""
        self.members.remove(member)
        ray.kill(member.actor)

    def close(self, *, release: bool) -> None:
        try:
            if release and ray.is_initialized():
                ready_first = sorted(self.members, key=lambda member: bool(member.starting))
                placed = [m for i, m in enumerate(ready_first) if i < self._slots or not m.starting]
                replies = {member: member.actor.release.remote() for member in placed}
                for starting, seconds in [(False, _PARTING), (True, _PARTING_EARLY)]:
                    if some := [r for m, r in replies.items() if bool(m.starting) == starting]:
                        ray.wait(some, num_returns=len(some), timeout=seconds)
        finally:
            while self.members and ray.is_initialized():
                self.dismiss(self.members[-1])
            self.claims.clear()

    def _launch(self) -> None:
        taken = {member.name for member in self.members}
        number = next(i for i in range(len(taken) + 1) if f"shard-{i}" not in taken)
        actor, address = spares.launch(self._placement, self._capacity, number)
        name = f"shard-{number}"
        starting = actor.start.remote(name, self._setup)
        self.members.append(Member(name, actor, address, actor.run, starting))

    def _welcome(self, member: Member) -> None:
        try:
            answer = ray.get(member.starting)
        except ray.exceptions.RayError as error:
            self._failed_starts += 1
            if self._failed_starts > (self._placement.retries + 1) * len(self.members) + 2:
                raise ShardError(f"shards keep dying as they start: {error}") from error
            self.dismiss(member)
            return
        if isinstance(answer, str):
            raise ShardError(answer)
        member.starting, self._failed_starts = None, 0
        member.node, member.cpu_kind = answer
        # Neighbours get neighbouring blocks, which their node can add up.
        self.members.sort(key=lambda member: member.node)

    def _refuse_the_impossible(self) -> None:
        placement, capacity = self._placement, self._capacity
        needed = placement.min_shards or placement.count or 1
        if capacity.limit < needed:
            raise ShardError(
                f"{needed} shards of {placement.resources} were asked for, but {capacity.name} has "
                f"room for {capacity.limit}, with {capacity.total()} in all; lower shards or "
                "resources_per_shard, or set min_shards"
            )
