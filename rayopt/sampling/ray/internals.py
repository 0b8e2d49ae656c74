"""The private names of Ray that a private Ray rests on. One that is gone is an error."""

import pkgutil
from contextlib import AbstractContextManager, suppress
from typing import Any
from unittest.mock import patch

import ray

from rayopt.core import ShardError

#: The release of Ray whose start-up these names were read from.
_CHECKED = "2.61"


def require_checked_release() -> None:
    if not ray.__version__.startswith(f"{_CHECKED}."):
        raise ShardError(
            f"rayopt can keep a Ray of its own on this machine only with Ray {_CHECKED}, and this "
            f"is {ray.__version__}; install 'ray=={_CHECKED}.*', call ray.init() yourself, give "
            "the address of a cluster, or use shards=0"
        )


def find(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        # Going on without a patch could open Ray's ports to the network.
        raise ShardError(
            f"Ray {ray.__version__} has no {name}, which rayopt needs to start a Ray that stays on "
            "this machine; install its release as published, or call ray.init() yourself"
        ) from None


def replaced(name: str, value: Any) -> AbstractContextManager[Any]:
    find(name)
    owner, _, attribute = name.rpartition(".")
    return patch.object(find(owner), attribute, value)


def started_here() -> bool:
    """Whether `ray.init` in this process started the Ray in use, which then has no autoscaler."""
    with suppress(ShardError):  # where Ray does not say, any Ray may grow
        return bool(getattr(find("ray._private.worker._global_node"), "head", False))
    return False
