"""One thread for numerics: a threaded sum adds in another order, which would change the bits."""

import sys
import threading
from collections.abc import Callable
from functools import lru_cache

from threadpoolctl import ThreadpoolController


@lru_cache(maxsize=1)
def _libraries(module_count: int) -> ThreadpoolController:
    # Scanning takes milliseconds, and only an import can bring a new library.
    return ThreadpoolController()


class _Held(threading.local):
    #: How many modules there were when this thread took the limit that it is under, or 0.
    modules = 0


_held = _Held()


class one_thread:
    """Limit BLAS, OpenMP and torch to one thread, and give the user's settings back after."""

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
