"""The off-policy learner in a run: bits, folders, spaces, goals and findings."""

import dataclasses
import os
import shutil
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from support import assert_same
from support.envs import Point
from support.hard_envs import Steering
from support.image_envs import Catch
from support.partial_envs import Cue
from support.simulators import Auction, Levers, Sign, codes, plain_score
from support.unsteady import Fatal, Unsteady

import rayopt
from rayopt.rl.learners.off_policy.solver import OffPolicy

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rayopt.FindingWarning")]
train = partial(rayopt.train, learner="off-policy", shards=0, eval_episodes=5)


@pytest.fixture(autouse=True)
def small(monkeypatch):
    lighter = {"warm_up": 200, "width": 32, "minibatch": 64, "reuse": 0.4, "step_size": 3e-3}
    monkeypatch.setattr(OffPolicy, "_config", dataclasses.replace(OffPolicy._config, **lighter))


@pytest.mark.usefixtures("shared_ray")
def test_shards_a_lost_one_and_a_resume_give_the_same_bits(tmp_path):
    options = {"envs": 4, "eta": 25, "buffer_bytes": 25_000}
    options["env_kwargs"] = {"marker": tmp_path / "killed", "driver": os.getpid()}
    whole = train(Fatal, steps=12, **options)
    assert train(Fatal, steps=7, out=tmp_path / "run", **options | {"shards": 2}).faults
    assert_same(train(Fatal, steps=12, out=tmp_path / "run", resume=True, **options), whole)
    assert whole.cost.work == whole.cost.eta_batch == 1200


def test_a_checkpoint_writes_only_new_rows_and_a_kill_before_it_loses_nothing(tmp_path):
    go = partial(train, Point, buffer_bytes=25_000, checkpoint_seconds=0, resume=True)
    run, killed = tmp_path / "run", tmp_path / "killed"
    go(steps=9, out=run)
    shutil.copytree(run, killed)
    before = {path: path.stat().st_mtime_ns for path in (run / "replay_buffer").iterdir()}
    go(steps=10, out=run)
    after = {path: path.stat().st_mtime_ns for path in (run / "replay_buffer").iterdir()}
    assert len(after.items() - before.items()) == 1
    assert len(after) < 8  # those that the ring has left behind are gone
    # The kill comes after the buffer's file and before the checkpoint.
    shutil.rmtree(killed / "replay_buffer")
    shutil.copytree(run / "replay_buffer", killed / "replay_buffer")
    assert_same(go(steps=14, out=killed), go(steps=14, out=tmp_path / "whole"))
    max((killed / "replay_buffer").iterdir()).unlink()
    with pytest.raises(rayopt.FolderError, match="missing from its replay_buffer"):
        go(steps=15, out=killed)


def test_its_policy_is_like_any_other(cli):
    flags = "--learner off-policy --max-work 1500 --shards 0 --out a"
    cli("train", "support.envs:Point", *flags.split())
    assert "off-policy" in cli("resume", "a", "--max-work", 2500, "--shards", 0)
    assert rayopt.evaluate("a", episodes=20).mean > -4  # standing still has -30
    assert "Is it learning?" in rayopt.report("a").read_text()
    policy, rows = rayopt.load_policy("a"), np.float32([[-0.5], [0.02]])
    np.testing.assert_allclose(policy.module()(torch.tensor(rows)), policy(rows), atol=1e-5)
    other = rayopt.train(Point, start_from="a", steps=1, batch_steps=200, shards=0)
    assert plain_score(Point(), train(Point, start_from=other.policy, steps=6).policy, 20) > -4


@pytest.mark.parametrize(
    ("env", "options", "least"),
    [
        (partial(Auction, "observation"), {}, 4.5),
        (partial(gym.vector.SyncVectorEnv, [Sign] * 4), {}, 4.5),
        (Levers, {}, 2.6),
        (partial(Cue, delay=3), {"memory": True, "max_work": 4000}, 0.9),
        (partial(Unsteady, "nan raises", every=300), {}, -5),
    ],
    ids=["masks", "vector", "dict", "memory", "failures"],
)
def test_it_learns_in_any_space(env, options, least):
    result = train(env, **{"max_work": 2500, "eval_episodes": 40} | options)
    assert np.median(result.evaluation.returns) >= least


class Turning(Sign):
    side = 0

    def pay(self, action):
        return float(super().pay(action) != self.side)


def test_a_curriculum_leaves_the_old_steps_behind():
    def turn(step):
        if step.index == 15:
            step.configure(side=1)

    assert train(Turning, steps=26, callback=turn, eval_episodes=40).evaluation.mean > 4.3


class Dot(gym.Env):
    """It is paid only within 0.05 of a goal in a square, less an effort that the info has."""

    action_space = gym.spaces.Box(-1, 1, (2,))
    observation_space = gym.spaces.Dict(achieved_goal=action_space, desired_goal=action_space)
    max_episode_steps = 15

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.goal = np.float32(self.np_random.uniform(-0.8, 0.8, (2, 2)))
        self.time = 0
        return {"achieved_goal": self.place, "desired_goal": self.goal}, {}

    def compute_reward(self, achieved, desired, info):
        """For one pair only."""
        return float(np.linalg.norm(achieved - desired) < 0.05) - 1 - info["effort"]

    def step(self, action):
        self.place, self.time = np.clip(self.place + 0.2 * action, -1, 1), self.time + 1
        info = {"effort": 0.02 * float(action @ action)}
        reward = self.compute_reward(self.place, self.goal, info)
        seen = {"achieved_goal": self.place, "desired_goal": self.goal}
        return seen, reward, False, self.time == 15, info | {"is_success": reward > -0.5}


class Arrival(Dot):
    def compute_terminated(self, achieved, desired, info):
        return np.linalg.norm(achieved - desired) < 0.05

    def step(self, action):
        seen, reward, _, *rest = super().step(action)
        return seen, reward, reward > -0.5, *rest


@pytest.mark.parametrize("env", [Dot, Arrival])
def test_goals_are_relabelled_in_hindsight(env):
    result = train(env, max_work=4000, eval_episodes=30)
    assert (result.evaluation.success_rate > 0.7, codes(result)) == (True, [])


def test_rewards_that_compute_reward_does_not_give_are_not_relabelled():
    scaled = partial(gym.wrappers.TransformReward, func=lambda reward: 10 * reward)
    assert codes(train(Dot, wrappers=[scaled], steps=3)) == ["no_hindsight"]


def test_the_default_learner_says_when_this_one_would_serve_better(monkeypatch):
    monkeypatch.setattr("rayopt.rl.learners.actor_critic.advice._LONG_WAIT", 0.05)
    slow = partial(Steering, pause=0.002, length=5)
    for env, found in [(Dot, ["has_goals"]), (slow, ["dear_steps"])]:
        assert codes(rayopt.train(env, steps=1, batch_steps=100, shards=0)) == found


def test_a_run_that_has_learnt_nothing_says_why():
    assert codes(train(Point, steps=1)) == ["no_updates"]
    assert codes(train(Point, env_kwargs={"gain": 0}, steps=4)) == ["no_updates"]


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (Catch, {}, "no convolutions.*--no-convolution"),
        (Point, {"network": torch.nn.Linear(1, 1)}, "network="),
        (Point, {"buffer_bytes": 1000}, "raise --buffer-bytes"),
        (Point, {"buffer_bytes": 1e15}, "the limit is"),
        (Point, {"eta": "4:16"}, "give one level"),
        (Point, {"gae": 0.9}, "--learner actor-critic"),
    ],
)
def test_what_it_lacks_is_refused_by_name(env, options, message):
    with pytest.raises(rayopt.SettingsError, match=message):
        train(env, steps=1, **options)
