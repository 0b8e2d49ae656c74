"""The open copies of an env in one process."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np

from rayopt.core import Conditions
from rayopt.rl.envs import wrappers
from rayopt.rl.envs.batch import SEEDS, EnvBatch, begin
from rayopt.rl.envs.failures import Tolerance
from rayopt.rl.envs.legacy import Env
from rayopt.rl.envs.source import EnvSource


class EnvPool:
    """Lends envs out and takes them back, since building one can cost more than an episode."""

    def __init__(self, source: EnvSource) -> None:
        self.source = source
        #: What a curriculum has set on every copy.
        self.conditions: Conditions = {}
        self._open: dict[int, Env] = {}
        self._idle: list[Env] = []
        #: The conditions that each open copy has.
        self._applied: dict[int, Conditions] = {}
        #: Asks whoever keeps copies between rounds to give them back.
        self.reclaim: Callable[[], None] = lambda: None
        self.tolerance = Tolerance(source)
        #: The last error in building a copy, and the most copies that have been open.
        self.unbuilt: Exception | None = None
        self._most_open = 0

    def __reduce__(self) -> tuple[type["EnvPool"], tuple[EnvSource]]:
        return EnvPool, (self.source,)

    def groups(self, count: int) -> list[int]:
        """So many lanes, in groups that can each run at once."""
        width = self.source.lanes or self.source.cap or count
        return [min(width, count - start) for start in range(0, count, width)]

    def start(self, count: int, rng: np.random.Generator, masked: bool) -> EnvBatch:
        envs: list[Env] = []
        try:
            while len(envs) < (1 if self.source.lanes else count):
                envs.append(self.take(self.conditions))
            return begin(self.source, envs, rng.integers(SEEDS, size=count).tolist(), masked)
        except BaseException:
            for env in envs:
                self.put_away(env)
            raise

    def take(self, conditions: Conditions) -> Env:
        if not self._idle and len(self._open) == self.source.cap:
            self.reclaim()
        env = self._idle.pop() if self._idle else self._make()
        if self._applied[id(env)].keys() - conditions.keys():  # only a new copy has its own values
            self.discard(env, failed=False)
            env = self._make()
        if self._applied[id(env)] != conditions:
            try:
                self._applied[id(env)] = conditions
                self.source.copies.of(env).call(partial(self.apply, env, conditions))
            except BaseException:
                self.discard(env)
                raise
        return env

    @property
    def at_most(self) -> bool:
        """Whether a further copy would be more than ever, so that the env may have a limit."""
        return len(self._open) >= self._most_open

    def _make(self) -> Env:
        try:
            env = self.source.make()
        except Exception as error:
            self.unbuilt = error
            if (count := len(self._open)) and self.at_most:
                error.add_note(
                    f"rayopt: {count} copies of the env were open in this process; if it allows no "
                    f"more, give max_envs={count} (--max-envs {count})"
                )
            raise
        self._open[id(env)], self._applied[id(env)] = env, {}
        self._most_open = max(self._most_open, len(self._open))
        return env

    def apply(self, env: Env, conditions: Conditions) -> None:
        for name, value in conditions.items():
            wrappers.assign(env, name, value)

    def set_conditions(self, conditions: Conditions) -> None:
        """A copy takes them on before its next episode. A wrong name shows at once."""
        if names := conditions.keys() - self.conditions.keys():
            with self.borrowed():
                if not self._open:
                    self.put_away(self._make(), used=False)
                for name in sorted(names):
                    wrappers.require_settable(next(iter(self._open.values())), name)
        self.conditions = conditions

    def take_back(self, batch: EnvBatch) -> None:
        while batch.envs:
            self.put_away(batch.envs.popitem()[1])

    def put_away(self, env: Env, used: bool = True) -> None:
        if (used and self.source.renew) or self.source.worn(env):
            self.discard(env, failed=False)
        elif id(env) in self._open:
            self._idle.append(env)

    def discard(self, env: Env, failed: bool = True) -> None:
        if self._open.pop(id(env), None) is not None:  # unless `close` has been first
            del self._applied[id(env)]
            self.source.close(env, failed=failed)

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """For use outside a run's shard: envs stay open afterwards only if some were before."""
        in_use = bool(self._open)
        try:
            yield
        finally:
            if not in_use:
                self.close()

    def close(self) -> None:
        """Every copy, also those that are lent out, and also after Ctrl-C."""
        envs, self._open, self._idle, self._applied = self._open.values(), {}, [], {}
        self.reclaim()
        with ExitStack() as stack:
            for env in envs:
                stack.callback(self.source.close, env)
