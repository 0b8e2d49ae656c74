"""One thread for numerics: a threaded sum adds in another order, which would change the bits."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController


@lru_cache(maxsize=1)
def _libraries(module_count: int) -> ThreadpoolController:
    # Scanning takes milliseconds, and only an import can bring a new library.
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS, OpenMP and torch to one thread, and give the user's settings back after."""
    torch = sys.modules.get("torch")
    restore = [(torch.set_num_threads, torch.get_num_threads())] if torch else []
    for library in _libraries(len(sys.modules)).lib_controllers:
        restore.append((library.set_num_threads, library.get_num_threads()))
    restore = [(setter, count) for setter, count in restore if count != 1]
    for setter, _ in restore:
        setter(1)
    try:
        yield
    finally:
        for setter, count in restore:
            setter(count)
