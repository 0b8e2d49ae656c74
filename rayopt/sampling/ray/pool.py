"""Running a round on Ray actors, whichever of them are slow, hung or lost.

Each shard gets one call: a range of parts in proportion to its speed, and a time budget. What it
has not started by then goes to whichever shard is free. A call that is overdue is duplicated, and
one that fails is made again part by part, which singles out a block that kills its shard.

Parts with homes go to the shard that keeps their state, and have no budget.
"""

import itertools
import math
import time
from collections.abc import Iterator, Sequence

import ray

from rayopt.core import BlockError, CacheMiss, Oracle
from rayopt.sampling.ledger import Ledger, Work
from rayopt.sampling.machine import cpu_kind
from rayopt.sampling.placement import Placement
from rayopt.sampling.ray import actor, balancing, summing, wire
from rayopt.sampling.ray.ahead import Ahead
from rayopt.sampling.ray.fleet import Call, Fleet, Member
from rayopt.sampling.ray.homes import Homes
from rayopt.sampling.ray.session import Session
from rayopt.sampling.ray.shipping import pack_oracle
from rayopt.sampling.shard import Job, Output, Shard

#: Seconds: the longest budget of a call, and the one used before any has been timed.
_LONGEST, _UNTIMED = 1.0, 0.1
#: Seconds that a shard may stay busy with a round that others have finished for it.
_PATIENCE = 15.0
#: Seconds past its expected end at which a call is duplicated. A busy machine pauses any shard now
#: and then, and a shard's first call also imports.
_SLACK, _FIRST_SLACK = 0.3, 2.0
#: Seconds that the driver waits for further replies, for each shard that is still busy.
_BUNCH = 1e-3
#: Above this size a job goes to the object store once, not into every call. For a few shards the
#: store costs more than it saves, up to the second size for all their copies.
_INLINE_BYTES, _COPIES_BYTES = 64 * 1024, 384 * 1024


class RayPool:
    def __init__(self, oracle: Oracle, placement: Placement) -> None:
        packed = pack_oracle(oracle)
        self.oracle, self.placement = oracle, placement
        #: Seconds for a unit of `balancing.effort` on the fastest shard, by method.
        self.rates: dict[str, float] = {}
        #: Who holds the cached samples of each part of the last extendable request.
        self.holders: dict[int, str] = {}
        self.homes = Homes()
        self._ahead: Ahead | None = None
        #: When the last round ended.
        self._rested = math.inf
        self._cpu_kind, self.rounds = cpu_kind(), itertools.count()
        self._session, self._started = Session(placement), False
        try:
            self.fleet, self._started = Fleet(packed, placement), True
            oracle._share_indices(self.fleet.claims)
            self.fleet.assemble()
        except BaseException:
            self.close()
            raise

    def run(self, job: Job, ledger: Ledger) -> list[Output]:
        timed = job.method in self.rates  # a first round also imports
        start = time.monotonic()
        done: list[Output] = []
        if self._ahead and self._ahead.is_of(job):
            done, self._ahead = self._ahead.outputs(), None
        outputs = list(_Round(self, job, ledger, singly=False, done=done).run())
        self._clock(ledger, outputs, start)
        if job.request.extendable:
            self.holders = {p: output.shard for output in outputs for p in output.positions}
        if timed:
            self.fleet.note_demand(len(job.parts), sum(output.seconds for output in outputs))
        return outputs

    def start_early(self, job: Job) -> None:
        keepers = set(self.homes.keepers.values())
        idle = [m for m in self.fleet.reconcile() if not (m.call or m in keepers)]
        # Too few would be slower at it than all are later.
        if keepers and len(idle) >= min(len(job.parts), len(keepers)) / 2:
            self._ahead = Ahead(job, idle, self.placement.block_timeout)

    def _clock(self, ledger: Ledger, outputs: list[Output], start: float) -> None:
        gap, self._rested = start - min(self._rested, start), time.monotonic()
        busy = {member.name: 0.0 for member in self.fleet.members if not member.starting}
        for output in outputs:
            busy[output.shard] = busy.get(output.shard, 0.0) + output.seconds
        for name, seconds in busy.items():
            waiting = max(self._rested - start - seconds, 0)
            ledger.clock(name, computing=seconds, shards=waiting, driver=gap)

    def stream(self, job: Job, ledger: Ledger) -> Iterator[Output]:
        return _Round(self, job, ledger, singly=True).run()

    def cpu_kinds(self) -> dict[str, str]:
        ready = {m.name: m.cpu_kind for m in self.fleet.members if not m.starting}
        return {"driver": self._cpu_kind} | ready

    def close(self) -> None:
        try:
            if self._started:
                self.fleet.close(release=type(self.oracle).release is not Oracle.release)
        finally:
            self.oracle._share_indices(None)
            self._session.close()


class _Round:
    def __init__(
        self, pool: RayPool, job: Job, ledger: Ledger, *, singly: bool, done: Sequence[Output] = ()
    ) -> None:
        self._singly = singly
        self._pool, self._fleet, self._job, self._ledger = pool, pool.fleet, job, ledger
        pickled = wire.pack_job(job)
        large = len(pickled) > max(_INLINE_BYTES, _COPIES_BYTES / max(len(pool.fleet.members), 1))
        self._inline, self._stored = (b"", [ray.put(pickled)]) if large else (pickled, [])
        self._effort = balancing.effort(job)
        self._missing = set(range(len(job.parts))).difference(*(out.positions for out in done))
        self._queue, self._outputs = sorted(self._missing), list(done)
        #: Parts of failed calls, and how often each has failed in a call of its own.
        self._suspects: dict[int, float] = {}
        self._wasted_parts = 0
        #: The round's number, for as long as shards are to keep their items.
        self._number = next(pool.rounds) if summing.pays(job, len(pool.fleet.members)) else None
        self._held: list[summing.Held] = []
        self._timings: dict[Member, tuple[float, float]] = {}

    def run(self) -> Iterator[Output]:
        try:
            if self._job.request.reached:
                self._send_to_holders()
            if self._job.homes and self._job.joint and (ready := self._fleet.reconcile()):
                self._pool.homes.even_out(self._job.homes, ready)
            while self._missing:
                ready = self._fleet.reconcile()
                self._dispatch(ready)
                if self._job.meanwhile and not self._queue:
                    self._job.meanwhile()
                seen = len(self._outputs)
                self._collect(ready)
                if self._held and not self._missing:
                    self._fetch()
                if self._singly:
                    yield from self._outputs[seen:]
            if not self._singly:
                yield from self._outputs
        finally:
            self._finish()

    def _fetch(self) -> None:
        """What cannot be had from its shard is computed again, and sent straight back."""
        assert self._number is not None
        for output, member in summing.fetch(self._held, self._job, self._number):
            self._fault(member, "its sum was lost", output.positions)
            self._missing.update(output.positions)
            self._outputs.remove(output)
            self._ledger.lost += output.work
        self._held, self._number, self._queue = [], None, sorted(self._missing)
        self._let_go()  # the items of calls that are still out would stay behind

    def _part_seconds(self, member: Member) -> float | None:
        rate = self._pool.rates.get(self._job.method)
        return None if rate is None else rate * self._effort * member.slowness

    def _send(
        self, member: Member, positions: list[int], budget: float, full: bool = False
    ) -> Call:
        job = self._job
        call = wire.pack_call(self._inline, job, positions, budget, self._number, full)
        reply = member.run.remote(call, *self._stored)
        now, tries = time.monotonic(), int(self._suspects.get(positions[0], 0))
        patience = self._pool.placement.block_timeout * 2**tries
        deadline = now + budget + patience * (len(positions) if job.joint else 1)
        member.call = Call(reply, positions, now, budget, deadline, full=full)
        return member.call

    def _send_to_holders(self) -> None:
        held: dict[str | None, list[int]] = {}
        for position in self._queue:
            held.setdefault(self._pool.holders.get(position), []).append(position)
        for member in self._fleet.members:
            if member.name in held and member.warm and not member.call:
                # Moving a part would mean simulating it again, so the budget is generous.
                positions = held.pop(member.name)
                expected = len(positions) * (self._part_seconds(member) or 0)
                self._send(member, positions, _LONGEST + 3 * expected)
        self._queue = sorted(position for positions in held.values() for position in positions)

    def _dispatch(self, ready: list[Member]) -> None:
        idle = [member for member in ready if not member.call]
        if idle and not self._queue:
            self._duplicate(ready)
        if self._singly or self._suspects:
            alone = [p for p in self._queue if self._singly or p in self._suspects]
            for position in alone[: len(idle)]:
                self._queue.remove(position)
                member = idle.pop()
                # A shard that was gone before the block came says next to nothing about it.
                sound = position not in self._suspects or self._fleet.answers(member)
                self._send(member, [position], 0.0).blame = 1.0 if sound else 0.1
        if not idle or not self._queue:
            return
        if self._job.homes:
            self._send_home(idle, ready)
            return
        queue, self._queue, start = self._queue, [], 0
        # Shards that are busy now will want a part of this work soon.
        allowance = 1.15 * max(len(idle) / len(ready), 0.5)
        for member, count in zip(idle, balancing.shares(len(queue), idle), strict=True):
            if count:
                each = self._part_seconds(member)
                budget = _UNTIMED if each is None else allowance * count * each + 5e-3
                self._send(member, queue[start : start + count], min(budget, _LONGEST))
                start += count

    def _send_home(self, idle: list[Member], ready: list[Member]) -> None:
        homes, table, shares = self._job.homes, self._pool.homes, dict[Member, list[int]]()
        usable = [m for m in ready if not m.call or (m.call.wanted and not m.call.duplicated)]
        table.assign((homes[position] for position in self._queue), usable)
        for position in self._queue:
            shares.setdefault(table.keepers[homes[position]], []).append(position)
        for member in idle:
            if positions := shares.pop(member, None):
                self._send(member, positions, _UNTIMED)
        self._queue = sorted(itertools.chain(*shares.values()))

    def _overdue_at(self, member: Member) -> float:
        call, each = member.call, self._part_seconds(member)
        if self._singly or not (call and call.wanted) or call.duplicated or each is None:
            return math.inf
        if self._job.joint or self._job.homes:  # all of it would be done again, or even replayed
            expected = 3 * each * len(call.positions)
            return math.inf if call.full else call.sent + expected + _FIRST_SLACK
        expected = min(call.budget, each * len(call.positions))
        return float(call.sent + expected + 2 * each + (_SLACK if member.warm else _FIRST_SLACK))

    def _duplicate(self, ready: list[Member]) -> None:
        now = time.monotonic()
        for member in ready:
            if member.call and now > self._overdue_at(member):
                member.call.duplicated = True
                self._requeue(member.call.positions, ready)

    def _requeue(self, positions: list[int], members: list[Member]) -> None:
        calls = [m.call for m in members if m.call and m.call.wanted and not m.call.duplicated]
        covered = {position for call in calls for position in call.positions}
        self._queue = sorted((set(positions) - covered | set(self._queue)) & self._missing)

    def _collect(self, ready: list[Member]) -> None:
        busy = {member.call.reply: member for member in ready if member.call}
        if not busy:
            ray.wait([m.starting for m in self._fleet.members if m.starting], timeout=0.2)
            return
        calls = [member.call for member in ready if member.call]
        if not self._queue and not self._outputs and all(call.wanted for call in calls):
            # The usual case. Nothing can be handed on before a budget ends, so wait for all.
            patience = min(call.sent + call.budget for call in calls) - time.monotonic()
            try:
                replies = ray.get(list(busy), timeout=max(patience, 0) + 5e-3)
            except ray.exceptions.RayError:
                pass
            else:
                for member, reply in zip(busy.values(), replies, strict=True):
                    self._accept(member, reply)
                return
        soonest = min(map(self._overdue_at, busy.values())) if len(busy) < len(ready) else math.inf
        done = ray.wait(list(busy), timeout=min(max(soonest - time.monotonic(), 1e-3), 0.1))[0]
        if done and len(busy) > 1:
            # Each look costs the driver time for every shard, so replies are taken in bunches.
            linger = (
                0 if self._queue or self._singly else min(_BUNCH * len(busy), calls[0].budget / 8)
            )
            done = ray.wait(list(busy), num_returns=len(busy), timeout=linger)[0]
        for reference in done:
            member = busy.pop(reference)
            try:
                reply = ray.get(reference)
            except ray.exceptions.RayError as error:
                self._lose(member, type(error).__name__)
            else:
                self._accept(member, reply)
        now = time.monotonic()
        for member in busy.values():
            if member.call and now > member.call.deadline:
                self._lose(member, f"no answer in {now - member.call.sent:.1f} s")

    def _accept(self, member: Member, reply: bytes) -> None:
        call, warm = member.call, member.warm
        member.call, member.warm = None, True
        if not (call and call.wanted):
            return
        try:
            output = actor.read(reply)
        except CacheMiss:
            self._send(member, call.positions, call.budget, full=True).blame = call.blame
            return
        count, job = len(output.positions), self._job
        if not call.full:
            self._pool.rates[job.method] = output.seconds / count / self._effort / member.slowness
        if warm and not (self._singly or call.full):
            seconds, work = self._timings.get(member, (0.0, 0.0))
            self._timings[member] = seconds + output.seconds, work + float(output.work)
        # Pre-summed blocks cannot be taken apart, so an output that is partly late is dropped.
        if fresh := self._missing.issuperset(output.positions):
            self._missing.difference_update(output.positions)
            self._outputs.append(output)
            if job.homes:
                self._pool.homes.keepers |= {job.homes[p]: member for p in output.positions}
            if self._number is not None:
                self._held.append(summing.Held(output, member))
        else:
            self._ledger.lost += output.work
        if not fresh or count < len(call.positions) or self._queue:
            self._requeue(call.positions, self._fleet.members)

    def _lose(self, member: Member, cause: str) -> None:
        call = member.call
        assert call is not None
        self._fleet.dismiss(member)
        self._fault(member, cause, call.positions)
        if not call.wanted:
            return
        self._wasted_parts += len(call.positions)
        for position in call.positions:
            self._suspects[position] = self._suspects.get(position, 0) + call.blame
        position, tries = call.positions[0], self._pool.placement.retries + 1
        if position in self._missing and self._suspects[position] >= tries:
            raise self._give_up(position, cause)
        self._requeue(call.positions, self._fleet.members)

    def _fault(self, member: Member, cause: str, positions: list[int]) -> None:
        fault = {"shard": member.name, "cause": cause, "draw": self._job.request.draw}
        self._ledger.faults.append(fault | {"blocks": len(positions)})

    def _give_up(self, position: int, cause: str) -> BlockError:
        job, oracle, request = self._job, self._pool.oracle, self._job.request
        error = BlockError(
            f"block {position} (seed {request.seed}, draw {request.draw}) killed or hung its shard "
            f"{self._suspects[position]:.0f} times ({cause}); raise block_timeout if it is slow, "
            "or debug it in this process: call error.replay(), or run again with shards=0"
        )
        error.block, error.seed, error.draw = position, request.seed, request.draw
        error.replay = lambda: Shard(oracle, "local").run(job, [position])
        return error

    def _done(self) -> tuple[int, Work]:
        return len(self._job.parts) - len(self._missing), sum(out.work for out in self._outputs)

    def _let_go(self) -> None:
        """Stop waiting for the calls that are still out."""
        (parts, work), now = self._done(), time.monotonic()
        for member in self._fleet.members:
            if (call := member.call) and call.wanted:
                call.wanted = False
                if member.warm:  # a first call may still be importing
                    call.deadline = min(call.deadline, now + _PATIENCE + 3 * (now - call.sent))
                self._wasted_parts += len(call.positions)
                if call.duplicated and parts:
                    self._fault(member, "straggler", call.positions)
                    if member.warm:
                        self._timings[member] = now - call.sent, float(work) / parts

    def _finish(self) -> None:
        self._let_go()
        parts, work = self._done()
        if self._wasted_parts and parts:  # an estimate of the work that never came back
            self._ledger.lost += math.ceil(work * self._wasted_parts / parts)
        balancing.learn(self._fleet.members, self._timings)
