"""Where shards fit: anywhere in the cluster, or within the caller's placement group."""

import math
from collections.abc import Mapping
from typing import Any

import ray
from ray.util.placement_group import PlacementGroup
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from rayopt.sampling.placement import Placement
from rayopt.sampling.ray import internals


def _fit(resources: Mapping[str, float], need: Mapping[str, float]) -> int:
    return min(int(resources.get(name, 0) / amount + 1e-9) for name, amount in need.items())


def _reserving(resources: Mapping[str, float]) -> dict[str, Any]:
    rest = dict(resources)
    named = {"num_cpus": rest.pop("CPU", 0), "num_gpus": rest.pop("GPU", 0)}
    return named | {"memory": rest.pop("memory", None), "resources": rest}


class ClusterCapacity:
    name, awaited = "the cluster", "the autoscaler to bring a node"

    def __init__(self, placement: Placement) -> None:
        self._placement = placement
        #: An autoscaler does not publish its limits, so any other Ray may yet bring nodes.
        self.may_grow = not internals.started_here()
        #: The most shards that there can ever be room for.
        self.limit = math.inf if self.may_grow else self.count()

    def count(self) -> int:
        """For how many shards there is room at present."""
        need = self._placement.resources
        return sum(_fit(node["Resources"], need) for node in ray.nodes() if node["Alive"])

    def total(self) -> dict[str, float]:
        return {name: ray.cluster_resources().get(name, 0) for name in self._placement.resources}

    def free(self) -> dict[str, float]:
        return {name: ray.available_resources().get(name, 0) for name in self._placement.resources}

    def options(self, number: int) -> dict[str, Any]:
        """Ray's options for the shard of this number."""
        strategy = "SPREAD" if self._placement.spread else "DEFAULT"
        return _reserving(self._placement.resources) | {"scheduling_strategy": strategy}


class GroupCapacity:
    """The caller lends its own resources, as it mostly waits. Others may hold the group's rest."""

    name, awaited, may_grow = "this placement group", "room to come free", False

    def __init__(self, placement: Placement, group: PlacementGroup) -> None:
        self._need, self._group, context = placement.resources, group, ray.get_runtime_context()
        held, bundles = context.get_assigned_resources(), list(group.bundle_specs)
        nodes = ray.util.placement_group_table(group)["bundles_to_node_id"]
        near = [i for i in range(len(bundles)) if nodes.get(i) == context.get_node_id()]
        self._home = next((i for i in near if not held or _fit(bundles[i], held)), 0)
        whole = sum(_fit(bundle, self._need) for bundle in bundles)
        bundles[self._home] = {n: v - held.get(n, 0) for n, v in bundles[self._home].items()}
        rest = sum(_fit(bundle, self._need) for bundle in bundles)
        # A GPU cannot be lent, since Ray hides it from an actor that has not reserved it.
        self._lent = 0 if "GPU" in self._need else whole - rest
        self.limit = self._lent + rest
        self._count = self._lent + min(rest, _fit(self.free(), self._need))

    def count(self) -> int:
        """As it was before any shard took its share."""
        return self._count

    def free(self) -> dict[str, float]:
        found, group = ray.available_resources(), self._group.id.hex()
        return {name: found.get(f"{name}_group_{group}", 0) for name in self._need}

    def total(self) -> dict[str, float]:
        return {n: sum(bundle.get(n, 0) for bundle in self._group.bundle_specs) for n in self._need}

    def options(self, number: int) -> dict[str, Any]:
        lent = number < self._lent
        strategy = PlacementGroupSchedulingStrategy(self._group, self._home if lent else -1)
        return _reserving({} if lent else self._need) | {"scheduling_strategy": strategy}


def capacity_for(placement: Placement) -> ClusterCapacity | GroupCapacity:
    group = ray.util.get_current_placement_group()
    return GroupCapacity(placement, group) if group else ClusterCapacity(placement)
