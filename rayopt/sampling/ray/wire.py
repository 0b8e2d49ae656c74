"""Jobs and outputs as bytes.

Pickle looks up every class by name and rebuilds every array in Python, which is a large part of a
short round. So the usual job, and its output, travel as tuples of numbers and bytes.
"""

import pickle
from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np
from ray import cloudpickle

from rayopt.core import Query, Request
from rayopt.sampling.blocks import Cut
from rayopt.sampling.shard import Job, Output
from rayopt.sampling.tree import Node


def _usual(job: Job) -> bool:
    return job.returns == "sum" and job.request.shared is None and not (job.conditions or job.homes)


def pack_job(job: Job) -> bytes:
    request, parts, points = job.request, job.parts, job.request.points()
    flat = all(x.ndim == 1 and x.dtype.char == "d" for x, _ in points)
    if type(parts) is not Cut:  # they may be large, so each travels only with its own call
        job = replace(job, parts=[None] * len(parts))
    if request.backups or job.meanwhile:
        job = replace(job, request=replace(request, backups={}), meanwhile=None)
    if not (_usual(job) and flat and type(parts) is Cut and type(request) is Request):
        return bytes(cloudpickle.dumps(job, protocol=5))  # only this can take users' own objects
    xs = [(x.tobytes(), positions) for x, positions in points]
    batch = request.batch_size, request.seed, request.draw, request.context
    search = request.extendable, request.reached, None, request.antithetic
    cut = job.method, parts.batch_size, len(parts), job.groups
    return pickle.dumps((xs, [query.eta for query in request.queries], batch, search, cut), 5)


def unpack_job(data: bytes) -> Job:
    fields = pickle.loads(data)
    if isinstance(fields, Job):
        return fields
    points, queries, batch, search, (method, size, count, groups) = fields
    for buffer, positions in points:
        x = np.frombuffer(buffer)
        for position in positions:
            queries[position] = Query(x, queries[position])
    return Job(
        method, Request(tuple(queries), *batch, *search), Cut(size, count), "sum", groups=groups
    )


def pack_call(
    packed: bytes, job: Job, positions: Sequence[int], budget: float, number: int | None, full: bool
) -> bytes:
    """A call as one argument of bytes, which Ray handles fastest. A `full` one has its backups."""
    if type(job.parts) is Cut and not full:
        return pickle.dumps((packed, positions, budget, number, {}, {}))
    parts = {} if type(job.parts) is Cut else {p: job.parts[p] for p in positions}
    homes = {job.homes[position] for position in positions} if full else ()
    backups = {home: job.request.backups[home] for home in homes}
    return bytes(cloudpickle.dumps((packed, positions, budget, number, parts, backups), protocol=5))


def unpack_call(call: bytes, stored_job: bytes) -> tuple[Job, Sequence[int], float, int | None]:
    """A large job comes apart from its call, through the object store."""
    packed, positions, budget, number, parts, backups = pickle.loads(call)
    job = unpack_job(packed or stored_job)
    if parts:
        job = replace(job, parts=[parts.get(position) for position in range(len(job.parts))])
    if backups:
        job = replace(job, request=replace(job.request, backups=backups))
    return job, positions, budget, number


def pack_output(output: Output, job: Job) -> bytes:
    if not _usual(job):
        return bytes(cloudpickle.dumps(output, protocol=5))
    rest = attrgetter("sums", "rows", "size", "outvoted")
    nodes = [
        (n.start, n.stop, len(n.total), n.total.tobytes(), n.products.tobytes(), *rest(n))
        for n in output.items
    ]
    counts = output.work, output.replayed, output.seconds
    return pickle.dumps([output.shard, output.positions, nodes, *counts], protocol=5)


def unpack_output(data: bytes) -> Output | tuple[Exception, str]:
    """An `Output`, or else the oracle's exception and its traceback."""
    fields = pickle.loads(data)
    if not isinstance(fields, list):
        return fields
    shard, positions, packed, *counts = fields
    nodes = []
    for start, stop, queries, total, products, *rest in packed:
        sums = np.ndarray((queries, len(total) // (8 * queries)), float, total)
        nodes.append(Node(start, stop, sums, np.ndarray((queries,) * 2, float, products), *rest))
    return Output(shard, positions, nodes, *counts)
