"""The private names of Ray that a private Ray rests on. One that is gone is an error."""

import pkgutil
from contextlib import AbstractContextManager
from typing import Any
from unittest.mock import patch

import ray

from rayopt.core.errors import ShardError


def find(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        # Going on without a patch could open Ray's ports to the network.
        raise ShardError(
            f"Ray {ray.__version__} has no {name}, which rayopt needs to start a Ray that stays on "
            "this machine; install the Ray that rayopt requires, or call ray.init() yourself"
        ) from None


def replaced(name: str, value: Any) -> AbstractContextManager[Any]:
    find(name)
    owner, _, attribute = name.rpartition(".")
    return patch.object(find(owner), attribute, value)


def started_here() -> bool:
    """Whether `ray.init` in this process started the Ray in use, which then has no autoscaler."""
    return bool(getattr(find("ray._private.worker._global_node"), "head", False))
