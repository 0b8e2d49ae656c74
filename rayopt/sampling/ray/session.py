"""Finding a Ray to use: the caller's, a cluster's, or a private one that stays on this machine."""

import logging
import os
import re
import secrets
import shutil
import signal
import site
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, ClassVar
from urllib.parse import urlsplit

import ray

from rayopt.core import SettingsError, ShardError
from rayopt.sampling.machine import cpu_count
from rayopt.sampling.placement import Placement
from rayopt.sampling.ray.internals import find, replaced, require_checked_release

Environment = Mapping[str, str | None]
_SUBMIT = "send the program to the cluster with `ray job submit`"
#: Up to this size, calls and replies bypass the object store, which saves 3 ms a round.
_DIRECT_BYTES = 768 * 1024
#: A raylet must have a process for this agent, and waits for any port that is not given.
#: The stand-in ends with the raylet, whose pipe it reads.
_NO_METRICS = [
    '--dashboard_agent_command=sh -c "exec cat"',
    "--metrics-agent-port=-1",
    "--metrics_export_port=-1",
    "--dashboard_agent_listen_port=-1",
]


def _set_environment(values: Environment) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


@contextmanager
def private_environment(home: Path, token: str) -> Iterator[Environment]:
    """While it is open, Ray processes start on loopback and make no outside request.

    It yields the user's own values of the variables that it replaces.
    """
    # Without this file in HOME, Ray's head asks the metadata addresses which cloud it is on.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    values = {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),  # or workers would lose `pip install --user`
        "RAY_AUTH_TOKEN": token,
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ADDRESS": None,
    }
    before = {name: os.environ.get(name) for name in values}
    _set_environment(values)
    try:
        # Ray read its variable at import, which may have been long ago.
        with replaced("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False):
            _forget_token()
            yield before
    finally:
        _set_environment(before)


@contextmanager
def lean_start(agent_port: int = 0) -> Iterator[None]:
    """While it is open, Ray starts only what actors need.

    Given a port for the agent of runtime environments, it does not wait for that to start.
    """
    start = find("ray._private.services.start_ray_process")
    start_node = find("ray._private.node.Node.start_ray_processes")

    def without_metrics(command: list[str], *arguments: Any, **options: Any) -> Any:
        if any(word.startswith("--raylet_socket_name=") for word in command):
            command = [*command, *_NO_METRICS]  # the last of each flag counts
        return start(command, *arguments, **options)

    def until_registered(node: Any) -> None:
        node._ray_params.runtime_env_agent_port = agent_port
        start_node(node)
        # Ray itself looks for the node only once a second.
        deadline = time.monotonic() + 1
        while time.monotonic() < deadline and not node.get_gcs_client().get_all_node_info():
            time.sleep(0.01)

    with (
        replaced("ray._private.utils.set_sigterm_handler", _nothing),
        replaced("ray._private.ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV", False),
        # Even without a dashboard, Ray starts its server, an autoscaler and a metrics agent.
        # They take most of the start-up time, and a private Ray has no use for them.
        replaced("ray._private.node.Node.start_api_server", _nothing),
        replaced("ray._private.node.Node.start_monitor", _nothing),
        replaced("ray._private.utils.get_dashboard_dependency_error", ImportError),
        replaced("ray._private.services.start_ray_process", without_metrics),
        replaced("ray._private.node.Node.start_ray_processes", until_registered),
    ):
        yield


@contextmanager
def _reserved_port() -> Iterator[int]:
    """A port on loopback that a server may take, and that the system gives to nobody else."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


def _forget_token() -> None:
    find("ray._raylet.AuthenticationTokenLoader").instance().reset_cache()


def _nothing(*_: Any, **__: Any) -> None:
    return


@contextmanager
def _undisturbed() -> Iterator[None]:
    """Undo what `ray.init` does to the process, and keep signals from cutting it in half."""
    caught: list[int] = []
    handlers, breakpoint_hook = {}, os.environ.get("PYTHONBREAKPOINT")
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            handlers[number] = signal.signal(number, lambda n, _: caught.append(n))
    try:
        yield
    finally:
        _set_environment({"PYTHONBREAKPOINT": breakpoint_hook})
        for number, handler in handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)
        for pending in caught:
            signal.raise_signal(pending)


@contextmanager
def _janitor(home: Path) -> Iterator[None]:
    """Cleans up if this process is killed. Ray's agent would otherwise linger for minutes."""
    import psutil  # Ray brings its own

    raylet = psutil.Process(
        find("ray._private.worker._global_node.all_processes")["raylet"][0].process.pid
    )
    agents = []
    for child in raylet.children():
        with suppress(psutil.Error):
            title = " ".join(child.cmdline())
            if re.search(r"ray::\w+Agent|agent(/main)?\.py", title):
                agents.append(str(child.pid))
    # `read` returns when our end of the pipe closes.
    script = 'read _; folder=$1; shift; kill -9 "$@"; sleep 1; rm -rf "$folder"'
    quiet: Any = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    command = ["sh", "-c", script, "rayopt-janitor", str(home), *agents]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, start_new_session=True, **quiet
    ) as janitor:
        try:
            yield
        finally:
            janitor.kill()
            janitor.wait()


class Session:
    """A share in this process's Ray. The last share to close stops a Ray that rayopt started."""

    _lock = threading.RLock()
    _shares = 0
    _cleanup = ExitStack()
    #: What shards must put back, so that users' code sees their own environment.
    environment: ClassVar[Environment] = {}

    def __init__(self, placement: Placement) -> None:
        with self._lock:
            Session._shares += 1
            self._open = True
            try:
                if ray.util.client.ray.is_connected():
                    raise SettingsError(
                        "this process is connected by Ray Client (ray://), which cannot carry a "
                        f"run's rounds; use shards=0, or {_SUBMIT}"
                    )
                if not ray.is_initialized():
                    with _undisturbed():
                        self._start(placement)
            except BaseException:
                self.close()
                raise

    def _start(self, placement: Placement) -> None:
        if placement.cluster:
            self._cleanup.callback(ray.shutdown)
            _attach(placement.cluster)
            return
        try:
            self._start_private(placement)
        except ShardError:
            raise
        except Exception as error:
            raise ShardError(f"a private Ray could not start ({error!r}); use shards=0") from error

    def _start_private(self, placement: Placement) -> None:
        require_checked_release()
        if sys.platform == "win32" or not shutil.which("sh"):
            raise ShardError(
                "a private Ray needs a POSIX system with sh; use shards=0, or call ray.init() first"
            )
        cpus, shards = cpu_count(), placement.count or 0
        if shards > max(32, 2 * cpus):
            raise ShardError(
                f"{shards} shards are too many for this machine's {cpus} CPUs; "
                "lower shards or give the address of a cluster"
            )
        # Socket paths end at 107 bytes, so a long TMPDIR will not do.
        folder = "/tmp" if len(tempfile.gettempdir()) > 20 else None
        home = Path(tempfile.mkdtemp(prefix="rayopt", dir=folder))
        self._cleanup.callback(shutil.rmtree, home, ignore_errors=True)
        self._cleanup.callback(setattr, Session, "environment", {})
        self._cleanup.callback(_forget_token)
        self._cleanup.callback(ray.shutdown, wait_for_processes=True)
        port, token = self._cleanup.enter_context(_reserved_port()), secrets.token_hex(32)
        with private_environment(home, token) as Session.environment, lean_start(port):
            ray.init(
                address="local",
                num_cpus=cpus if placement.resources_per_shard else max(cpus, shards),
                resources={"TPU": 0},  # Ray would ask Google's metadata server about any it found
                include_dashboard=False,
                logging_level=logging.ERROR,
                _temp_dir=str(home),
                _system_config={
                    "max_direct_call_object_size": _DIRECT_BYTES,
                    "enable_pipe_based_agent_to_parent_health_check": True,
                    # A raylet that is ready before its own object store would sleep for a second.
                    "raylet_client_connect_timeout_milliseconds": 10,
                    "raylet_client_num_connect_attempts": 1000,
                },
            )
        self._cleanup.enter_context(_janitor(home))

    def close(self) -> None:
        with self._lock:
            if self._open:
                self._open = False
                Session._shares -= 1
                if not Session._shares:
                    with _undisturbed():
                        self._cleanup.close()


def _attach(address: str) -> None:
    if "://" in address:
        raise SettingsError(
            f"address {address!r} is not the HOST:PORT of a Ray head; from outside, {_SUBMIT}"
        )
    try:
        if address != "auto":  # Ray itself would go on trying for many minutes
            parts = urlsplit(f"//{address}")
            if not parts.port:
                raise ValueError("it must be HOST:PORT or auto")
            socket.create_connection((parts.hostname, parts.port), timeout=10).close()
        ray.init(address=address, logging_level=logging.ERROR)
    except (OSError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
        raise ShardError(f"cannot use the Ray cluster at {address}: {error}") from error
