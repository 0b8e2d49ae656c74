"""Policies that remember: in training, in a plain loop, after a resume and in an export."""

from functools import partial

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from support import assert_same
from support import simulators as sims
from support.image_envs import Catch
from support.partial_envs import Cue, cartpole_without_velocities
from support.simulators import plain_score, train

import rayopt
from rayopt.rl.collect.segments import TERMINATED
from rayopt.rl.envs.spaces import leaves, mapped
from rayopt.rl.policies.memory import Memory


def test_what_is_recalled_is_a_plain_account_of_the_episode():
    memory, rng = (
        Memory(2, 1, lags=3, action_lags=2, decays=(0.5, 0.9), first=True),
        np.random.default_rng(0),
    )
    seen, actions = rng.normal(size=(9, 2)), rng.normal(size=(9, 1))
    state, smooth = np.zeros((1, memory.size)), np.array([1, 0])
    for t in range(9):
        lags = [seen[max(t - lag, 0)] - smooth * seen[t] for lag in (1, 2, 3)]
        taken = [actions[t - lag] * (t >= lag) for lag in (1, 2)]
        traces = [decay ** np.arange(t)[::-1] @ seen[:t] for decay in (0.5, 0.9)]
        expected = np.hstack([np.log(1 + t), *lags, seen[0], *taken, *traces])
        np.testing.assert_allclose(memory.recall(state, seen[[t]], smooth)[0], expected)
        state = memory.after(state, seen[[t]], actions[[t]])


class Counting(gym.Env):
    """It shows the episode's step, plus 1, and lasts for a few or for many."""

    observation_space = spaces.Box(0, 99, (1,))
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.length = 0, self.np_random.choice([2, 3, 30])
        return np.float32([1]), {}

    def step(self, action):
        self.time += 1
        over = bool(self.time == self.length)
        short = over and self.length == 2
        return np.float32([self.time + 1]), float(action), short, over and not short, {}


def vector(mode):
    return gym.vector.SyncVectorEnv([Counting] * 3, autoreset_mode=mode)


@pytest.mark.parametrize(
    ("env", "options"),
    [(Counting, {}), (Counting, {"max_envs": 2})]
    + [(partial(vector, mode), {}) for mode in gym.vector.AutoresetMode],
)
def test_memory_carries_across_updates_and_is_cleared_between_episodes(env, options):
    state = train(env, memory=True, steps=6, batch_steps=42, envs=6, **options).state
    rows = np.vstack(
        [state["sample.observations"], state["sample.last"][state["sample.kinds"] != TERMINATED]]
    )
    shown, count = rows[:, 0], np.expm1(rows[:, 1])
    assert shown.max() > 22  # which is more than an update plays
    np.testing.assert_allclose(count, shown - 1, atol=1e-4)
    np.testing.assert_array_equal(rows[:, 2], np.where(shown > 1, -1, 0))


@pytest.mark.slow
def test_a_cue_is_recalled_in_training_in_a_plain_loop_and_from_the_folder(cli):
    flags = "--memory", "--max-work", 30_000, "--shards", 0, "--out", "run"
    cli("train", "support.partial_envs:Cue", *flags)
    assert rayopt.load_result("run").objective < -0.9
    assert rayopt.evaluate("run").mean > 0.9
    assert plain_score(Cue(), rayopt.load_policy("run")) > 0.9
    assert train(Cue, start_from="run", steps=1, eval_episodes=50).evaluation.mean > 0.85
    assert "zeros for each env" in cli("export", "run")


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
@pytest.mark.parametrize("env", [cartpole_without_velocities, "Pendulum-v1", partial(Catch, 16, 1)])
def test_shards_and_a_resume_keep_the_bits(env, tmp_path):
    run = partial(train, env, memory=True, batch_steps=110, envs=10, blocks=None)
    whole = run(steps=4)
    run(steps=2, out=tmp_path)
    assert_same(run(2, steps=4), whole)
    assert run(steps=4, out=tmp_path, resume=True).x.tobytes() == whole.x.tobytes()


def test_reset_clears_all_envs_or_some():
    policy = train("Pendulum-v1", memory=True, steps=2, engine="gymnasium").policy
    first, second = np.random.default_rng(0).normal(size=(2, 3, 3))
    policy(second)
    policy.reset()
    fresh = policy(second)
    policy.reset()
    policy(first)
    policy.reset(where=np.array([False, True, False]))
    assert (policy(second) == fresh).ravel().tolist() == [False, True, False]
    with pytest.raises(rayopt.SettingsError, match="remembers 3 episodes.*policy.reset"):
        policy(first[0])
    with pytest.raises(rayopt.SettingsError, match="true or false for each of 3"):
        policy.reset(where=[0, 2, 1])


def test_memory_is_off_by_default_and_reset_is_then_harmless():
    policy = train(sims.Sign, steps=1).policy
    policy.reset()
    policy.reset(where=[True])
    assert len(policy.architecture.shift) == 2
    assert policy(np.zeros((4, 2))).tolist() == [policy(np.zeros(2))] * 4


def test_what_cannot_have_memory_says_so(tmp_path):
    policy = train(sims.Sign, memory=True, steps=1, out=tmp_path).policy
    with pytest.raises(rayopt.SettingsError, match="--memory belongs to --learner actor-critic"):
        rayopt.train(sims.Sign, memory=True, solver="absg")
    with pytest.raises(rayopt.SettingsError, match="has memory or convolutions"):
        rayopt.PolicyGradient(sims.Sign, start_from=policy)
    with pytest.raises(rayopt.SettingsError, match="start_from has memory=True"):
        train(sims.Sign, start_from=policy, memory=False)
    with pytest.raises(rayopt.FolderError, match="changed settings"):
        train(sims.Sign, memory=False, out=tmp_path, resume=True)


@pytest.mark.slow
@pytest.mark.parametrize("env", [sims.Levers, partial(Catch, 112, 1)], ids=["masked", "image"])
def test_exports_take_and_return_the_state(env, tmp_path):
    train(env, memory=True, steps=2, batch_steps=64, step_size=1.0, out=tmp_path)
    policy, envs = rayopt.load_policy(tmp_path, last=True), gym.vector.SyncVectorEnv([env] * 3)
    for name in ("policy.pt2", "policy.onnx"):
        policy.export(tmp_path / name)
    program = torch.export.load(tmp_path / "policy.pt2").module()
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    names = [entry.name for entry in session.get_inputs()]
    assert (names[1], session.get_outputs()[-1].name) == ("state", "next_state")
    state = program.initial_state.repeat(3, 1)
    stored, observations = state.numpy(), envs.reset(seed=0)[0]
    for _ in range(6):
        masks = [np.tile([1, 0, 1, 1, 1, 0, 1], (3, 1)) > 0] if policy.architecture.masked else []
        wanted = policy(observations, *masks)
        actions, state = program(torch.tensor(observations), state, *map(torch.tensor, masks))
        inputs = dict(zip(names, [observations, stored, *masks], strict=True))
        *others, stored = session.run(None, inputs)
        for found in (leaves(mapped(np.asarray, actions)), others):
            for got, expected in zip(found, leaves(wanted), strict=True):
                np.testing.assert_allclose(got, expected, atol=1e-4)
        for found in (state, stored):
            np.testing.assert_allclose(found, policy._senses._state, atol=1e-3)
        observations = envs.step(wanted)[0]
