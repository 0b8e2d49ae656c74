"""The cost of the Ray pool: overhead, scaling, stragglers, the driver's limit, and leaks."""

import os
import statistics
import tempfile
import time
from functools import partial

import common
import numpy as np
import psutil

import rayopt
from rayopt.sampling.placement import Placement
from rayopt.sampling.ray.session import Session

#: The seconds that each shard sleeps in a round, where the driver is measured.
STEP = 0.2


class Sleeper(rayopt.Oracle):
    """A block sleeps for `seconds`. The first shard to claim `slow` takes five times as long."""

    def __init__(self, dimension=1, seconds=0.0, slow=None):
        self.x0, self.seconds, self.slow = np.ones(dimension), seconds, slow

    def compute(self, request, block, cache):
        factor = 1
        if self.slow:
            try:
                os.symlink(str(os.getpid()), self.slow)
            except FileExistsError:
                factor = 5 if os.readlink(self.slow) == str(os.getpid()) else 1
        if self.seconds:
            time.sleep(factor * self.seconds)
        return rayopt.Piece([query.x for query in request.queries], block.size)


def empty_round():
    import ray

    session, ours, bare = Session(Placement(shards=4)), [], []

    @ray.remote(num_cpus=1, enable_task_events=False)
    class Bare:
        def call(self):
            return None

    actors, oracle = [Bare.remote() for _ in range(2)], Sleeper()
    with rayopt.Sampler(oracle, shards=2) as sampler:
        for _ in range(9):  # in turn, so that both meet the same noise
            bare.append(
                statistics.median(
                    common.timings(lambda: ray.get([a.call.remote() for a in actors]), 300)
                )
            )
            ours.append(
                statistics.median(
                    common.timings(lambda: sampler.gradient(oracle.x0, eta=1, batch_size=2), 300)
                )
            )
    session.close()
    ratios = [a / b for a, b in zip(ours, bare, strict=True)]
    common.record(
        "empty round",
        rayopt_ms=[1e3 * s for s in ours],
        bare_ms=[1e3 * s for s in bare],
        ratio=ratios,
    )


def two_shards():
    """By turns, since a shared machine's speed drifts by more than the figure's last digit."""
    session = Session(Placement(shards=3))
    for name, oracle, eta, batch in [
        ("kernel", rayopt.PolicyGradient("Pendulum-v1", hidden=(10, 10)), 200, 32_768),
        ("LunarLander", rayopt.PolicyGradient("LunarLander-v3"), 100, 128),
    ]:
        with rayopt.Sampler(oracle, shards=1) as one, rayopt.Sampler(oracle, shards=2) as two:
            options = {"eta": eta, "batch_size": batch, "seed": 0}
            calls = [partial(sampler.gradient, oracle.x0, **options) for sampler in (one, two)]
            turns = [[common.timings(call, 1)[0] for call in calls] for _ in range(25)]
        common.record(f"two shards {name}", speed_up=[alone / both for alone, both in turns])
    session.close()


def slow_shard():
    for shards, blocks in [(2, 24), (4, 64)]:
        with tempfile.TemporaryDirectory() as folder:
            oracle = Sleeper(seconds=0.02, slow=f"{folder}/slow")
            seconds, _ = common.gradient_seconds(
                oracle, eta=1, batch_size=blocks, blocks=blocks, shards=shards, repeats=10
            )
        ideal = blocks * 0.02 / (shards - 0.8)
        common.record(f"slow shard among {shards}", time_over_ideal=[s / ideal for s in seconds])


def driver_round(shards, dimension, **options):
    """The driver's CPU seconds for a round, and the round's own seconds."""
    oracle = Sleeper(dimension, STEP / 4)
    with rayopt.Sampler(oracle, shards=shards, blocks=4 * shards, **options) as sampler:

        def gradient():
            sampler.gradient(oracle.x0, eta=1, batch_size=4 * shards)

        while len(sampler.cost.by_shard) < shards:
            gradient()
        common.timings(gradient, 9)  # until the shards' speeds are known
        start, seconds = time.process_time(), common.timings(gradient, 14)
        return (time.process_time() - start) / 15, statistics.median(seconds)


def wide():
    """To run this on an older checkout as well, name that in PYTHONPATH."""
    session = Session(Placement(shards=32))
    for name, aggregate in [("mean", None), ("median", rayopt.MedianOfMeans())]:
        cpu, wall = driver_round(32, 100_000, aggregate=aggregate)
        common.record(
            f"32 shards, 100,000 parameters, {name}", driver_ms=1e3 * cpu, round_ms=1e3 * wall
        )
    session.close()


def driver():
    """Fit the driver's CPU time on up to 16 shards, check it at 32, and project it."""
    session = Session(Placement(shards=32))
    found = {(n, d): driver_round(n, d) for n in (4, 8, 16, 32) for d in (1000, 100_000)}
    session.close()

    def terms(shards, dimension, nodes=1):
        # A large gradient reaches the driver once for each node. A large x is one more argument.
        return [1, shards, nodes * 8 * dimension, shards * (dimension > 1000)]

    small = [key for key in found if key[0] < 32]
    scaled = [np.array(terms(*key)) / found[key][0] for key in small]
    model = np.linalg.lstsq(np.array(scaled), np.ones(len(small)))[0]
    common.record(
        "driver",
        fixed_ms=1e3 * model[0],
        ms_a_shard=1e3 * model[1],
        ns_a_byte=1e9 * model[2],
        more_ms_a_shard_if_large=1e3 * model[3],
    )
    for dimension in (1000, 100_000):
        cpu, wall = found[32, dimension]
        predicted = model @ terms(32, dimension)
        common.record(
            f"driver at 32 shards, d = {dimension}",
            measured_ms=1e3 * cpu,
            predicted_ms=1e3 * predicted,
            efficiency=STEP / wall,
            predicted_efficiency=STEP / (STEP + predicted),
        )
        projected = {
            f"{n} shards, {t} s steps": round(t / (t + model @ terms(n, dimension, n / 16)), 2)
            for n in (100, 1000)
            for t in (1, 10)
        }
        common.record(
            f"projection, d = {dimension}", efficiency={k: float(v) for k, v in projected.items()}
        )


def memory():
    def own(process):  # without the object store's pages, which are counted apart
        return (process.memory_info().rss - process.memory_info().shared) / 1e6

    def look(step):
        if step.index + 1 in (500, 2000, 3500, 5000):
            from ray._private.internal_api import get_memory_info_reply, get_state_from_address

            shards = [
                p
                for p in psutil.Process().children(recursive=True)
                if "RayoptShard" in " ".join(p.cmdline())
            ]
            common.record(
                f"memory at step {step.index + 1}",
                driver_megabytes=own(psutil.Process()),
                shard_megabytes=[own(shard) for shard in shards],
                store_megabytes=get_memory_info_reply(
                    get_state_from_address()
                ).store_stats.object_store_bytes_used
                / 1e6,
            )

    solver = rayopt.BSGD(step_size=1e-4, batch_size=4, eta=1)
    rayopt.minimize(Sleeper(100_000), solver, steps=5000, shards=2, callback=look)
    common.record("after the run", processes_left=len(psutil.Process().children(recursive=True)))


if __name__ == "__main__":
    cases = (empty_round, two_shards, slow_shard, wide, driver, memory)
    common.choose({case.__name__.replace("_", "-"): case for case in cases})
