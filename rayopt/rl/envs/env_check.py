"""The check before training: does the env replay, on which copies, and what does it take."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import zip_longest

from rayopt.core import SettingsError
from rayopt.rl.envs.legacy import Env
from rayopt.rl.envs.replay import Actor, ReplayCheck
from rayopt.rl.envs.source import EnvSource

#: By how much another kind of CPU may round differently, and a used Box2D world may differ.
_ROUNDING, _USED_WORLD = 1e-5, 0.5
_SAME_BITS = "the same seed will not give the same bits"


class EnvCheck:
    """Runs the check, and sets the source up for what it finds."""

    def __init__(self, source: EnvSource, actor: Actor, masked: bool) -> None:
        self._source, self._replay = source, ReplayCheck(source, masked)
        self._before = source.external_state.picture()
        source.replays, source.reseed, source.built_alike = True, False, False
        self._run(actor)
        self._forget_state()
        self._before = source.external_state.picture()
        if name := self._replay.non_finite():
            source.findings.add(
                "non_finite",
                f"{source.author} gave NaN or infinity as {name} under random actions",
                "mend its reset or step, since a run stops at such a value",
            )

    @property
    def steps(self) -> int:
        return self._replay.steps

    @property
    def outdated(self) -> bool:
        """Whether something that the env reads has been changed since."""
        return self._source.external_state.picture() != self._before

    def verify(self, env: Env) -> None:
        """On a shard: refuse a copy that behaves unlike the driver's."""
        source, used = self._source, None if self._source.renew else env
        if source.replays and (difference := self._replay.difference(used, rounding=_ROUNDING)):
            raise SettingsError(
                f"{source.author} behaves there unlike the one that you built: {difference}. A "
                "shard imports its code and builds it anew, so give it the same files, versions "
                "and environment variables, and make changes in a factory; or use shards=0"
            )

    def _forget_state(self) -> None:
        self._source.external_state.forget_changes(self._before)

    def _run(self, actor: Actor) -> None:
        source = self._source
        opened = []
        if source.given is not None and not source.lent:
            try:
                opened.append(source.make())
            except Exception as error:
                self._keep_to_given(f"it cannot be copied ({error!r:.120})")
        # Each further try adds a remedy.
        for source.reseed, source.built_alike in [(False, False), (True, False), (True, True)]:
            found = self._compare(actor, opened)
            if not found.keys() & {"reused", "fresh"} or (source.reseed and "reused" in found):
                break
        if found.keys() & {"reused", "fresh"}:
            self._give_up_replay(found)
            return
        if source.built_alike:
            source.findings.add(
                "built_at_random",
                f"{source.author}.__init__ draws from a global random generator, so every copy is "
                "now built from one seed, and the policy meets only that one",
                "draw in reset whatever should vary",
            )
        if "given" in found:
            self._keep_to_given(f"a copy of it behaves otherwise: {found['given']}")
            self._compare(actor, [])
        elif "turns" in found:
            if source.given is not None:
                source.keep_to_given()
            source.one_at_a_time(
                "shared_state",
                f"two copies of {source.author} in one process disturb each other "
                f"({found['turns']})",
                "keep all its state on self, which trains faster",
            )

    def _give_up_replay(self, found: dict[str, str]) -> None:
        source = self._source
        source.replays = source.reseed = source.built_alike = source.renew = False
        if source.given is not None:
            source.keep_to_given()
        where = "the same copy" if "reused" in found else "a new copy"
        source.one_at_a_time(
            "no_replay",
            f"{_SAME_BITS}, and a score covers only the episodes that come next, as in a plain "
            f"loop: {source.author} does not replay from its seed (on {where}, "
            f"{found.get('reused') or found['fresh']})",
            "let reset(seed=...) fix the whole episode, drawing from self.np_random",
        )

    def _keep_to_given(self, cause: str) -> None:
        self._source.keep_to_given()
        self._source.one_at_a_time(
            "not_copied",
            f"the {self._source.author} that you gave is used itself, since {cause}",
            "give a function that builds it, which trains faster and can go to shards",
        )

    def _compare(self, actor: Actor, opened: list[Env]) -> dict[str, str]:
        """The first difference of each comparison that has one. It closes what is `opened`."""
        source, replay = self._source, self._replay
        found: dict[str, str | None] = {}
        try:
            if not (opened or source.renew):
                opened.append(source.make())
            first = None if source.renew else opened[0]
            replay.record(first, actor)
            self._forget_state()
            # In another order, or an env that counts its resets might come full circle.
            found["reused"] = replay.difference(first, backward=True)
            if not (source.lent or source.renew or found["reused"]):
                if source.cap == 1:
                    source.close(opened.pop())
                opened.append(source.make())
                found["fresh"] = replay.difference(opened[-1])
            if source.cap != 1 and not any(found.values()):
                pair: Sequence[Env | None] = [None, None] if source.renew else opened
                found["turns"] = next(filter(None, self._by_turns(*pair)), None)
            if source.given is not None and not (source.lent or any(found.values())):
                slack = _USED_WORLD if source.renew else 0
                found["given"] = replay.difference(source.lend(), rounding=slack)
        except Exception as error:
            error.add_note(f"rayopt: raised while checking {source.name} under random actions")
            raise
        finally:
            # Copies of an instance that are tangled with it may hold its very connection.
            tangled = source.given is not None and bool(found.get("turns"))
            with ExitStack() as stack:
                while opened:
                    stack.callback(source.close, opened.pop(), own=not tangled)
        return {name: difference for name, difference in found.items() if difference}

    def _by_turns(self, first: Env | None, second: Env | None) -> Iterator[str | None]:
        pairs = zip_longest(self._replay.turns(first), self._replay.turns(second, backward=True))
        return (difference for pair in pairs for difference in pair)
