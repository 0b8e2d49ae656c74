"""Large sums stay in the object store of their node, and are added up there before they travel."""

import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import ray

from rayopt.sampling.raypool.fleet import Member
from rayopt.sampling.shard import Job, Output

#: The bytes of a sum, and the shards, from which that pays.
_BYTES, _SHARDS = 128 * 1024, 4
#: Seconds to wait for a node's sum, besides a second for each 20 MB.
_PATIENCE = 5.0


class Held(NamedTuple):
    """An output whose items are still with the shard that made them."""

    output: Output
    member: Member
    items: Any


def _bytes(job: Job) -> int:
    return sum(query.x.nbytes for query in job.request.queries)


def pays(job: Job, shards: int) -> bool:
    return shards >= _SHARDS and job.returns != "values" and _bytes(job) >= _BYTES


def fetch(held: Sequence[Held], job: Job, members: Sequence[Member]) -> Iterator[Held]:
    """Give the outputs their items, and yield those whose items cannot be had."""
    nodes: dict[str, list[Held]] = {}
    for one in held:
        nodes.setdefault(one.member.node, []).append(one)
    # With a group for every other shard or so, next to nothing would be joined.
    joins = job.returns == "sum" and 2 * job.groups < len(held)
    wanted: list[tuple[Any, list[Held]]] = []
    for near in nodes.values():
        free = [one.member for one in near if one.member in members and not one.member.call]
        if joins and len(near) > 1 and free:
            items = [one.items for one in near]
            wanted.append((free[0].actor.add.remote(len(job.parts), job.groups, *items), near))
        else:
            wanted += [(one.items, [one]) for one in near]
    deadline = time.monotonic() + _PATIENCE + len(held) * _bytes(job) / 2e7
    ray.wait(
        [sum_ for sum_, _ in wanted], num_returns=len(wanted), timeout=deadline - time.monotonic()
    )
    for reference, sources in wanted:
        try:
            sources[0].output.items = ray.get(
                reference, timeout=max(deadline - time.monotonic(), 0.1)
            )
        except ray.exceptions.RayError:
            yield from sources
