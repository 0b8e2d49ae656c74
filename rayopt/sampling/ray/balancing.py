"""Predicting how long shards take, and sharing parts out so that all end together."""

import heapq
from collections.abc import Sequence
from statistics import median

from rayopt.core import Block
from rayopt.sampling.ray.fleet import Member
from rayopt.sampling.shard import Job

#: Shorter calls say more about the network than about the shard.
_MEASURABLE = 0.01


def effort(job: Job) -> float:
    """A figure that the time for one part is about proportional to, within one method."""
    request, part = job.request, job.parts[0]
    if not isinstance(part, Block):
        return 1.0
    return part.size * max(sum(query.eta for query in request.queries) - request.reached, 1e-9)


def shares(count: int, members: Sequence[Member]) -> list[int]:
    """How many of `count` equal parts each shard takes."""
    speed = sum(1 / member.slowness for member in members)
    counts = [int(count / member.slowness / speed) for member in members]
    ends = [((counts[i] + 1) * member.slowness, i) for i, member in enumerate(members)]
    heapq.heapify(ends)
    for _ in range(count - sum(counts)):
        end, i = ends[0]
        counts[i] += 1
        heapq.heapreplace(ends, (end + members[i].slowness, i))
    return counts


def learn(members: Sequence[Member], timings: dict[Member, tuple[float, float]]) -> None:
    """Update each shard's slowness from the (seconds, work) of one round."""
    rates = {
        m: seconds / work for m, (seconds, work) in timings.items() if work > 0 and seconds > 0
    }
    if len(rates) < 2 or max(timings[member][0] for member in rates) < _MEASURABLE:
        rates = {}
    usual = median(rate / member.slowness for member, rate in rates.items()) if rates else 0.0
    for member in members:
        if member in rates:
            change = rates[member] / usual / member.slowness
            member.slowness *= change if max(change, 1 / change) > 1.5 else change**0.3
        else:
            member.slowness **= 0.98  # so that an idle shard gets another chance in time
    fastest = min((member.slowness for member in members), default=1.0)
    for member in members:
        member.slowness = min(member.slowness / fastest, 1e3)
