"""This machine's CPUs: how many there are, of what kind, and how numerics run on them."""

import platform
import sys
import threading
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from threadpoolctl import ThreadpoolController, threadpool_info


@cache
def cpu_count() -> int:
    """The cores that this process may use, within a container's quota."""
    import joblib  # not every run asks

    return joblib.cpu_count()


@cache
def reuse_freed_memory() -> None:
    """Spare each step the page faults of its temporary arrays, which take about 6% of a run.

    glibc hands freed memory back to the system at once, unless it has seen a larger block freed.
    """
    np.empty(2**24, dtype=np.uint8)


def cpu_kind() -> str:
    """What decides a CPU's bits: the kernels that NumPy and its BLAS choose for it."""
    blas = {one.get("architecture") for one in threadpool_info() if "numpy" in one["filepath"]}
    found = np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found", [])
    return " ".join([platform.machine(), *filter(None, blas), *found[-1:]])


@lru_cache(maxsize=1)
def _libraries(module_count: int) -> ThreadpoolController:
    # Scanning takes milliseconds, and only an import can bring a new library.
    return ThreadpoolController()


class _Held(threading.local):
    #: How many modules there were when this thread took the limit that it is under, or 0.
    modules = 0


_held = _Held()


class one_thread:
    """Limit BLAS, OpenMP and torch to one thread, and give the user's settings back after.

    A threaded sum adds in another order, which would change the bits.
    """

    def __enter__(self) -> None:
        self._outer, self._restore = _held.modules, list[tuple[Callable[[int], None], int]]()
        if self._outer == len(sys.modules):
            return
        torch = sys.modules.get("torch")
        counts = [(torch.set_num_threads, torch.get_num_threads())] if torch else []
        for library in _libraries(len(sys.modules)).lib_controllers:
            counts.append((library.set_num_threads, library.get_num_threads()))
        self._restore = [(setter, count) for setter, count in counts if count != 1]
        for setter, _ in self._restore:
            setter(1)
        _held.modules = len(sys.modules)

    def __exit__(self, *_: object) -> None:
        _held.modules = self._outer
        for setter, count in self._restore:
            setter(count)
