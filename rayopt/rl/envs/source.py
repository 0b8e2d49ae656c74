"""From whatever names an environment to something that any process can build it from."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from rayopt.core import (
    Array,
    Claims,
    Findings,
    Json,
    RayoptError,
    SettingsError,
    checks,
    loading_on_shard,
    sizes,
)
from rayopt.rl.envs import (
    agents,
    atari,
    goals,
    legacy,
    makers,
    masks,
    pooled,
    seeding,
    spaces,
    step_api,
    traits,
    wrappers,
)
from rayopt.rl.envs.copies import Copies, Upkeep
from rayopt.rl.envs.external_state import ExternalState
from rayopt.rl.envs.legacy import Env
from rayopt.rl.envs.makers import EnvLike, explain, holds_connection
from rayopt.rl.envs.roster import Roster, muster
from rayopt.rl.envs.scalar import ScalarFunctions
from rayopt.runs import private

#: Where an env has no time limit, episodes stop here.
DEFAULT_HORIZON = 1000
#: The seeds on which the first reset may fail.
_TRIES = 3
Wrapper = Callable[[Any], Env]


class EnvSource:
    """Builds copies of an environment, and knows its spaces, its time limit and its quirks.

    It keeps a spec and not an id, because other processes have registries of their own.
    """

    def __init__(
        self,
        env: EnvLike,
        env_kwargs: Mapping[str, Any] | None = None,
        wrappers: Sequence[Wrapper] = (),
        *,
        max_envs: int | None = None,
        horizon: int | None = None,
        masks: bool = True,
        max_failure_rate: float | None = None,
        step_timeout: float | None = None,
        renew_envs: int | None = None,
        reward_range: Sequence[float] | None = None,
        limits: Mapping[str, float] | None = None,
        own_rewards: bool = False,
        max_setup: float = math.inf,
    ) -> None:
        #: By name in the info, the most that a cost may add up to in an episode, on average.
        self.limits = traits.checked_limits({} if limits is None else limits)
        #: The entries of each step's info that are kept. Those costs come first.
        self.watched: tuple[str, ...] = tuple(self.limits)
        #: Of a PettingZoo env: its agents, whether each earns for itself, and the steps taken to
        #: find them.
        self.roster: Roster | None = None
        self.own_rewards, self.roster_steps = own_rewards, 0
        #: What every reward is clipped to.
        self.reward_range = None if reward_range is None else traits.checked_range(reward_range)
        #: The steps that checking and measuring it may still take, under `max_env_steps`.
        self.max_setup = max_setup
        self.upkeep = Upkeep.checked(max_failure_rate, step_timeout, renew_envs)
        self.copies = Copies(self.upkeep)
        #: How the user can play a failed episode again.
        self.replay_command = "rayopt.replay(finding, env=...)"
        self.kwargs, self.wrappers = dict(env_kwargs or {}), tuple(wrappers)
        self.max_envs = None if max_envs is None else checks.whole("max_envs", max_envs)
        self.findings = Findings()
        #: The most instances that a process may hold open.
        self.cap = self.max_envs
        #: What the check found: whether a seed fixes an episode, and what it takes for that.
        self.replays, self.reseed, self.built_alike = True, False, False
        #: Whether it has been seen to use a global random generator.
        self.draws_globally = False
        #: Whether `make` gives the user's own object, and whether this is a shard's source.
        self.lent = self.sent = False
        #: The envs that the user has asked of a batched simulator which we cut anew.
        self.envs = 0
        self._atari = self._connected = False
        self._factory = env if isinstance(env, partial) else None
        self._resolve(makers.find(env) if isinstance(env, str) else env)
        numbered = self.given is None and "index" not in self.kwargs
        self._index = makers.index_kind(self.spec or self._maker) if numbered else None
        for seed in range(_TRIES):
            sample, failed = self.lend() if self.given is not None else self.make(), False
            try:
                spaces.require_bounded(*traits.own_spaces(sample))
                # Some envs settle their spaces only as they are reset.
                first = (
                    None if isinstance(sample, gym.vector.VectorEnv) else self._reset(sample, seed)
                )
                self._inspect(sample, horizon)
                #: Where the env keeps its action mask, if it has one.
                self.mask_place = self._find_mask(sample, seed, first) if masks else None
                #: Whether each episode needs a new copy.
                self.renew = not (self.lent or self.lanes) and traits.keeps_its_world(sample)
                break
            except Exception as error:
                failed = not isinstance(error, RayoptError)
                if not (failed and self.upkeep.forgives(error) and seed + 1 < _TRIES):
                    raise
            finally:
                self.close(sample, own=self.given is None, failed=failed)

    def _resolve(self, maker: Any) -> None:
        #: Set where the env is nothing but a user's compiled dynamics.
        self.dynamics = maker if isinstance(maker, ScalarFunctions) else None
        self.spec = maker if isinstance(maker, EnvSpec) else None
        #: Set where the user gave an instance.
        self.given: Any = None
        self._maker: Callable[..., Any]
        if self.spec:
            self.name = self.spec.id
            self._maker = partial(gym.make, self.spec, disable_env_checker=True)
        elif self.dynamics:
            self.name, self._maker = "dynamics", self.dynamics.make_env
        elif pooled.is_pool(maker) and not self.kwargs:
            self._take_pool(maker)
        elif hasattr(maker, "step") and not isinstance(maker, type):
            if self.kwargs:
                raise SettingsError("an env that is built already takes no env_kwargs")
            self.name, self.given = type(getattr(maker, "unwrapped", maker)).__name__, maker
            self._maker, self._connected = partial(copy.deepcopy, maker), holds_connection(maker)
            if self._connected:
                self.use_given("a copy would close its pipes to other processes")
        elif callable(maker):
            self.name, self._maker = getattr(maker, "__name__", type(maker).__name__), maker
        else:
            raise SettingsError(f"env must be an id, a class or a factory, got {maker!r}")

    def _take_pool(self, pool: Any) -> None:
        """From now on, build small pools like it, which can spread over shards."""
        self.name, config = pooled.settings_of(pool)
        self.envs, self._index = pool.num_envs, None
        lanes = min(pooled.LANES, self.max_envs or pooled.LANES)
        self._maker = partial(pooled.build, self.name, config, lanes)

    def _inspect(self, sample: Env, horizon: int | None) -> None:
        parts = wrappers.layers(sample)
        #: The class that wrote `reset` and `step`, for messages.
        self.author, self._atari = type(parts[-1]).__name__, atari.is_vector(parts[-1])
        if self.given is None and self.cap != 1:
            self._try_second(parts[-1])
        traits.refuse_statistics(parts)
        self.vector = isinstance(sample, gym.vector.VectorEnv)
        #: What one copy holds: the envs of a vector env, and the lanes for an env's agents.
        self.per_copy: int = sample.num_envs if isinstance(sample, gym.vector.VectorEnv) else 1
        self.agents = len(self.roster.kind_of) if self.roster else 1
        #: Either of those, or None for a plain env.
        self.lanes = self.per_copy * self.agents if self.vector or self.roster else None
        if self.roster:
            self.name = str(sample.metadata.get("name", self.name))
        elif self.own_rewards:
            raise SettingsError(f"--own-rewards is for several agents, and {self.name} has one")
        self.observation_space, self.action_space = traits.own_spaces(sample)
        #: The names of its wrappers, where those can be seen.
        self.wrapped_in = wrappers.names(parts)
        #: As the env states it. `action_space` has the bounds that a ClipAction hides.
        self.stated_actions = self.action_space
        self.action_space = wrappers.action_space_within(parts, self.action_space)
        self._leave_out_text()
        self.has_goals = goals.offered(sample, self.observation_space)
        if self.max_envs and self.cap:
            if self.max_envs < self.per_copy:
                raise SettingsError(
                    f"{self.name} holds {self.lanes} envs, which is above max_envs={self.max_envs}"
                )
            # The user's own instance is open too.
            self.cap = min(self.cap, self.max_envs // self.per_copy - (self.given is not None))
            if not self.cap:
                self.keep_to_given()
        self.time_limit = wrappers.time_limit(sample)
        #: The return at which the env is registered as solved, where that still applies.
        self.threshold = makers.threshold(sample.spec)
        if horizon is not None and checks.whole("horizon", horizon) < (self.time_limit or math.inf):
            self.time_limit, self.threshold = int(horizon), None
        #: Where episodes stop, unless another horizon is given.
        self.horizon = self.time_limit or DEFAULT_HORIZON
        self.external_state = ExternalState([*map(type, parts), self._maker, *self.wrappers])
        for name in self.kwargs:
            self.external_state.watch(f"env_kwargs[{name!r}]", partial(self.kwargs.get, name))
        for layer in [] if self.given is None else wrappers.layers(self.given):
            for name in (name for name in getattr(layer, "__dict__", ()) if name != "env"):
                self.external_state.watch(f"env.{name}", partial(getattr, layer, name, None))

    def _leave_out_text(self) -> None:
        space, texts = spaces.without_text(self.observation_space)
        if texts and spaces.leaves(space):
            self.observation_space, names = space, ", ".join(map(repr, texts))
            self.findings.add(
                "text_left_out",
                f"the policy does not read the text in the observation's {names}",
                "if the task depends on it, turn it into numbers with a wrapper",
            )

    def _try_second(self, first: Env) -> None:
        try:
            second = self.make()
        except Exception as error:
            self.one_at_a_time(
                "one_copy",
                f"a second copy of {self.name} cannot be open beside the first "
                f"({self.redacted(repr(error)):.120})",
                "if that is expected, give --max-envs 1, or --envs N to play one on each of N "
                "shards",
            )
            return
        if wrappers.layers(second)[-1] is first:
            self.lent = True
            self.one_at_a_time(
                "one_object",
                f"the factory gives the same {self.author} every time",
                "build a new env inside the factory, which trains faster",
            )
        self.close(second)

    def _reset(self, sample: Env, seed: int) -> Any:
        with seeding.GlobalSeed(0):
            return self.copies.of(sample).call(partial(sample.reset, seed=seed))

    def _find_mask(self, sample: Env, seed: int, answer: Any) -> str | None:
        if self.roster:
            return "info" if any(kind.mask_place for kind in self.roster.kinds) else None
        if not masks.choices(self.action_space):
            return None
        observation, info = self._reset(sample, seed) if self.lanes else step_api.of_reset(answer)
        if place := masks.place_of(sample, observation, info := step_api.by_key(info)):
            reader = masks.Masks(self.action_space)
            try:
                reader.flat(*reader.read(place, sample, observation, info), self.lanes or 1)
            except SettingsError as error:
                message = f"the mask is not used, since {self.author}'s {error}"
                self.findings.add("mask_unused", message, "mend it, or illegal actions will come")
                return None
        return place

    def spend_on_setup(self, steps: int) -> None:
        """Before so many steps of a check or a measurement: refuse those beyond the cap."""
        self.max_setup -= 0 if self.sent else steps
        if self.max_setup < 0:
            raise SettingsError(
                f"--max-env-steps leaves too few steps for the check of {self.name}; raise it"
            )

    def _spend_on_roster(self, steps: int) -> None:
        self.spend_on_setup(steps)
        self.roster_steps += steps

    def clip_rewards(self, rewards: Array, lanes: list[int]) -> list[int]:
        """Bring these lanes' rewards within `reward_range`, and return the lanes that were not."""
        if self.reward_range is None:
            return []
        low, high = self.reward_range
        if outside := [lane for lane in lanes if rewards[lane] < low or rewards[lane] > high]:
            rewards[outside] = rewards[outside].clip(low, high)
        return outside

    def one_at_a_time(self, code: str, cause: str, remedy: str) -> None:
        self.cap = 1
        self.findings.add(code, f"{cause}, so each process runs one env", remedy)

    def keep_to_given(self) -> None:
        """Use the user's instance itself from now on, and no copies of it."""
        self.lent, self.renew, self.cap = True, False, 1

    def use_given(self, cause: str) -> None:
        """The same, with a finding."""
        self.keep_to_given()
        self.one_at_a_time(
            "not_copied",
            f"the {self.name} that you gave is used itself, since {cause}",
            "give a function that builds it, which trains faster and can go to shards",
        )

    def redacted(self, text: str) -> str:
        """An env's own words, without the values of its arguments, which may be secrets."""
        return private.redacted(text, self.kwargs | self._bound_arguments())

    def _bound_arguments(self) -> Json:
        """Those that a `partial` holds, of the user's factory or of a wrapper."""
        held = {"env": self._factory} | {f"wrapper {i}": w for i, w in enumerate(self.wrappers)}
        return {
            f"{owner}: {key}": value
            for owner, one in held.items()
            if isinstance(one, partial)
            for key, value in [*enumerate(one.args), *one.keywords.items()]
        }

    def make(self, **extra: str) -> Env:
        return self.copies.open(partial(self._build, self.kwargs | extra), bool(self._index))

    def _build(self, kwargs: Json, index: int) -> Env:
        if self.given is not None and self.lent:
            return self.lend()
        maker = self._maker
        if self._index:
            by_place = self._index == "POSITIONAL_ONLY"
            maker = partial(maker, index) if by_place else partial(maker, index=index)
        makers.route_mujoco_warnings(self.spec)
        try:
            with (
                seeding.GlobalSeed(0) if self.built_alike else nullcontext(),
                atari.one_thread() if self._atari else nullcontext(),
            ):
                if pooled.is_pool(env := maker(**kwargs)):
                    self._take_pool(env)
                    env = self._maker()
                return self._wrapped(env)
        except (gym.error.Error, ImportError, TypeError) as error:
            error.args = tuple(self.redacted(a) if isinstance(a, str) else a for a in error.args)
            raise explain(error, self.name) from error
        except MemoryError as error:
            raise SettingsError(
                f"{self.name} does not fit into memory ({error}); the limit on the size of an "
                f"observation is {sizes.OBSERVATION:,}"
            ) from None

    def lend(self) -> Env:
        guarded = self.wrappers and isinstance(self.given, gym.vector.VectorEnv)
        return self._wrapped(wrappers.Borrowed(self.given) if guarded else self.given)

    def _wrapped(self, env: Any) -> Env:
        several = agents.has_agents(env)
        env = env if several else legacy.modern(env, self.name)
        try:
            for wrapper in self.wrappers:
                env = wrapper(env)
            if several and agents.has_agents(env):
                env = agents.parallel(env, self.name)
                self.roster = self.roster or muster(env, self._spend_on_roster)
                env = agents.Agents(env, self.roster, self.own_rewards)
            elif several:
                env = legacy.modern(env, self.name)
        except BaseException:
            self.close(env, own=self.given is None)
            raise
        return env

    def close(self, env: Env, *, own: bool = True, failed: bool = False) -> None:
        """The user's own object is left open."""
        self.copies.close(env, ours=own and (self.sent or not self.lent), failed=failed)

    def worn(self, env: Env) -> bool:
        """Whether it is time to remake it."""
        return self.copies.of(env).steps >= (self.upkeep.renew_envs or math.inf)

    def share_indices(self, claims: Claims | None) -> None:
        if self._index:
            self.copies.share_indices(claims)

    def __getstate__(self) -> dict[str, Any]:
        if self._connected:
            raise TypeError(f"the {self.name} that you gave holds pipes of this process")
        return {name: value for name, value in vars(self).items() if name != "copies"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, sent=loading_on_shard.get())
        self.copies = Copies(self.upkeep, on_shard=self.sent)

    def describe(self) -> Json:
        wrappers = [
            getattr(getattr(w, "func", w), "__name__", type(w).__name__) for w in self.wrappers
        ]
        found: Json = {"env": self.name, "env_id": self.spec and self.spec.id}
        found |= {"env_kwargs": self.kwargs, "wrappers": wrappers}
        found |= {"reward_range": self.reward_range, "bound_arguments": self._bound_arguments()}
        found |= {"limits": self.limits} if self.limits else {}
        found |= {"own_rewards": self.own_rewards} if self.roster else {}
        return found | {"max_envs": self.max_envs, "time_limit": self.time_limit}
