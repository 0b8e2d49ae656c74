"""The agents of a PettingZoo env: their kinds, and the lane that each plays in.

A lane's flat observation has an entry for each kind, which is 1 while an agent of that kind is in
the lane. Then comes room for each kind's observation, and any masks.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from gymnasium import spaces as gym_spaces

from rayopt.core import Array, SettingsError, sizes
from rayopt.rl.envs import masks, numbers, seeding, spaces
from rayopt.rl.envs.spaces import Space

#: The random episodes, and the steps of each, that show the agents of an env which lists none.
_EPISODES, _STEPS = 3, 100
#: The most agents whose noise counts in the first deviation.
_NEIGHBOURS = 8


@dataclass(frozen=True)
class Kind:
    """The agents that have the same spaces, and so share a policy."""

    observation_space: Space
    action_space: Space
    names: tuple[Any, ...]
    lanes: int = 0
    mask_place: str | None = None

    def suits(self, observation_space: Space, action_space: Space) -> bool:
        """Whether an agent with these spaces is of this kind."""
        own = self.observation_space, self.action_space
        return all(map(spaces.alike, own, (observation_space, action_space)))


@dataclass(frozen=True)
class Roster:
    """The lanes of each kind lie together, in the order of the kinds."""

    kinds: tuple[Kind, ...]
    #: Whether the env has `possible_agents`. If not, an agent that joins takes a free lane.
    listed: bool

    @cached_property
    def kind_of(self) -> Array:
        """By lane."""
        return np.repeat(range(len(self.kinds)), [kind.lanes for kind in self.kinds])

    @cached_property
    def weight(self) -> float:
        """What a sum over agents is multiplied by in a return: 1 over their number, if known."""
        return 1 / len(self.kind_of) if self.listed else 1.0

    @property
    def team(self) -> int:
        """How many agents' noise one of them has to learn against. Beyond a few, most are far."""
        return min(len(self.kind_of) // len(self.kinds), _NEIGHBOURS)

    @cached_property
    def columns(self) -> list[slice]:
        """Of each kind's observation in a flat one."""
        widths = [spaces.width(kind.observation_space) for kind in self.kinds]
        return slices(widths, len(self.kinds))

    @cached_property
    def action_columns(self) -> list[slice]:
        """Of each kind, among the numbers of a lane's action."""
        return slices([numbers.count(kind.action_space) for kind in self.kinds])

    @property
    def observation_space(self) -> Space:
        """Of a lane."""
        return gym_spaces.Box(-np.inf, np.inf, (self.columns[-1].stop,))

    @property
    def action_space(self) -> Space:
        """Of a lane. Only its own kind's part reaches the env."""
        return gym_spaces.Tuple([kind.action_space for kind in self.kinds])

    @cached_property
    def labels(self) -> list[str]:
        """A name for each kind."""
        return labels_of([[*map(str, kind.names)] for kind in self.kinds])

    def acting(self, rows: Array) -> int:
        """How many of these observations are an agent's."""
        return int(np.count_nonzero(rows[:, : len(self.kinds)]))


def slices(widths: list[int], start: int = 0) -> list[slice]:
    """Of parts with these widths that lie side by side."""
    return [slice(*ends) for ends in pairwise(accumulate(widths, initial=start))]


def stem(name: str) -> str:
    """An agent's name without its number."""
    return name.rstrip("0123456789_- ")


def labels_of(names: list[list[str]]) -> list[str]:
    """For each kind, the stem of its agents' names, or else its first agent's name."""
    stems = [stem(own[0]) * (len({*map(stem, own)}) == 1) for own in names]
    return [s if s and stems.count(s) == 1 else own[0] for s, own in zip(stems, names, strict=True)]


def spaces_of(env: Any, agent: Any) -> tuple[Space, Space]:
    """An agent's observation space and its action space."""
    found = env.observation_space(agent), env.action_space(agent)
    if not all(isinstance(space, gym_spaces.Space) for space in found):
        raise SettingsError(f"the spaces of the agent {agent!r} are not Gymnasium's")
    return found


def of_reset(env: Any, seed: int | None) -> tuple[Mapping[Any, Any], Mapping[Any, Any]]:
    """Reset it, and return the observations and the infos."""
    answer = env.reset(seed=seed)
    if not (isinstance(answer, tuple) and [isinstance(a, Mapping) for a in answer] == [True] * 2):
        raise SettingsError(
            f"{type(env).__name__}.reset returned {answer!r:.60}; it must return two dicts by "
            "agent, of the observations and of the infos"
        )
    return answer


def muster(env: Any, spend: Callable[[int], None]) -> Roster:
    """The roster of a parallel env. `spend` is told of the agents' steps that it takes."""
    with seeding.GlobalSeed(0):
        infos, first = of_reset(env, 0)[1], list(env.agents)
        listed = list(getattr(env, "possible_agents", None) or ())
        sizes.within("the number of agents", len(listed or first), sizes.AGENTS)
        crowds = [{agent: spaces_of(env, agent) for agent in listed or first}]
        crowds += [] if listed else _crowds(env, spend)
    if not first:
        raise SettingsError(f"{type(env).__name__} has no agents after a reset")
    kinds: list[Kind] = []
    for agent, own in {agent: own for crowd in crowds for agent, own in crowd.items()}.items():
        if (i := next((i for i, kind in enumerate(kinds) if kind.suits(*own)), None)) is None:
            spaces.require_bounded(*own)
            kinds.append(Kind(*own, (agent,)))
        else:
            kinds[i] = replace(kinds[i], names=(*kinds[i].names, agent))
    in_infos = any(masks.KEY in (infos.get(agent) or ()) for agent in first)
    for i, kind in enumerate(kinds):
        most = max(len(set(kind.names).intersection(crowd)) for crowd in crowds)
        space, place = kind.observation_space, "info" if in_infos else None
        place = (
            "observation"
            if isinstance(space, gym_spaces.Dict) and masks.KEY in space.spaces
            else place
        )
        place = place if masks.choices(kind.action_space) else None
        # A trained policy may keep more agents in play than a random one has.
        kinds[i] = replace(kind, lanes=most if listed else 2 * most + 4, mask_place=place)
    return Roster(tuple(kinds), bool(listed))


def _crowds(env: Any, spend: Callable[[int], None]) -> list[dict[Any, tuple[Space, Space]]]:
    """The agents at each step of a few random episodes, with their spaces."""
    found, rng = [], np.random.default_rng(0)
    for seed in range(_EPISODES):
        seen, infos = of_reset(env, seed)
        for _ in range(_STEPS):
            if not (agents := list(env.agents)):
                break
            found.append({agent: spaces_of(env, agent) for agent in agents})
            actions = {}
            for agent in agents:
                (space := copy.deepcopy(env.action_space(agent))).seed(int(rng.integers(2**31)))
                holder = seen[agent] if isinstance(seen[agent], Mapping) else infos.get(agent)
                mask = (holder or {}).get(masks.KEY)
                named = mask is not None and isinstance(space, gym_spaces.Discrete)
                actions[agent] = space.sample(np.asarray(mask, np.int8) if named else None)
            spend(len(agents))
            seen, *_, infos = env.step(actions)
    return found
