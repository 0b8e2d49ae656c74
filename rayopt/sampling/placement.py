"""Where and how shards run. None of it changes a run's bits."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypedDict

from rayopt.core import SettingsError, checks, sizes


class PlacementArguments(TypedDict, total=False):
    """The fields of `Placement` after `shards`, as keyword arguments."""

    address: str | None
    resources_per_shard: Mapping[str, float] | None
    spread: bool
    min_shards: int | None
    block_timeout: float
    retries: int
    start_timeout: float


@dataclass(frozen=True)
class Placement:
    """The arguments that `minimize`, `Sampler`, `calibrate` and `compare` pass on to the pool.

    Args:
        shards: A number of Ray actors, 0 for this process, or "auto".
        address: A Ray cluster. By default the caller's Ray, RAY_ADDRESS, or a private one.
        resources_per_shard: Ray resources of one shard. The default is one CPU.
        spread: Spread shards over nodes, so that losing a node loses few of them.
        min_shards: Accept a Ray that cannot grow and has room for only so many of `shards`.
        block_timeout: Seconds after which a block counts as hung. Each retry doubles it.
        retries: How often a block that kills or hangs its shard is tried again.
        start_timeout: Seconds to wait while no shard at all is ready.
    """

    shards: int | str = "auto"
    address: str | None = None
    resources_per_shard: Mapping[str, float] | None = None
    spread: bool = True
    min_shards: int | None = None
    block_timeout: float = 600.0
    retries: int = 2
    start_timeout: float = 600.0

    def __post_init__(self) -> None:
        if isinstance(self.shards, str):
            if self.shards != "auto":
                raise SettingsError(f"shards must be a whole number or 'auto', got {self.shards!r}")
        elif checks.whole("shards", self.shards, least=0) == 0 and self.address:
            raise SettingsError("shards=0 stays in this process, so it takes no address")
        sizes.within("shards", self.count or 0, sizes.SHARDS)
        for name, amount in (self.resources_per_shard or {}).items():
            checks.positive(f"resources_per_shard[{name!r}]", amount)
        least = 1 if self.min_shards is None else checks.whole("min_shards", self.min_shards)
        if self.count and least > self.count:
            raise SettingsError(f"min_shards={self.min_shards} is above shards={self.shards}")
        checks.positive("block_timeout", self.block_timeout)
        checks.positive("start_timeout", self.start_timeout)
        checks.whole("retries", self.retries, least=0)

    @property
    def count(self) -> int | None:
        """The number of shards, or None for as many as fit."""
        return None if isinstance(self.shards, str) else int(self.shards)

    @property
    def resources(self) -> dict[str, float]:
        return {"CPU": 1, **(self.resources_per_shard or {})}

    @property
    def cluster(self) -> str | None:
        address = self.address or (None if self.dashboard else os.environ.get("RAY_ADDRESS"))
        return None if address == "local" else address or None

    @property
    def dashboard(self) -> str | None:
        """RAY_ADDRESS where it is meant for `ray job submit`, and names nothing to attach to."""
        address = os.environ.get("RAY_ADDRESS", "")
        return address if address.startswith(("http://", "https://")) and not self.address else None
