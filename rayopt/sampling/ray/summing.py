"""Large sums stay with their shards, until one shard of each node collects and adds them up.

The driver then owns one object for each node, and Ray's bookkeeping of the others is not its own.
"""

import time
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import ray

from rayopt.sampling import tree
from rayopt.sampling.shard import Job, Output

#: The bytes of a sum, and the shards, from which that pays.
_BYTES, _SHARDS = 128 * 1024, 4
#: Seconds to wait for a node's sum, besides a second for each 20 MB.
_PATIENCE = 5.0
#: A round, and the first position of one call in it.
Key = tuple[int, int]


class Held(NamedTuple):
    """An output whose items are still with the fleet's member that made them."""

    output: Output
    member: Any


def _bytes(job: Job) -> int:
    return sum(query.x.nbytes for query in job.request.queries)


def pays(job: Job, shards: int) -> bool:
    return shards >= _SHARDS and job.returns != "values" and _bytes(job) >= _BYTES


def fetch(held: Sequence[Held], job: Job, number: int) -> Iterator[list[Held]]:
    """On the driver: give round `number`'s outputs their items. Yield each node's that are lost."""
    nodes: dict[str, list[Held]] = {}
    for one in held:
        nodes.setdefault(one.member.node, []).append(one)
    seconds, wanted = _PATIENCE + len(held) * _bytes(job) / 2e7, []
    shape = (len(job.parts), job.groups) if job.returns == "sum" else None
    for near in nodes.values():
        adder = min((one.member for one in near), key=lambda member: bool(member.call))
        places = [
            (None if member is adder else member.address, (number, output.positions[0]))
            for output, member in near
        ]
        wanted.append((adder.actor.collect.remote(places, shape, seconds), near))
    deadline = time.monotonic() + seconds
    for reply, near in wanted:
        try:
            shares = ray.get(reply, timeout=max(deadline - time.monotonic(), 0.1))
        except ray.exceptions.RayError:
            yield near
        else:
            for one, items in zip(near, shares, strict=False):
                one.output.items = items


@cache
def _peer(address: str) -> Any:
    return ray.get_actor(address).take


def collect(
    kept: dict[Key, Any], places: Sequence[tuple[str | None, Key]], shape: Any, seconds: float
) -> list[Any]:
    """On a shard: the items at each place, or with a tree's `shape` their sum alone."""
    asked = [_peer(address).remote(key) for address, key in places if address]
    others = iter(ray.get(asked, timeout=seconds))
    shares = [next(others) if address else kept[key] for address, key in places]
    return [tree.merge(shares, *shape)] if shape else shares
