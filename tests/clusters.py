"""A real Ray cluster of several nodes on this machine, as private as rayopt's own Ray."""

import os
import secrets
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import psutil
import ray
from ray._raylet import AuthenticationTokenLoader
from ray.cluster_utils import Cluster

from rayopt.sampling.raypool.session import lean_start, private_environment

SMALL = {"object_store_memory": 200 * 2**20}


@contextmanager
def local_cluster(workers):
    """The head has no CPUs, so every shard runs on a node other than the driver's."""
    with (
        tempfile.TemporaryDirectory(
            prefix="rayopt", dir="/tmp", ignore_cleanup_errors=True
        ) as home,
        private_environment(Path(home), secrets.token_hex(32)),
        lean_start(),
        patch.dict(os.environ, RAY_TMPDIR=home),
    ):
        Path(home, "ray").mkdir()  # `Cluster` writes its address there, and does not make it
        quick = {
            "health_check_initial_delay_ms": 0,
            "health_check_period_ms": 500,
            "health_check_failure_threshold": 4,
        }
        head = {"num_cpus": 0, "temp_dir": home, "_system_config": quick, **SMALL}
        cluster = Cluster(initialize_head=True, head_node_args=head)
        try:
            for _ in range(workers):
                add_node(cluster)
            yield cluster
        finally:
            ray.shutdown()
            cluster.shutdown()
    AuthenticationTokenLoader.instance().reset_cache()


def add_node(cluster):
    return cluster.add_node(num_cpus=1, **SMALL)


def shard_processes(node):
    """The actors of one of our own nodes."""
    raylet = psutil.Process(node.all_processes["raylet"][0].process.pid)
    found = []
    for child in raylet.children():
        try:
            found += [child] if "RayoptShard" in " ".join(child.cmdline()) else []
        except psutil.NoSuchProcess:
            continue
    return found
