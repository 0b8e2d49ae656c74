"""A PettingZoo env as one whose episodes have several lanes, each with at most one agent in it.

All lanes last as long as the episode. So an agent that leaves still answers for what becomes of the
others, and one that joins late finds its lane waiting.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from rayopt.core import Array, Json, SettingsError
from rayopt.rl.envs import infos, masks, spaces, step_api
from rayopt.rl.envs.legacy import Adapter
from rayopt.rl.envs.roster import Roster, of_reset, slices, spaces_of


def has_agents(env: Any) -> bool:
    """Whether it has PettingZoo's API, in which a space is a method of an agent's name."""
    return callable(getattr(env, "action_space", None)) and not hasattr(env, "default_params")


def parallel(env: Any, name: str) -> Any:
    """The env with the parallel API."""
    if not hasattr(env, "agent_iter"):
        return env
    if not getattr(env, "metadata", {}).get("is_parallelizable"):
        raise SettingsError(
            f"the agents of {name} take turns, and rayopt trains only those that act at once: its "
            "metadata lacks is_parallelizable. If the env moves on only after all have acted, set "
            "that; else wrap it as a Gymnasium env in which one agent acts and the others are fixed"
        )
    from pettingzoo.utils.conversions import aec_to_parallel

    return aec_to_parallel(env)


class Agents(Adapter):
    """Its observations, actions and rewards have a row for each lane.

    A lane's reward is the mean of its kind's, or with `own_rewards` its agent's. Its info has the
    mean of each number over all agents.
    """

    def __init__(self, env: Any, roster: Roster, own_rewards: bool) -> None:
        self.env, self._roster, self._own_rewards = env, roster, own_rewards
        self.observation_space, self.action_space = roster.observation_space, roster.action_space
        self.metadata = dict(getattr(env, "metadata", {}))
        self.render_mode = getattr(env, "render_mode", None)
        self._author = type(getattr(env, "unwrapped", env)).__name__
        self._kind_of: list[int] = roster.kind_of.tolist()
        self._masks = [masks.Masks(kind.action_space) for kind in roster.kinds]
        self._legal = slices([one.width for one in self._masks], roster.columns[-1].stop)
        self._listed = [name for kind in roster.kinds for name in kind.names] * roster.listed
        self._blank = np.zeros((len(self._kind_of), self._legal[-1].stop), np.float32)
        self._blank[:, self._legal[0].start :] = 1
        #: By lane, the observation of its agent, if it has one.
        self.seen: dict[int, Any] = {}
        self._lanes: dict[Any, int] = {}
        self._acting: list[Any] = []

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> tuple[Array, Json]:
        seen, said = of_reset(self.env, seed)
        self._lanes = {name: lane for lane, name in enumerate(self._listed)}
        self._admit(list(self.env.agents))
        return self._rows(seen, said, f"{self._author}.reset"), {}

    def step(self, actions: Any) -> Any:
        given, lanes, method = [*map(spaces.each, actions)], self._lanes, f"{self._author}.step"
        answer = self.env.step({a: given[self._kind_of[lanes[a]]][lanes[a]] for a in self._acting})
        if not (len(answer) == 5 and all(isinstance(part, Mapping) for part in answer)):
            step_api.refuse(method, "the values", answer, "it must return five dicts by agent")
        seen, rewards, terminated, truncated, said = answer
        self._admit([a for a in self.env.agents if not (terminated.get(a) or truncated.get(a))])
        gains, info = np.zeros(len(self._kind_of)), defaultdict[Any, float](float)
        for agent in filter(lanes.__contains__, rewards):
            gains[lanes[agent]] = step_api.one_number(method, "the reward", rewards[agent])
        for agent in filter(lanes.__contains__, said):
            for key, value in (said[agent] or {}).items():
                if not math.isnan(number := infos.number(value)) or isinstance(value, float):
                    info[key] += number * self._roster.weight
        if not self._roster.listed:  # a lane is free only from the next step, so memory is wiped
            self._lanes = {agent: lanes[agent] for agent in self._acting}
            gains *= len(gains)
        if not self._own_rewards:
            kinds = self._roster.kind_of
            gains = (np.bincount(kinds, gains) / np.bincount(kinds))[kinds]
        cut = not self._acting and any(truncated.values())
        return self._rows(seen, said, method), gains, not (self._acting or cut), cut, dict(info)

    def _admit(self, agents: list[Any]) -> None:
        """These act next, and each needs a lane."""
        self._acting, kinds = agents, self._roster.kinds
        for agent in (agent for agent in agents if agent not in self._lanes):
            own, taken = spaces_of(self.env, agent), set(self._lanes.values())
            free = (
                i for i, k in enumerate(self._kind_of) if i not in taken and kinds[k].suits(*own)
            )
            if self._roster.listed or (lane := next(free, None)) is None:
                raise SettingsError(
                    f"there is no room for {agent!r}, who has joined {self._author}; list every "
                    "agent that may come in possible_agents"
                )
            self._lanes[agent] = lane

    def _rows(self, seen: Mapping[Any, Any], said: Mapping[Any, Any], method: str) -> Array:
        roster, rows, self.seen = self._roster, self._blank.copy(), {}
        for agent in self._acting:
            if agent not in seen:
                raise SettingsError(f"{method} gave no observation for {agent!r}, who is to act")
            kind = roster.kinds[k := self._kind_of[lane := self._lanes[agent]]]
            rows[lane, k], self.seen[lane] = 1, seen[agent]
            rows[lane, roster.columns[k]] = step_api.row(
                kind.observation_space, seen[agent], method
            )
            if kind.mask_place:
                reader, info = self._masks[k], said.get(agent) or {}
                legal = reader.flat(*reader.read(kind.mask_place, self, seen[agent], info))
                if legal.any():  # an agent that waits has no legal action, and its own is ignored
                    rows[lane, self._legal[k]] = legal
        return rows

    def render(self) -> Any:
        return self.env.render()
