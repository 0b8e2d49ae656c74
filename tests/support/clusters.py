"""A real Ray cluster of several nodes on this machine, as private as rayopt's own Ray."""

import json
import os
import secrets
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import psutil
import ray
from ray._raylet import AuthenticationTokenLoader
from ray.cluster_utils import Cluster, reset_auth_token_state
from support import eventually

from rayopt.sampling.ray.session import lean_start, private_environment

SMALL = {"object_store_memory": 200 * 2**20}


@contextmanager
def private_home():
    with (
        tempfile.TemporaryDirectory(
            prefix="rayopt", dir="/tmp", ignore_cleanup_errors=True
        ) as home,
        private_environment(Path(home), secrets.token_hex(32)),
        patch.dict(os.environ, RAY_TMPDIR=home),
    ):
        Path(home, "ray").mkdir()  # Ray writes its address there, and does not make it
        yield home
    AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def local_cluster(workers):
    """The head has no CPUs, so every shard runs on a node other than the driver's."""
    with private_home() as home, lean_start():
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


def free_port():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        port = unused.getsockname()[1]
    return free_port() if port == 52365 else port  # Ray keeps that one for its agent


@contextmanager
def autoscaling_cluster():
    """As cluster.yaml has it: a head with no CPUs, and no worker until one is needed."""
    port, client, provider = free_port(), free_port(), "ray.autoscaler._private.fake_multi_node"
    config = {
        "cluster_name": "test",
        "max_workers": 2,
        "idle_timeout_minutes": 0.08,
        "provider": {
            "type": "external",
            "module": f"{provider}.node_provider.FakeMultiNodeProvider",
            "gcs_address": f"127.0.0.1:{port}",
            "use_node_id_as_ip": True,
            "disable_node_updaters": True,
            "disable_launch_config_check": True,
        },
        "head_node_type": "ray.head.default",
        "available_node_types": {
            "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
            "worker": {"resources": {"CPU": 1, **SMALL}, "node_config": {}, "max_workers": 2},
        },
        "auth": {},
        "file_mounts": {},
        "cluster_synced_files": [],
    }
    for stage in (
        "initialization",
        "setup",
        "head_setup",
        "worker_setup",
        "head_start_ray",
        "worker_start_ray",
    ):
        config[f"{stage}_commands"] = []
    with private_home() as home, patch.dict(os.environ, RAY_AUTH_MODE="token"):
        reset_auth_token_state()
        Path(home, "config.json").write_text(json.dumps(config))
        command = [Path(sys.executable).with_name("ray"), "start", "--head", "--block"]
        command += [f"--port={port}", f"--ray-client-server-port={client}", "--num-cpus=0"]
        command += [f"--autoscaling-config={home}/config.json", "--include-dashboard=false"]
        command += [f"--object-store-memory={SMALL['object_store_memory']}"]
        first = "f" * 51 + "00000"  # the id that the simulated provider expects of its head
        simulated = {"RAY_FAKE_CLUSTER": "1", "AUTOSCALER_UPDATE_INTERVAL_S": "1"}
        simulated |= {"RAY_CLOUD_INSTANCE_ID": first, "RAY_OVERRIDE_NODE_ID_FOR_TESTING": first}
        # Ray Client's proxy forks for each client, and gRPC's fork handlers can crash that child.
        env = os.environ | simulated | {"GRPC_ENABLE_FORK_SUPPORT": "0"}
        # Ray's reaper ends the head's whole process group, so it needs its own.
        with subprocess.Popen(command, env=env, start_new_session=True) as head:
            try:
                eventually(Path(home, "ray", "ray_current_cluster").exists, 120)
                yield SimpleNamespace(
                    address=f"127.0.0.1:{port}", client=f"ray://127.0.0.1:{client}"
                )
            finally:
                for process in psutil.Process(head.pid).children(recursive=True):
                    with suppress(psutil.NoSuchProcess):
                        process.kill()
                head.kill()
    reset_auth_token_state()


def add_node(cluster, cpus=1):
    return cluster.add_node(num_cpus=cpus, **SMALL)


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
