"""Random streams by key: those of NumPy's `SeedSequence`, to the bit, at a tenth of the cost.

NumPy takes over 10 µs to hash one key, which is most of a block on a cheap oracle. A run asks
for neighbouring keys, so the same hash (O'Neill's seed_seq_fe) is taken over many of them at once.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.random import PCG64, Generator, SeedSequence
from numpy.random.bit_generator import ISpawnableSeedSequence
from numpy.typing import NDArray

#: A page spans so many steps and blocks.
_STEPS, _BLOCKS = 64, 8
_WORD = 2**32


def _powers(first: int, factor: int, count: int) -> NDArray[np.uint32]:
    return np.array([first * pow(factor, n, _WORD) % _WORD for n in range(count)], dtype=np.uint32)


#: The multipliers for taking in a key's words, after the 16 that the seed has used, and for output.
_IN, _OUT = _powers(0x43B0D7E5, 0x931E8875, 49)[16:], _powers(0x8B51F9DD, 0x58F38DED, 9)


def _folded(words: Any) -> Any:
    return words ^ (words >> 16)


def _states(seed: int, *key: Any) -> NDArray[np.uint64]:
    """PCG64's starting state for each key. The parts of `key` broadcast."""
    pool: Any = SeedSequence(seed).pool
    for place, part in enumerate(key):
        words, factors = np.asarray(part, dtype=np.uint32)[..., None], _IN[4 * place :]
        hashed = _folded((words ^ factors[:4]) * factors[1:5])
        pool = _folded(np.uint32(0xCA01F9DD) * pool - np.uint32(0x4973F715) * hashed)
    halves = _folded((np.tile(pool, 2) ^ _OUT[:-1]) * _OUT[1:])
    return halves.astype("<u4").view("<u8").astype(np.uint64)


@lru_cache(maxsize=256)
def _block_page(seed: int, row: int, column: int, stream: int) -> NDArray[np.uint64]:
    draws, numbers = row * _STEPS + np.arange(_STEPS), column * _BLOCKS + np.arange(_BLOCKS)
    return _states(seed, draws[:, None], numbers, stream)


@lru_cache(maxsize=16)
def _driver_page(seed: int, head: tuple[int, ...], row: int) -> NDArray[np.uint64]:
    return _states(seed, *head, row * _STEPS + np.arange(_STEPS))


class _Hashed(ISpawnableSeedSequence):
    """A `SeedSequence` that is built only if it is asked for more than its first state."""

    def __init__(self, state: Any, seed: int, key: tuple[int, ...]) -> None:
        self._state, self._seed, self._key = state, seed, key
        self._built: SeedSequence | None = None

    def _whole(self) -> SeedSequence:
        self._built = self._built or SeedSequence(self._seed, spawn_key=self._key)
        return self._built

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        state, self._state = self._state, None
        return self._whole().generate_state(n_words, dtype) if state is None else state

    def spawn(self, n_children: int) -> Any:
        return self._whole().spawn(n_children)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._whole(), name)

    def __reduce__(self) -> Any:
        return self._whole().__reduce__()


def _plain(seed: int, key: tuple[int, ...]) -> Generator:
    return np.random.default_rng(SeedSequence(seed, spawn_key=key))


def of_block(seed: int, draw: int, number: int, stream: int) -> Generator:
    key = draw, number, stream
    # A first draw is often the only one of its seed, and would not repay a page.
    usual = draw and type(number) is type(stream) is type(draw) is type(seed) is int
    if not (usual and 0 <= draw | number | stream | seed >> 96 < _WORD):
        return _plain(seed, key)
    page = _block_page(seed, draw // _STEPS, number // _BLOCKS, stream)
    return Generator(PCG64(_Hashed(page[draw % _STEPS, number % _BLOCKS], seed, key)))


def of_driver(seed: int, *key: int) -> Generator:
    """Its key is longer than a block's, so that they differ."""
    key = (0, 0, 0, 0, *key)
    if len(key) > 8 or min(key) < 0 or max(*key, seed >> 96) >= _WORD:
        return _plain(seed, key)
    page = _driver_page(seed, key[:-1], key[-1] // _STEPS)
    return Generator(PCG64(_Hashed(page[key[-1] % _STEPS], seed, key)))
