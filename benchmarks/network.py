"""A head and two workers in network namespaces of their own, with one worker cut off in mid-run.

It submits examples/cluster_job.py under token authentication, and compares its digest with that of
an undisturbed run. It needs root, iproute2 and ray[default]. The namespaces reach only each other.
"""

import os
import secrets
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import common

HOSTS = {f"rayopt{os.getpid()}-{number}": f"10.201.0.{number + 1}" for number in range(3)}
HEAD, *WORKERS = HOSTS
RAY = str(Path(sys.executable).with_name("ray"))
JOB = [sys.executable, "cluster_job.py", "--steps", "200", "--batch-size", "32768"]
EXAMPLES = common.HERE.parent / "examples"


def ip(*arguments):
    return subprocess.run(["ip", *arguments], check=True, capture_output=True, text=True).stdout


def remove(host):
    for pid in ip("netns", "pids", host).split():  # only what this script started lives there
        with suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)
    ip("netns", "delete", host)


def wire(stack):
    for host in HOSTS:
        ip("netns", "add", host)
        stack.callback(remove, host)
        ip("-n", host, "link", "set", "lo", "up")
    ip("-n", HEAD, "link", "add", "lan", "type", "bridge")
    for number, worker in enumerate(WORKERS):
        ip(
            "-n",
            HEAD,
            "link",
            "add",
            f"port{number}",
            "type",
            "veth",
            "peer",
            "lan",
            "netns",
            worker,
        )
        ip("-n", HEAD, "link", "set", f"port{number}", "master", "lan", "up")
    for host, address in HOSTS.items():
        ip("-n", host, "address", "add", f"{address}/24", "dev", "lan")
        ip("-n", host, "link", "set", "lan", "up")


def main(stack):
    home = stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True))
    Path(home, "ray_bootstrap_config.yaml").write_text(
        "{}\n"
    )  # so that Ray asks no metadata server
    env = os.environ | {
        "HOME": home,
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    }
    wire(stack)
    for host, address in HOSTS.items():
        role = (
            ["--head", "--num-cpus=0", f"--temp-dir={home}/ray"]
            if host == HEAD
            else [f"--address={HOSTS[HEAD]}:6379", "--num-cpus=1"]
        )
        start = [
            RAY,
            "start",
            f"--node-ip-address={address}",
            "--object-store-memory=200000000",
            *role,
        ]
        # Real hosts do not share Ray's folder, and they delete files in it. `ip netns exec` keeps
        # this mount to the host's own processes.
        own = ["sh", "-c", 'mkdir -p "$0" && mount -t tmpfs tmpfs "$0" && exec "$@"', f"{home}/ray"]
        subprocess.run(
            ["ip", "netns", "exec", host, *own, *start],
            env=env,
            check=True,
            stdout=subprocess.DEVNULL,
        )
    submit = [
        "ip",
        "netns",
        "exec",
        HEAD,
        RAY,
        "job",
        "submit",
        "--address=http://127.0.0.1:8265",
        f"--working-dir={EXAMPLES}",
        "--",
        *JOB,
    ]
    refused = subprocess.run(
        submit, env=env | {"RAY_AUTH_TOKEN": "wrong"}, capture_output=True, timeout=120
    )
    assert refused.returncode != 0, "a wrong token was accepted"
    lines, cut = [], False
    with subprocess.Popen(
        ["timeout", "600", *submit], env=env, stdout=subprocess.PIPE, text=True
    ) as job:
        for line in job.stdout:
            lines.append(line.strip())
            if not cut and line.strip().endswith("2 shards"):
                ip("-n", HEAD, "link", "set", "port1", "down")
                cut = True
    assert job.returncode == 0, "\n".join(lines)
    assert cut, "the second worker never joined"
    assert "faults: 0" not in lines, "the cut went unnoticed"
    return next(line for line in lines if line.startswith("digest"))


if __name__ == "__main__":
    with ExitStack() as cleanup:
        digest = main(cleanup)
    assert digest in common.process(JOB, cwd=EXAMPLES).output
    common.record("network", same_bits=True, result=digest)
