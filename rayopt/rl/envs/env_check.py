"""The check before training: does the env replay, on which copies, and what does it take."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import zip_longest

import numpy as np

from rayopt.core import Array, SettingsError
from rayopt.rl.envs.pool import EnvPool
from rayopt.rl.envs.replay import Actor, ReplayCheck, Subject
from rayopt.rl.envs.source import EnvSource

#: By how much another kind of CPU may round differently, and a used Box2D world may differ.
_ROUNDING, _USED_WORLD = 1e-5, 0.5
#: The steps of an episode within which such rounding stays small.
_ALIKE = 25
#: Under `max_env_steps` a shard replays only the shortest episodes, in at most so many steps.
BRIEF_STEPS = 8
_SAME_BITS = "the same seed will not give the same bits"


class EnvCheck:
    """Runs the check, and sets the source up for what it finds."""

    def __init__(self, source: EnvSource, actor: Actor, masked: bool) -> None:
        self._source, self._replay = source, ReplayCheck(source, masked)
        self._before = source.external_state.picture()
        source.replays, source.reseed, source.built_alike = True, False, False
        self._run(actor)
        #: Where the env states no time limit: after how many steps it ended an episode, and the
        #: same if that was a truncation.
        self.length: int | None = None
        self.time_limit: int | None = None
        if self._replay.episodes and not (source.time_limit or source.vector):
            self._find_end(actor)
        if not self._replay.reported.all():
            self._find_costs(actor)
        self._forget_state()
        self._before = source.external_state.picture()
        if failed := self._replay.failures:
            code = "non_finite" if "NonFiniteError" in failed[0].error else "failed_in_check"
            message = f"{source.name} failed in {len(failed)} of the check's episodes"
            source.findings._put(failed[0].finding(source, code, len(failed), message))

    @property
    def steps(self) -> int:
        return self._replay.steps + self._source.roster_steps

    @property
    def step_seconds(self) -> float:
        """The least time that a step of a copy has taken."""
        return self._replay.quickest if self._replay.steps else 0.0

    @property
    def infos(self) -> list[str]:
        """The names of the numbers in the env's infos."""
        return list(self._replay.infos.totals())

    @property
    def step_rewards(self) -> Array:
        """By step and lane, those of its episodes."""
        moments = [moment for episode in self._replay.episodes for moment in episode.moments[1:]]
        return np.reshape([m["the reward"] for m in moments], (-1, self._source.lanes or 1))

    @property
    def rewards(self) -> list[float] | None:
        """Their sum over the start of each episode, by which a resume tells a changed env."""
        starts = (episode.moments[:_ALIKE] for episode in self._replay.episodes)
        sums = [sum(float(moment["the reward"].sum()) for moment in start) for start in starts]
        return sums if self._source.replays and not self._replay.failures else None

    @property
    def outdated(self) -> bool:
        """Whether something that the env reads has been changed since."""
        return self._source.external_state.picture() != self._before

    def verify(self, pool: EnvPool) -> None:
        """On a shard: refuse a copy that behaves unlike the driver's, and does so twice."""
        source = self._source
        if source.max_setup < math.inf:
            self._replay.episodes = [e for e in self._replay.episodes if len(e.actions) <= 2][:2]
        subject = Subject(partial(pool.take, pool.conditions), pool.discard, source.renew)
        compare = partial(self._replay.difference, subject, rounding=_ROUNDING)
        try:
            subject.open()
            difference = source.replays and compare() and compare()
        except BaseException:
            pool.close()
            raise
        if subject.env is not None:
            pool.put_away(subject.env)
        if difference:
            pool.close()
            raise SettingsError(
                f"{source.author} behaves there unlike the one that you built: {difference}. A "
                "shard imports its code and builds it anew, so give it the same files, versions "
                "and environment variables, and make changes in a factory; or use shards=0"
            )

    def _forget_state(self) -> None:
        self._source.external_state.forget_changes(self._before)

    def _run(self, actor: Actor) -> None:
        source = self._source
        first = self._subject()
        if source.given is not None and not source.lent:
            try:
                first.open()
            except Exception as error:
                source.use_given(f"it cannot be copied ({error!r:.120})")
        # Each further try adds a remedy.
        for source.reseed, source.built_alike in [(False, False), (True, False), (True, True)]:
            found = self._compare(actor, first)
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
            source.use_given(f"a copy of it behaves otherwise: {found['given']}")
            self._compare(actor, first)
        elif "turns" in found:
            if source.given is not None:
                source.keep_to_given()
            source.one_at_a_time(
                "shared_state",
                f"two copies of {source.author} in one process disturb each other "
                f"({found['turns']})",
                "keep all its state on self, which trains faster",
            )

    def _find_end(self, actor: Actor) -> None:
        subject = self._subject()
        try:
            if end := self._replay.first_end(subject, actor):
                self.length, self.time_limit = end[0], end[0] if end[1] else None
        finally:
            subject.drop()

    def _find_costs(self, actor: Actor) -> None:
        source, subject = self._source, self._subject()
        try:
            self._replay.look_for_costs(subject, actor)
        finally:
            subject.drop()
        if not (reported := self._replay.reported).all():
            name, known = [*source.limits][reported.argmin()], ", ".join(map(repr, self.infos))
            raise SettingsError(
                f"there is a limit on {name!r}, but {source.name} gave no such number in the info "
                f"of {self.steps:,} steps, which had {known or 'no numbers':.300}. Report a cost "
                "at every step, as 0 where there is none"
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

    def _subject(self) -> Subject:
        source = self._source
        return Subject(source.make, lambda env, failed: source.close(env, failed=failed))

    def _compare(self, actor: Actor, first: Subject) -> dict[str, str]:
        """The first difference of each comparison that has one. It leaves no copy open."""
        source, replay, second = self._source, self._replay, self._subject()
        first.renew = second.renew = source.renew
        found: dict[str, str | None] = {}
        try:
            replay.record(first, actor)
            self._forget_state()
            # In another order, or an env that counts its resets might come full circle.
            found["reused"] = replay.difference(first, backward=True)
            if not (source.lent or source.renew or found["reused"]):
                if source.cap == 1:
                    first.drop()
                second.open()
                found["fresh"] = replay.difference(second)
            if source.cap != 1 and not any(found.values()):
                found["turns"] = next(filter(None, self._by_turns(first, second)), None)
            if source.given is not None and not (source.lent or any(found.values())):
                given = Subject(source.lend, lambda env, failed: None)
                found["given"] = replay.difference(given, rounding=_USED_WORLD * source.renew)
        except Exception as error:
            error.add_note(f"rayopt: raised while checking {source.name} under random actions")
            raise
        finally:
            # Copies of an instance that are tangled with it may hold its very connection.
            tangled = source.given is not None and bool(found.get("turns"))
            for subject in (second, first):
                if (env := subject.env) is not None:
                    subject.env = None
                    source.close(env, own=not tangled)
        return {name: difference for name, difference in found.items() if difference}

    def _by_turns(self, first: Subject, second: Subject) -> Iterator[str | None]:
        pairs = zip_longest(self._replay.turns(first), self._replay.turns(second, backward=True))
        return (difference for pair in pairs for difference in pair)
