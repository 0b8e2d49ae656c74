"""Groups of flags that several commands share. None means that the command chooses."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from cyclopts import Group, Parameter

T = TypeVar("T")
Many = Parameter(consume_multiple=False)


def _group(title: str, order: int) -> Any:
    return Parameter(name="*", group=Group(title, sort_key=order))


def with_defaults(flags: T, defaults: Mapping[str, Any]) -> T:
    """Fill in the flags that the user left out."""
    missing = {k: v for k, v in defaults.items() if getattr(flags, k, "absent") is None}
    return dataclasses.replace(flags, **missing)  # type: ignore[type-var]


@_group("Policy", 1)
@dataclass(frozen=True, kw_only=True)
class PolicyFlags:
    discount: float | None = None
    "The discount factor."
    discount_weight: bool | None = None
    "Weigh step t by discount^t, as the paper does."
    gae: float | None = None
    "Below 1, generalised advantage estimation: less noise, and some bias."
    hidden: str | None = None
    "The widths of the hidden layers, like 32,32."
    deviation: float | None = None
    "The first deviation of Box actions, in half-widths of the Box."
    learn_deviation: bool | None = None
    "Train that deviation."
    normalize: bool | None = None
    "Scale observations."
    baseline: Literal["state", "network", "time", "none"] | None = None
    "The baseline: a quadratic in the state, a small network, or a mean by time."
    engine: Literal["auto", "compiled", "gymnasium"] = "auto"
    "What runs the rollouts."
    env_arg: Annotated[tuple[str, ...], Many] = ()
    "NAME=VALUE for the env. May be repeated."
    wrapper: Annotated[tuple[str, ...], Many] = ()
    "MODULE:NAME of an env wrapper. May be repeated."


@_group("Solver", 2)
@dataclass(frozen=True, kw_only=True)
class SolverFlags:
    solver: str | None = None
    "bsgd, absg, abvsg, prox-absg, prox-abvsg, mprox-bvsg, mlmc, dual, primal-dual or lbfgs."
    step_size: str | None = None
    "A number, or auto:START. With the natural update, the KL divergence of a step."
    batch_size: str | None = None
    "A number, or START:LIMIT for a batch that grows."
    eta: str | None = None
    "One level, a list like 10,20,40, or a grid LOW:HIGH or LOW:HIGH:GROWTH."
    update: Literal["sgd", "adam", "natural"] | None = None
    "How a gradient moves x, in the solvers without a prox."
    damping: float | None = None
    "What the natural update adds to the Fisher matrix."
    bias: str | None = None
    "A known bias, power:SCALE:RATE or exp:SCALE:RATE. Without it the bias is measured."
    slack: float = 0.0
    "The slack of the search for eta."
    beta: float = 0.5
    "The momentum solvers' weight on the new batch."
    tau: float | None = None
    "Use Option II of AB-VSG, with this tau."
    stage_steps: int = 100
    "Steps in each stage of mprox-bvsg."
    dual_step_size: float = 1e-3
    "The dual step of dual and primal-dual."
    l1: float | None = None
    "The weight of an l1 penalty."


@_group("Shards", 4)
@dataclass(frozen=True, kw_only=True)
class ShardFlags:
    shards: str = "auto"
    "A number of Ray actors, 0 for this process, or auto."
    address: str | None = None
    "HOST:PORT of a Ray cluster, or auto."
    resource: Annotated[tuple[str, ...], Many] = ()
    "NAME=AMOUNT that each shard needs, like CPU=2. May be repeated."
    min_shards: int | None = None
    "Start although the cluster has room for only so many shards."
    block_timeout: float | None = None
    "Seconds after which a block counts as hung."

    def arguments(self) -> dict[str, Any]:
        from rayopt.cli.parsing import assignments

        found = {
            "shards": int(self.shards) if self.shards.isdecimal() else self.shards,
            "address": self.address,
            "resources_per_shard": assignments("--resource", self.resource) or None,
            "min_shards": self.min_shards,
            "block_timeout": self.block_timeout,
        }
        return {name: value for name, value in found.items() if value is not None}


@_group("Run", 3)
@dataclass(frozen=True, kw_only=True)
class RunFlags:
    steps: int | None = None
    "Stop after so many updates."
    max_work: float | None = None
    "Stop after so much work."
    max_seconds: float | None = None
    "Stop after so much time."
    tolerance: float | None = None
    "Stop at this stationarity."
    seed: int = 0
    "The same seed gives the same bits."
    blocks: int | None = None
    "How many blocks a batch is cut into."
    median: Annotated[bool, Parameter(negative="")] = False
    "Aggregate by the geometric median-of-means."
    out: Path | None = None
    "The run folder. The default is a new one under runs/."
    resume: Annotated[bool, Parameter(negative="")] = False
    "Go on with the run in --out, if there is one."
    checkpoint_seconds: float = 30.0
    "Seconds between checkpoints."
    tensorboard: Annotated[bool, Parameter(negative="")] = False
    "Write live metrics into the run folder."

    @property
    def bounded(self) -> bool:
        return any(limit is not None for limit in (self.steps, self.max_work, self.max_seconds))
