"""How a batch is cut."""

from collections.abc import Sequence
from functools import lru_cache
from typing import overload

from rayopt.core import Block


class Cut(Sequence[Block]):
    """`count` blocks whose sizes differ by at most one.

    It is two numbers and not a list, because every shard is sent the whole of it.
    """

    def __init__(self, batch_size: int, count: int) -> None:
        self.batch_size, self._numbers = batch_size, range(count)

    def __len__(self) -> int:
        return len(self._numbers)

    @overload
    def __getitem__(self, position: int) -> Block: ...
    @overload
    def __getitem__(self, position: slice) -> list[Block]: ...
    def __getitem__(self, position: int | slice) -> Block | list[Block]:
        if isinstance(position, slice):
            return [self[number] for number in self._numbers[position]]
        return _block(self.batch_size, self._numbers.stop, self._numbers[position])


@lru_cache(maxsize=1024)
def _block(batch_size: int, count: int, number: int) -> Block:
    size, larger = divmod(batch_size, count)
    return Block(number, size + (number < larger))
