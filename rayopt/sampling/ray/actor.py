"""The Ray actor around a `Shard`, and the replies that it sends."""

import pickle
import traceback
from functools import cache
from typing import Any

import ray
from ray import cloudpickle

from rayopt.core import Array, OracleError, loading_on_shard
from rayopt.sampling.ray import wire
from rayopt.sampling.ray.summing import Kept
from rayopt.sampling.shard import Output, Shard


class RemoteTraceback(Exception):
    """Shows, as the cause of an exception, where a shard raised it."""


def load(name: str, pickled: bytes, buffers: list[Array]) -> Shard:
    token = loading_on_shard.set(True)
    try:
        return Shard(pickle.loads(pickled, buffers=buffers), name)
    finally:
        loading_on_shard.reset(token)


def serve(shard: Shard, kept: Kept, call: bytes, stored_job: bytes = b"") -> bytes:
    """On a shard: answer a call. If it names its round, the items stay behind in `kept`."""
    try:
        job, positions, budget, number = wire.unpack_call(call, stored_job)
        output = shard.run(job, positions, budget)
        for key in [key for key in kept if key[0] != number]:
            del kept[key]
        if number is not None:
            kept[number, positions[0]], output.items = output.items, []
        return wire.pack_output(output, job)
    except Exception as error:
        text = f"on {shard.name}\n{traceback.format_exc()}"
        try:
            pickle.loads(reply := cloudpickle.dumps((error, text)))
        except Exception:
            reply = pickle.dumps((OracleError(f"the oracle raised {error!r}"), text))
        return bytes(reply)


def read(reply: bytes) -> Output:
    """On the driver: the output, or the oracle's own exception."""
    output = wire.unpack_output(reply)
    if isinstance(output, Output):
        return output
    error, text = output
    raise error from RemoteTraceback(text)


@cache
def actor_class() -> Any:
    # Defined in a function and free of this module's names, it is pickled by value. So it can
    # start on a node that does not have rayopt yet.
    class RayoptShard:
        def enter(self, setup: dict[str, Any]) -> str:
            """Take on the driver's surroundings and its code. Return the node."""
            import contextlib
            import os
            import sys

            for key, value in setup["environment"].items():
                os.environ.pop(key, None)
                if value is not None:
                    os.environ[key] = value
            with contextlib.suppress(OSError):  # relative paths then mean the same
                os.chdir(setup["directory"])
            if (place := ray.get_runtime_context().get_node_id()) == setup["node"]:
                sys.path[:0] = setup["path"]
            else:
                sys.path.insert(0, self.unpack(ray.get(setup["code"])))
            return str(place)

        def preload(self, setup: dict[str, Any], module: str) -> None:
            import contextlib
            import importlib

            with contextlib.suppress(Exception):  # `start` will meet it again, and say so
                self.enter(setup)
                importlib.import_module("rayopt.sampling.ray.actor")
                importlib.import_module(module)

        def start(self, name: str, setup: dict[str, Any]) -> str | tuple[str, str]:
            """Load the code and the oracle. Return the node and its CPU, or what went wrong."""
            import socket

            node = f"{socket.gethostname()} ({ray.util.get_node_ip_address()})"
            try:
                place = self.enter(setup)
                from rayopt.sampling.machine import cpu_kind
                from rayopt.sampling.ray.actor import load, serve
                from rayopt.sampling.ray.claims import RayClaims

                self.shard, self.serve = load(name, *ray.get(setup["oracle"])), serve
                self.kept: Kept = {}
                self.shard.oracle._share_indices(RayClaims(setup["run"], name))
                self.shard.oracle.prepare()
            except ImportError as error:
                return f"node {node} cannot import {error.name!r}; install it there ({error})"
            except ray.exceptions.RayError:
                raise
            except Exception as error:
                cause = error if type(error).__module__ == "rayopt.core.errors" else repr(error)
                return f"the oracle cannot be loaded on node {node}: {cause}"
            return place, cpu_kind()

        def unpack(self, code: bytes) -> str:
            import contextlib
            import hashlib
            import io
            import os
            import tempfile
            import zipfile

            cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
            with contextlib.suppress(OSError):
                os.makedirs(cache, exist_ok=True)
            if not os.access(cache, os.W_OK):
                cache = tempfile.mkdtemp(prefix="rayopt")
            folder = os.path.join(cache, "rayopt", "code", hashlib.sha256(code).hexdigest()[:20])
            if not os.path.isdir(folder):
                os.makedirs(os.path.dirname(folder), exist_ok=True)
                with tempfile.TemporaryDirectory(dir=os.path.dirname(folder)) as scratch:
                    zipfile.ZipFile(io.BytesIO(code)).extractall(os.path.join(scratch, "code"))
                    with contextlib.suppress(OSError):  # another shard of this node was first
                        os.rename(os.path.join(scratch, "code"), folder)
            return folder

        def run(self, *call: bytes) -> bytes:
            return self.serve(self.shard, self.kept, *call)

        def take(self, key: tuple[int, int]) -> list[Any]:
            return self.kept[key]

        def collect(self, *arguments: Any) -> Any:
            from rayopt.sampling.ray import summing

            return summing.collect(self.kept, *arguments)

        def release(self) -> None:
            if hasattr(self, "shard"):
                self.shard.oracle.release()

    return ray.remote(enable_task_events=False, max_restarts=0)(RayoptShard)
