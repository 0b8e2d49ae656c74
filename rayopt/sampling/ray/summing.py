"""Large sums stay with their shards, until one shard of each node collects and adds them up.

The driver then owns one object for each node, and Ray's bookkeeping of the others is not its own.
Under the median each group has its own collectors, which work side by side.
"""

import time
from collections.abc import Sequence
from contextlib import suppress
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
Kept = dict[Key, list[Any]]


class Held(NamedTuple):
    """An output whose items are still with the fleet's member that made them."""

    output: Output
    member: Any


def _bytes(job: Job) -> int:
    return sum(query.x.nbytes for query in job.request.queries)


def pays(job: Job, shards: int) -> bool:
    many = shards >= max(_SHARDS, 2 * job.groups)
    return many and job.returns != "values" and _bytes(job) >= _BYTES


def fetch(held: Sequence[Held], job: Job, number: int) -> list[Held]:
    """On the driver: give round `number`'s outputs their items, and return those that are lost."""
    # A shard has one thread, so one that is busy or hung could not hand its items over.
    lost = [one for one in held if one.member.call]
    nodes: dict[tuple[str, int], list[Held]] = {}
    for one in (one for one in held if not one.member.call):
        group = one.output.positions[0] * job.groups // len(job.parts)
        nodes.setdefault((one.member.node, group), []).append(one)
    seconds, again = _PATIENCE + len(held) * _bytes(job) / 2e7, list[Held]()
    shape, replies = (len(job.parts), job.groups) if job.returns == "sum" else None, []
    for near in nodes.values():
        adder = near[0].member
        places = [("" if m is adder else m.address, (number, out.positions[0])) for out, m in near]
        replies.append(adder.actor.collect.remote(places, shape, seconds))
    deadline = time.monotonic() + 2 * seconds
    for reply, near in zip(replies, nodes.values(), strict=True):
        try:
            shares = ray.get(reply, timeout=max(deadline - time.monotonic(), 0.1))
        except ray.exceptions.RayError:  # the others still have theirs
            for one in near:
                (lost if one.member is near[0].member else again).append(one)
            continue
        for one, items in zip(near, shares, strict=True):
            one.output.items = items or []
            lost += [one] if items is None else []
    return lost + fetch(again, job, number) if again else lost


@cache
def _peer(address: str) -> ray.actor.ActorHandle:
    return ray.get_actor(address)  # up to Ray 2.47, a method does not keep its actor's handle


def collect(
    kept: Kept, places: Sequence[tuple[str, Key]], shape: tuple[int, int] | None, seconds: float
) -> list[list[Any] | None]:
    """On a shard: the items at each place, or None. With a `shape`, the first has their sum."""
    asked, deadline = dict[Key, ray.ObjectRef](), time.monotonic() + seconds
    for address, key in places:
        with suppress(ValueError, ray.exceptions.RayError):  # that shard is gone
            asked |= {key: _peer(address).take.remote(key)} if address else {}
    found = dict(kept)
    for key, reply in asked.items():
        with suppress(ray.exceptions.RayError):
            found[key] = ray.get(reply, timeout=max(deadline - time.monotonic(), 0.1))
    shares = [found.get(key) for _, key in places]
    if shape:
        total = tree.merge(filter(None, shares), *shape)
        return [total, *(None if items is None else [] for items in shares[1:])]
    return shares
