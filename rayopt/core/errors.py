"""The errors rayopt raises. Each message names the cause and, where there is one, the remedy."""

from collections.abc import Callable
from typing import Any


class RayoptError(Exception):
    """Base of every error that rayopt raises itself."""

    #: The run up to its last good iterate, when the error ended one.
    result: Any = None


class SettingsError(RayoptError, ValueError):
    """An argument, flag or input that cannot work."""


class CallError(SettingsError, TypeError):
    """A call that Python itself would refuse."""


class OracleError(RayoptError, RuntimeError):
    """The oracle returned something that is not a gradient."""


class NonFiniteError(OracleError):
    """A gradient or an iterate holds NaN or infinity."""


class ShardError(RayoptError, RuntimeError):
    """Shards could not be started, or could not finish a block."""


class BlockError(ShardError):
    """One block killed or hung every shard that it met."""

    block: int
    seed: int
    draw: int
    #: Computes the block in this process, for a debugger: `pdb.runcall(error.replay)`.
    replay: Callable[[], Any]


class FolderError(RayoptError):
    """A run folder cannot be read or written."""


class CacheMiss(RayoptError):
    """A shard lacks what it was to keep, and needs `Request.backups`. No user sees it."""


class OutOfWork(Exception):
    """The next step does not fit into a hard cap, so the run ends before it. No user sees it."""
