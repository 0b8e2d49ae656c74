"""Which shard keeps which state between rounds. A move costs a replay, so moves are rare."""

from collections import Counter
from collections.abc import Iterable, Sequence

from rayopt.sampling.ray import balancing
from rayopt.sampling.ray.fleet import Member

#: By this factor a round must be slower than it could be, in so many rounds in a row.
_UNEVEN, _STREAK = 1.2, 3


class Homes:
    def __init__(self) -> None:
        self.keepers: dict[int, Member] = {}
        self._streak = 0

    def even_out(self, homes: Iterable[int], members: Sequence[Member]) -> None:
        """Take homes from shards that have too many: at once if another has just come."""
        self.keepers = {h: m for h in homes if (m := self.keepers.get(h)) in members and m}
        counts, shares = (
            Counter(self.keepers.values()),
            balancing.shares(len(self.keepers), members),
        )
        due = dict(zip(members, shares, strict=True))
        now, best = (max(held[m] * m.slowness for m in members) for held in (counts, due))
        self._streak = self._streak + 1 if now > _UNEVEN * best else 0
        if self._streak >= (_STREAK if all(member.warm for member in members) else 1):
            for home, member in sorted(self.keepers.items(), reverse=True):
                if counts[member] > due[member]:
                    counts[member] -= 1
                    del self.keepers[home]

    def assign(self, homes: Iterable[int], members: Sequence[Member]) -> None:
        """Give those without a keeper among `members` to the ones that have the fewest."""
        if not (free := [h for h in dict.fromkeys(homes) if self.keepers.get(h) not in members]):
            return
        counts = Counter(member for member in self.keepers.values() if member in members)
        shares = balancing.shares(counts.total() + len(free), members)
        room = (m for m, due in zip(members, shares, strict=True) for _ in range(due - counts[m]))
        self.keepers.update(zip(free, room, strict=False))
