"""The open copies of an env in one process."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from rayopt.core import Conditions
from rayopt.rl.envs import wrappers
from rayopt.rl.envs.batch import SEEDS, EnvBatch, begin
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
                envs.append(self._idle.pop() if self._idle else self._make())
            return begin(self.source, envs, rng.integers(SEEDS, size=count).tolist(), masked)
        except BaseException:
            for env in envs:
                self._put_away(env)
            raise

    def _make(self) -> Env:
        try:
            env = self.source.make()
        except Exception as error:
            if count := len(self._open):
                error.add_note(
                    f"rayopt: {count} copies of the env were open in this process; if it allows no "
                    f"more, give max_envs={count} (--max-envs {count})"
                )
            raise
        self._open[id(env)] = env
        self.apply(env)
        return env

    def apply(self, env: Env) -> None:
        for name, value in self.conditions.items():
            wrappers.assign(env, name, value)

    def set_conditions(self, conditions: Conditions) -> None:
        if conditions == self.conditions:
            return
        if self.conditions.keys() - conditions.keys():  # only a new copy has its own values
            self.close()
        before, self.conditions = self.conditions, conditions
        try:
            with self.borrowed():  # with none open, one is made to find a wrong name at once
                if self._open:
                    for env in self._open.values():
                        self.apply(env)
                elif conditions.keys() - before.keys():
                    self._make()
        except BaseException:
            self.conditions = before
            raise

    def take_back(self, batch: EnvBatch) -> None:
        envs, batch.envs = batch.envs, []
        for env in envs:
            self._put_away(env)

    def _put_away(self, env: Env) -> None:
        if id(env) in self._open:  # unless `close` has been first
            if self.source.renew:
                self.source.close(self._open.pop(id(env)))
            else:
                self._idle.append(env)

    @contextmanager
    def lent(self) -> Iterator[Env]:
        """One copy. If its use fails, nothing stays open."""
        env = self._idle.pop() if self._idle else self._make()
        try:
            yield env
        except BaseException:
            self.close()
            raise
        self._put_away(env)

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
        """Every copy, also those that are lent out, and also if one of them raises."""
        envs, self._open, self._idle = self._open.values(), {}, []
        with ExitStack() as stack:
            for env in envs:
                stack.callback(self.source.close, env)
