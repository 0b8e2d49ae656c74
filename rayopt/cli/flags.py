"""Groups of flags that several commands share."""

from dataclasses import dataclass
from typing import Annotated, Any

from cyclopts import Group, Parameter

from rayopt.config.notation import assignments
from rayopt.config.options import Arguments, LogOptions, PolicyOptions, RunOptions, SolverOptions


def group(title: str, order: int, **settings: Any) -> Parameter:
    return Parameter(name="*", group=Group(title, sort_key=order), **settings)


PolicyFlags = Annotated[PolicyOptions, group("Policy", 1)]
LogFlags = Annotated[LogOptions, group("Log", 5)]
SolverFlags = Annotated[SolverOptions, group("Solver", 2)]
RunFlags = Annotated[RunOptions, group("Run", 3, negative_bool=())]


@group("Shards", 4)
@dataclass(frozen=True, kw_only=True)
class ShardFlags:
    shards: str = "auto"
    "A number of Ray actors, 0 for this process, or auto."
    address: str | None = None
    "HOST:PORT of a Ray cluster, or auto."
    resource: tuple[str, ...] = ()
    "NAME=AMOUNT that each shard needs, like CPU=2. May be repeated."
    min_shards: int | None = None
    "Start although a Ray that cannot grow has room for only so many shards."
    block_timeout: float | None = None
    "Seconds after which a block counts as hung."
    start_timeout: float | None = None
    "Seconds to wait while no shard is ready, as when an autoscaler brings nodes."

    def arguments(self) -> Arguments:
        found: Arguments = {name: v for name, v in vars(self).items() if name != "resource"}
        found["shards"] = int(self.shards) if self.shards.isdecimal() else self.shards
        found["resources_per_shard"] = assignments("--resource", self.resource) or None
        return {name: value for name, value in found.items() if value is not None}
