"""The copies of an env that are open in this process: their numbers, and all calls into them."""

import itertools
import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from rayopt.core import Claims, SettingsError, checks
from rayopt.rl.envs import children
from rayopt.rl.envs.legacy import Env
from rayopt.rl.envs.watchdog import Hung, Watchdog

_log = logging.getLogger(__name__)
T = TypeVar("T")
#: Seconds: the default for a step or a reset, the least for building, and the most for closing a
#: copy that has failed.
_STEP_SECONDS, _BUILD_SECONDS, _PARTING_SECONDS = 300.0, 300.0, 10.0
#: What means a mistake in the env's code, and no accident.
_BUGS = NameError, AttributeError, TypeError, LookupError, ImportError, NotImplementedError
_UNWINDING = (Hung, SystemExit, KeyboardInterrupt)


@dataclass(frozen=True)
class Upkeep:
    """How an unsteady env is kept going. A resumed run may change it."""

    max_failure_rate: float = 0.5
    step_timeout: float = _STEP_SECONDS
    renew_envs: int | None = None
    #: Whether the user has set the rate, which then covers any exception.
    asked: bool = False

    @classmethod
    def checked(cls, rate: float | None, timeout: float | None, renew: int | None) -> "Upkeep":
        if rate is not None and checks.non_negative("max_failure_rate", rate) > 1:
            raise SettingsError(f"max_failure_rate is a share of the episodes, 0 to 1, got {rate}")
        return cls(
            cls.max_failure_rate if rate is None else float(rate),
            cls.step_timeout if timeout is None else checks.positive("step_timeout", timeout),
            None if renew is None else checks.whole("renew_envs", renew),
            rate is not None,
        )

    def forgives(self, error: Exception) -> bool:
        """Whether a run may go on after this, if it is rare."""
        return bool(self.max_failure_rate) and (self.asked or not isinstance(error, _BUGS))


class Copy:
    """One env. A call that hangs raises `TimeoutError`, and one that exits `RuntimeError`."""

    env: Any
    #: Whether a call has been left half-way, as by Ctrl-C during a hang.
    cut_short = False

    def __init__(self, copies: "Copies", index: int) -> None:
        self.index, self.steps, self.thread = index, 0, threading.get_ident()
        self.family: children.Family = {}
        self.end_children: Callable[[], None] = partial(copies.children.kill, self.family)
        self._copies, self._watchdog = copies, copies.watchdog
        self._seconds = copies.upkeep.step_timeout

    def step(self, action: Any) -> Any:
        """`call`, at the least cost."""
        if not self.steps or self._copies.follows_steps:
            answer = self.call(partial(self.env.step, action), deep=not self.steps)
        else:
            try:
                self._watchdog.call = self, self._seconds
                answer = self.env.step(action)
            except _UNWINDING as error:
                raise self._unwound(error, self._seconds) from None
            finally:
                self._watchdog.call = None
        self.steps += 1
        return answer

    def call(self, function: Callable[[], T], seconds: float = 0, *, deep: bool = True) -> T:
        """With `deep`, it also looks for the children of its children."""
        copies, seconds, self.thread = self._copies, seconds or self._seconds, threading.get_ident()
        if follows := not self.steps or copies.parents > 0:
            copies.children.look()
        try:
            self._watchdog.call = self, seconds
            return function()
        except _UNWINDING as error:
            raise self._unwound(error, seconds) from None
        finally:
            self._watchdog.call = None
            if follows:
                copies.adopt(self, deep)

    def _unwound(self, error: BaseException, seconds: float) -> BaseException:
        """What to raise in its place, with the traceback of where the env stood."""
        self.cut_short, found = True, error
        if isinstance(error, Hung):
            found = TimeoutError(f"the env gave no answer in {seconds:g} s (--step-timeout)")
        elif isinstance(error, SystemExit):
            found = RuntimeError(f"the env called sys.exit({', '.join(map(repr, error.args))})")
        return found.with_traceback(error.__traceback__)


class Copies:
    def __init__(self, upkeep: Upkeep, on_shard: bool = False) -> None:
        self.upkeep, self.children = upkeep, children.Children()
        self.watchdog = Watchdog(upkeep.step_timeout, expendable=on_shard)
        #: How many copies have started a process, and whether each step is watched for more.
        self.parents, self.follows_steps = 0, False
        self._open: dict[int, Copy] = {}
        self._made = 0
        #: The other processes of the run, and the indices that this one has won from them.
        self._claims: Claims | None = None
        self._won: list[int] = []

    def __len__(self) -> int:
        return len(self._open)

    def share_indices(self, claims: Claims | None) -> None:
        self._claims = claims
        self._won = [claims.claim(copy.index) for copy in self._open.values()] if claims else []

    def _free_index(self) -> int:
        used = {copy.index for copy in self._open.values()}
        if self._claims is None:
            return next(index for index in itertools.count() if index not in used)
        if not set(self._won) - used:
            self._won.append(self._claims.claim(0))
        return min(set(self._won) - used)

    def open(self, build: Callable[[int], Env], indexed: bool) -> Env:
        """`build` gets an index that no open copy has, if it is `indexed`."""
        copy = Copy(self, self._free_index() if indexed else 0)
        self.watchdog.start()
        try:
            seconds = max(self.upkeep.step_timeout, _BUILD_SECONDS)
            copy.env = env = copy.call(partial(build, copy.index), seconds)
        except BaseException:
            self._let_go(copy, failed=True)
            raise
        self._open[id(env)], self._made = copy, self._made + 1
        return env

    def of(self, env: Env) -> Copy:
        if (copy := self._open.get(id(env))) is None:  # the user's own
            copy = Copy(self, 0)
            copy.env = env
        return copy

    def adopt(self, copy: Copy, deep: bool) -> None:
        childless = not copy.family
        self.children.adopt(copy.family)
        if copy.family and childless:
            self.parents, self.follows_steps = self.parents + 1, children.QUICK
        if deep:
            self.children.update(copy.family)

    def look(self) -> None:
        """Before copies step on: what has been started meanwhile is not theirs."""
        if children.QUICK:
            self.children.look()

    def close(self, env: Env, *, ours: bool, failed: bool) -> None:
        """Only an env that is `ours` is closed. One that has `failed` loses its processes too."""
        copy, timeout = self.of(env), self.upkeep.step_timeout
        failed = failed or copy.cut_short
        # Where only one copy of several has started processes, they may serve all.
        shared = self.parents == 1 < self._made and bool(copy.family)
        try:
            if ours and failed and children.QUICK:
                self.adopt(copy, deep=True)
            if ours:
                seconds = min(timeout, _PARTING_SECONDS) if failed else 0
                copy.call(env.close, seconds)
        except Exception as error:
            if not failed:
                _log.warning("closing a copy of the env raised %s", type(error).__name__)
            failed = True
        finally:
            self._open.pop(id(env), None)
            self._let_go(copy, (failed or copy.cut_short) and ours and not shared)

    def _let_go(self, copy: Copy, failed: bool) -> None:
        (self.children.end if failed else self.children.forget)(copy.family)
        if not self._open:
            self.watchdog.stop()
            self.children.close()
