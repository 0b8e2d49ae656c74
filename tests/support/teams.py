"""Small PettingZoo envs whose best policies are known."""

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv


class Game(ParallelEnv):
    """Each agent sees a random sign. A subclass says what its actions earn, and who is in play."""

    metadata, render_mode, length = {"name": "game"}, None, 8
    possible_agents = ("player_0", "player_1", "player_2")
    seen, choice = spaces.Box(-1, 1, (1,)), spaces.Discrete(2)

    def observation_space(self, agent):
        return self.seen

    def action_space(self, agent):
        return self.choice

    def reset(self, seed=None, options=None):
        self.rng, self.time, self.agents = np.random.default_rng(seed), 0, self.first()
        return self.look(self.agents), {agent: self.info(agent) for agent in self.agents}

    def first(self):
        return list(self.possible_agents)

    def next(self, actions):
        return self.agents

    def info(self, agent):
        return {}

    def look(self, agents):
        self.signs = {agent: int(self.rng.integers(2)) for agent in agents}
        return {agent: np.float32([2 * sign - 1]) for agent, sign in self.signs.items()}

    def step(self, actions):
        assert set(actions) == set(self.agents)
        rewards, self.time = self.earn(actions), self.time + 1
        after, over = self.next(actions), self.time >= self.length
        everyone = list(dict.fromkeys([*self.agents, *after]))
        self.agents = [] if over else after
        left = {agent: agent not in after for agent in everyone}
        rewards = {agent: float(rewards.get(agent, 0)) for agent in everyone}
        seen = self.look(everyone)
        return seen, rewards, left, dict.fromkeys(left, over), {a: self.info(a) for a in everyone}


class Commons(Game):
    """Action 1 earns 1, and takes 1 from each of the two others. It also costs 1."""

    def earn(self, actions):
        self.taken = actions
        return {agent: 2 * own - sum(actions.values()) for agent, own in actions.items()}

    def info(self, agent):
        return {"cost": float(self.taken.get(agent, 0))} if self.time else {}


class Sacrifice(Game):
    """An agent that first sees +1 may leave at once for 1, and each who stays gains 1 a step."""

    def next(self, actions):
        return [a for a in self.agents if not (self.time == 1 and actions[a] and self.signs[a])]

    def earn(self, actions):
        if not self.time:
            return {agent: -float(own and self.signs[agent]) for agent, own in actions.items()}
        return dict.fromkeys(actions, len(self.possible_agents) - len(self.agents))


class Shifts(Game):
    """Workers come and go under ever new names. Each earns by giving the first sign that it saw."""

    possible_agents = None

    def first(self):
        self.hired, self.firsts = 1, {}
        return ["worker_0"]

    def next(self, actions):
        self.hired += 1
        return [*self.agents[-2:], f"worker_{self.hired - 1}"]

    def earn(self, actions):
        self.firsts = self.signs | self.firsts
        return {agent: own == self.firsts[agent] for agent, own in actions.items()}


class Unlike(Game):
    """A picker earns 1,000 for naming its sign among legal actions, and a steerer has a Box."""

    possible_agents = ("picker_0", "steerer_0", "picker_1")
    wide, wheel, picks = (
        spaces.Box(0, 400, (2,)),
        spaces.Box(-5, 5, (1,)),
        spaces.Discrete(3, start=1),
    )

    def observation_space(self, agent):
        return self.wide if "steerer" in agent else self.seen

    def action_space(self, agent):
        return self.wheel if "steerer" in agent else self.picks

    def info(self, agent):
        return {} if "steerer" in agent else {"action_mask": np.int8([1, 1, 0])}

    def look(self, agents):
        seen = super().look(agents)
        return seen | {"steerer_0": np.float32([300 + self.signs["steerer_0"], 7])}

    def earn(self, actions):
        assert 3 not in (actions["picker_0"], actions["picker_1"])
        steered = -abs(float(actions["steerer_0"][0]) - (4 * self.signs["steerer_0"] - 2))
        picked = {a: 1000 * (actions[a] == 1 + self.signs[a]) for a in actions if "picker" in a}
        return picked | {"steerer_0": steered}


def returns(env, policy, episodes=20):
    """By agent, the mean return in a plain loop."""
    totals = {}
    for seed in range(episodes):
        (seen, infos), _ = env.reset(seed=seed), policy.reset()
        while env.agents:
            actions = {
                agent: policy.for_agent(agent)(seen[agent], infos[agent].get("action_mask"))
                for agent in env.agents
            }
            seen, rewards, _, _, infos = env.step(actions)
            for agent, reward in rewards.items():
                totals[agent] = totals.get(agent, 0) + reward / episodes
    return totals
