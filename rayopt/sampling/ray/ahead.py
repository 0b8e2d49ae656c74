"""Starting a later round early, on the shards that keep no state and so would be idle."""

import time
from contextlib import suppress

import ray

from rayopt.sampling.ray import actor, balancing, wire
from rayopt.sampling.ray.fleet import Call, Member
from rayopt.sampling.shard import Job, Output


class Ahead:
    """No round waits for these calls. What they fail to bring is done when the job is run."""

    def __init__(self, job: Job, members: list[Member], patience: float) -> None:
        self._job, self._calls = job, dict[Member, Call]()
        packed, now, start = wire.pack_job(job), time.monotonic(), 0
        for member, count in zip(members, balancing.shares(len(job.parts), members), strict=True):
            if positions := list(range(start, start := start + count)):
                reply = member.run.remote(wire.pack_call(packed, job, positions, 0, None, False))
                call = Call(reply, positions, now, 0, now + patience * count, wanted=False)
                member.call = self._calls[member] = call

    def is_of(self, job: Job) -> bool:
        def key(one: Job) -> object:
            queries = [(query.x.tobytes(), query.eta) for query in one.request.queries]
            draw = one.request.seed, one.request.draw, one.request.shared
            return one.method, queries, draw, list(one.parts), one.conditions

        return job.method == self._job.method and key(job) == key(self._job)

    def outputs(self) -> list[Output]:
        """Wait for them."""
        found = []
        for member, call in self._calls.items():
            with suppress(ray.exceptions.RayError):
                reply = ray.get(call.reply, timeout=max(call.deadline - time.monotonic(), 1e-3))
                member.call = None if member.call is call else member.call
                found.append(actor.read(reply))
        return found
