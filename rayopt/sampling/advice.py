"""Findings about the shards: too many for the blocks, or of more than one kind."""

from collections import Counter
from collections.abc import Sized

from rayopt.core import Findings, Oracle
from rayopt.sampling.blocks import Cut
from rayopt.sampling.pool import Pool

#: Batches in a row that must leave shards idle. A solver's probes may be small.
_STREAK = 3


class Advice:
    def __init__(self, findings: Findings) -> None:
        self._findings, self._streak = findings, 0

    def after_round(self, pool: Pool, parts: Sized, oracle: Oracle | None) -> None:
        """`oracle` is None where it has no say in how a batch is cut."""
        if not (kinds := pool.cpu_kinds()):
            return
        if len(set(kinds.values())) > 1:
            listed = "; ".join(f"{n} on {kind}" for kind, n in Counter(kinds.values()).items())
            self._findings.add(
                "mixed_cpus",
                f"the driver and the shards have different kinds of CPU ({listed}), so the last "
                "bits depend on where each block ran",
                "for a run that repeats exactly, use one kind of node",
            )
        if not isinstance(parts, Cut):
            return
        shards = len(kinds) - 1
        self._streak = self._streak + 1 if len(parts) < shards else 0
        if self._streak == _STREAK:
            remedy = oracle and oracle.remedy_for_idle(parts.batch_size, len(parts), shards)
            self._findings.add(
                "idle_shards",
                f"a batch has {len(parts)} blocks, so {shards - len(parts)} of {shards} shards "
                "sit idle",
                f"{remedy or f'set --blocks (blocks=) to {shards} or more'}, or lower --shards",
            )
