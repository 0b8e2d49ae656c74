"""Typed, immutable records of arrays and numbers, and the one way in which they are stored."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

#: A record, or what a checkpoint holds of one.
Entries = Mapping[str, Any]
T = TypeVar("T", bound=Entries)


@dataclass_transform(frozen_default=True)
class Record(Entries):
    """A subclass is a frozen dataclass whose fields are arrays, numbers, records or None.

    Read as a mapping, it gives every array and number within it under the name that a checkpoint
    uses: its own record's `prefix`, then the field's name. Those names are part of the stored
    format, so a field that is renamed keeps its first name in `stored_as`.

    >>> class Moments(Record, prefix="adam."):
    ...     m: float = 0.0
    >>> class Whole(Record):
    ...     k: int
    ...     update: Moments
    >>> dict(Whole(3, Moments()))
    {'k': 3, 'adam.m': 0.0}
    >>> restore(Whole(0, Moments()), {"k": 7, "adam.m": 0.5})
    Whole(k=7, update=Moments(m=0.5))
    """

    prefix: ClassVar[str] = ""
    _stored_as: ClassVar[Mapping[str, str]] = {}

    def __init_subclass__(cls, prefix: str = "", stored_as: Mapping[str, str] = {}) -> None:
        cls.prefix, cls._stored_as = prefix, stored_as
        dataclasses.dataclass(frozen=True, eq=False)(cls)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return type(self)(**vars(self) | changes)

    @classmethod
    def stored_name(cls, field: str) -> str:
        return cls.prefix + cls._stored_as.get(field, field)

    def _entries(self) -> Iterator[tuple[str, Any]]:
        for name, value in vars(self).items():
            if isinstance(value, Record):
                yield from value._entries()
            elif value is not None:
                yield self.stored_name(name), value

    def __getitem__(self, key: str) -> Any:
        for name, value in self._entries():
            if name == key:
                return value
        raise KeyError(key)

    def __iter__(self) -> Iterator[str]:
        return (name for name, _ in self._entries())

    def __len__(self) -> int:
        return sum(1 for _ in self._entries())


def restore(fresh: T, stored: Entries) -> T:
    """A state with the parts of `fresh` and the stored values. What was not stored stays fresh."""
    if not isinstance(fresh, Record):
        return dict(stored)  # type: ignore[return-value]
    return fresh.replace(
        **{
            name: restore(value, stored)
            if isinstance(value, Record)
            else stored.get(fresh.stored_name(name), value)
            for name, value in vars(fresh).items()
        }
    )
