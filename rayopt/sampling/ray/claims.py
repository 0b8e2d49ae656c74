"""Whole numbers that only one process of a run holds, kept in Ray's key-value store."""

import itertools
from contextlib import suppress

import ray
from ray.experimental import internal_kv as store

_NAMESPACE = b"rayopt"


class RayClaims:
    """A shard that takes a lost one's name first gives back that one's numbers."""

    def __init__(self, run: str, owner: str) -> None:
        self._prefix, self._owner = f"{run}/".encode(), owner.encode()
        self._inherited = False

    def claim(self, least: int) -> int:
        taken = set(store._internal_kv_list(self._prefix, namespace=_NAMESPACE))
        if not self._inherited:
            self._inherited = True
            for key in taken.copy():
                if store._internal_kv_get(key, namespace=_NAMESPACE) == self._owner:
                    store._internal_kv_del(key, namespace=_NAMESPACE)
                    taken.remove(key)
        return next(number for number in itertools.count(least) if self._wins(number, taken))

    def _wins(self, number: int, taken: set[bytes]) -> bool:
        key = b"%s%d" % (self._prefix, number)
        # It answers whether the key was there already.
        return key not in taken and not store._internal_kv_put(
            key, self._owner, overwrite=False, namespace=_NAMESPACE
        )

    def clear(self) -> None:
        """Forget the numbers of the whole run."""
        if ray.is_initialized():
            with suppress(Exception):  # a few stale keys are no reason to lose a result
                store._internal_kv_del(self._prefix, del_by_prefix=True, namespace=_NAMESPACE)
