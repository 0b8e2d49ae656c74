"""PettingZoo envs: who shares a policy, what it maximises, and agents that come and go."""

import numpy as np
import pytest
import torch
from feeders import Feeders, feeders_rule
from mpe2 import simple_speaker_listener_v4, simple_spread_v4
from pettingzoo.test.example_envs import generated_agents_env_v0, generated_agents_parallel_v0
from support.teams import Commons, Sacrifice, Shifts, Unlike, returns

import rayopt


@pytest.mark.parametrize(("own_rewards", "each"), [(False, 0), (True, -8)])
def test_a_kind_maximises_its_sum_unless_each_is_to_earn_for_itself(own_rewards, each):
    result = rayopt.train(Commons, own_rewards=own_rewards, max_work=10_000, shards=0)
    assert list(returns(Commons(), result.policy).values()) == pytest.approx([each] * 3)
    assert result.evaluation.mean == pytest.approx(each)
    assert result.policy([1.0]) == own_rewards
    assert result.cost.work == result.cost.eta_batch


def test_an_agent_leaves_where_that_serves_those_who_stay():
    policy = rayopt.train(Sacrifice, max_work=25_000, shards=0).policy
    assert policy([1.0]) == 1


@pytest.mark.slow
def test_agents_that_join_have_memories_of_their_own_and_only_their_steps_count(monkeypatch):
    steps, step = [], Shifts.step
    monkeypatch.setattr(
        Shifts, "step", lambda env, given: steps.append(len(given)) or step(env, given)
    )
    result = rayopt.train(Shifts, memory=True, max_work=25_000, envs=16, shards=0)
    assert sum(steps) == result.cost.work + result.cost.evaluation + result.cost.setup
    # 21 is every step right, and a worker with no memory gets 14.5.
    assert sum(returns(Shifts(), result.policy).values()) > 19
    with pytest.warns(UserWarning, match="memory of its own"):
        type(result.policy)(result.policy.architecture, result.policy.x)([1.0])


@pytest.mark.slow
@pytest.mark.parametrize(("learner", "work"), [("actor-critic", 40_000), ("off-policy", 2500)])
def test_unlike_agents_learn_in_their_own_units_and_keep_to_their_masks(learner, work, cli):
    rayopt.train(Unlike, learner=learner, max_work=work, shards=0, out="run")
    policy = rayopt.load_policy("run")
    found = returns(Unlike(), policy)
    assert found["picker_0"] == found["picker_1"] == pytest.approx(8000)
    assert found["steerer_0"] > -6  # an idle one has -16
    with pytest.raises(rayopt.SettingsError, match="picker, steerer.*for_agent"):
        policy([1.0])
    with pytest.raises(rayopt.SettingsError, match="no agent 'driver'"):
        policy.for_agent("driver")
    if learner == "actor-critic":
        assert "picker 8000; steerer -" in cli("evaluate", "run", "--episodes", 5)
        assert "each kind of agent" in rayopt.report("run").read_text()
        assert "policy-picker.pt2" in cli("export", "run")
        seen, module = np.float32([[300, 7], [301, 7]]), torch.export.load("run/policy-steerer.pt2")
        wanted = policy.for_agent("steerer_0")(seen)
        np.testing.assert_allclose(module.module()(torch.tensor(seen)), wanted, atol=1e-4)


def test_a_limit_is_on_the_mean_cost_of_an_agent():
    options = {"limits": {"cost": 1}, "own_rewards": True, "max_work": 40_000}
    result = rayopt.train(Commons, shards=0, **options)
    assert result.status == "max_work"
    assert result.evaluation.info["cost"] == result.limits["cost"].cost == 0


def test_a_rule_scores_as_in_a_plain_loop_and_its_steps_are_written_by_agent(tmp_path):
    score = rayopt.evaluate(
        feeders_rule, env=Feeders, episodes=2, trajectories=tmp_path / "steps.npz"
    )
    steps, env = np.load(tmp_path / "steps.npz"), Feeders()
    for episode, mean in enumerate(score.returns):
        own, totals = steps["episode"] == episode, np.zeros(4)
        seen, _ = env.reset(seed=int(steps["seed"][own][0]))
        while env.agents:
            seen, rewards, *_ = env.step({a: feeders_rule(seen[a]) for a in env.agents})
            totals += list(rewards.values())
        assert mean == pytest.approx(totals.mean())
        assert np.bincount(steps["agent"][own], steps["reward"][own]) == pytest.approx(totals)


def test_a_failure_ends_the_episode_of_all_and_can_be_played_again():
    class Flaky(Commons):
        def earn(self, actions):
            if self.rng.random() < 0.01:
                raise ValueError("the solver broke down")
            return super().earn(actions)

    with pytest.warns(rayopt.FindingWarning):
        result = rayopt.train(Flaky, max_work=10_000, shards=0)
    assert returns(Commons(), result.policy)["player_0"] == 0
    (failed,) = (one for one in result.findings if one.code == "env_failed")
    with pytest.raises(ValueError, match="broke down"):
        rayopt.replay(failed, env=Flaky)


@pytest.mark.parametrize(
    ("env", "agents"),
    [
        (simple_spread_v4.env, "3 of agent"),
        (simple_speaker_listener_v4.parallel_env(), "1 of speaker; 1 of listener"),
    ],
)
def test_mpe_is_taken_as_a_factory_an_instance_or_by_turns(env, agents):
    report = rayopt.check_env(env, shards=0)
    assert (report.facts["agents"], report.facts["replays"], report.findings) == (agents, "yes", [])
    assert report.facts["episodes"].startswith("25 steps")


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (generated_agents_env_v0.env, {}, "take turns"),
        (generated_agents_parallel_v0.parallel_env, {}, "no room for .*possible_agents"),
        (Commons, {"solver": "absg"}, "several agents, which the paper's estimator"),
        (Commons, {"network": torch.nn.Linear(1, 2)}, "only the built-in network"),
        ("CartPole-v1", {"own_rewards": True}, "is for several agents"),
    ],
)
def test_what_cannot_be_trained_is_refused_with_the_reason(env, options, message):
    with pytest.raises(rayopt.SettingsError, match=message):
        rayopt.train(env, max_work=5000, shards=0, **options)
