"""New actors, and those that come up while the driver is still building its oracle."""

import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import Any

import ray

from rayopt.sampling.placement import Placement
from rayopt.sampling.ray import internals
from rayopt.sampling.ray.actor import actor_class
from rayopt.sampling.ray.capacity import ClusterCapacity, GroupCapacity, capacity_for
from rayopt.sampling.ray.session import Session

#: An actor, and its name in Ray.
Launched = tuple[ray.actor.ActorHandle, str]
_spares = ContextVar[tuple[Placement, dict[int, Launched]] | None]("spares", default=None)


def surroundings() -> dict[str, Any]:
    """What a shard takes over from this process before it imports anything."""
    return {
        "environment": dict(Session.environment),
        "node": ray.get_runtime_context().get_node_id(),
        "directory": os.getcwd(),
        "path": [os.path.abspath(path) for path in sys.path],
    }


def launch(
    placement: Placement, capacity: ClusterCapacity | GroupCapacity, number: int
) -> Launched:
    """The actor for the shard of this number: its spare, if there is one."""
    meant_for, spares = _spares.get() or (None, {})
    if meant_for == placement and number in spares:
        return spares.pop(number)
    address = f"rayopt-{uuid.uuid4().hex}"
    return actor_class().options(name=address, **capacity.options(number)).remote(), address


@contextmanager
def coming_up(placement: Placement, module: str) -> Iterator[None]:
    """Start Ray. If it is this machine's own, start the shards too, and let them import."""
    with closing(Session(placement)):
        spares: dict[int, Launched] = {}
        token = _spares.set((placement, spares))
        try:
            capacity, setup = capacity_for(placement), surroundings()
            if internals.started_here() and isinstance(capacity, ClusterCapacity):
                for number in range(min(placement.count or 0, capacity.count())):
                    spares[number] = launch(placement, capacity, number)
                    spares[number][0].preload.remote(setup, module)
            yield
        finally:
            _spares.reset(token)
            while spares and ray.is_initialized():
                ray.kill(spares.popitem()[1][0])
