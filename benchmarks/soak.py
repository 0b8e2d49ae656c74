"""Fifty seeded faults on a Ray cluster of several nodes. The result must keep its bits."""

import contextlib
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import common
import psutil

import rayopt

from support.clusters import add_node, local_cluster, shard_processes  # isort: skip
from support import assert_same  # isort: skip

FAULTS, RNG = 50, random.Random(0)
ORACLE = rayopt.PolicyGradient("CartPole-v1", engine="gymnasium", hidden=(8,))
# The slack makes every step extend its rollouts, so a fault also loses cached samples.
SOLVER = rayopt.ABSG(
    step_size=1e-3, batch_size=64, eta=[5, 10, 20], bias=lambda eta: 1 / eta, slack=99
)


def harm(cluster, dealt, run):
    while dealt.total() < FAULTS and not run.done():
        time.sleep(RNG.uniform(1.0, 2.5))
        nodes = sorted(cluster.worker_nodes, key=lambda node: node.node_manager_port)
        shards = [
            s
            for node in nodes
            for s in shard_processes(node)
            if s.status() != psutil.STATUS_STOPPED
        ]
        kind = RNG.choice(["kill a shard", "kill a shard", "freeze a shard", "kill a node"])
        with contextlib.suppress(psutil.NoSuchProcess):
            if kind == "kill a node":
                cluster.remove_node(RNG.choice(nodes), allow_graceful=False)
                add_node(cluster)
            elif not shards:
                continue
            else:
                getattr(RNG.choice(shards), "kill" if kind == "kill a shard" else "suspend")()
            dealt[kind] += 1


if __name__ == "__main__":
    dealt, started, over = Counter(), threading.Event(), threading.Event()

    def callback(step):
        started.set()
        time.sleep(0.05)  # fewer steps for the undisturbed run to repeat
        return over.is_set()

    # Ray starts nodes only from the main thread, so the run takes another.
    with local_cluster(workers=3) as cluster, ThreadPoolExecutor() as executor:
        run = executor.submit(
            rayopt.minimize,
            ORACLE,
            SOLVER,
            address=cluster.address,
            callback=callback,
            block_timeout=5,
        )
        try:
            started.wait(120)
            harm(cluster, dealt, run)
        finally:
            over.set()
        result = run.result()
    assert dealt.total() == FAULTS
    assert_same(result, rayopt.minimize(ORACLE, SOLVER, steps=result.steps, shards=0))
    common.record(
        "soak",
        faults=dict(dealt),
        steps=result.steps,
        lost_share=result.cost.lost / result.cost.work,
        same_bits=True,
    )
