"""This machine's CPUs: how many a process may use, and of what kind they are."""

import os
import platform
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path


def cpu_count() -> int:
    """The cores that this process may use, within a container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, int(min([cores or 1, *quotas(Path("/"))])))


@cache
def quotas(root: Path) -> list[float]:
    """In cores: the limits of this process's control groups and of those above them."""
    found = []
    for folder in _control_groups(root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError, ZeroDivisionError):  # no limit is "max" or -1
                quota, period = " ".join((folder / name).read_text() for name in names).split()
                found.append(int(quota) / int(period))
    return [quota for quota in found if quota > 0]


def _control_groups(root: Path) -> Iterator[Path]:
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                # Inside a container, the mount's top may be the group itself.
                group, top = Path(name.lstrip("/")), root / "sys/fs/cgroup" / controllers
                yield from (top / path for path in (group, *group.parents))


def cpu_kind() -> str:
    """What decides a CPU's bits: the kernels that NumPy and its BLAS choose for it."""
    import numpy as np
    from threadpoolctl import threadpool_info

    blas = {one.get("architecture") for one in threadpool_info() if "numpy" in one["filepath"]}
    found = np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found", [])
    return " ".join([platform.machine(), *filter(None, blas), *found[-1:]])
