"""Masks, nested actions, users' networks, and exported policies."""

from functools import partial

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from support import assert_same
from support import simulators as sims
from support.simulators import codes, plain_score, train

import rayopt
from rayopt.rl.envs.spaces import leaves


def run_onnx(path, *inputs):
    session = onnxruntime.InferenceSession(path)
    names = [entry.name for entry in session.get_inputs()]
    return session.run(None, dict(zip(names, leaves(inputs), strict=True)))


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
@pytest.mark.parametrize("place", ["method", "info", "observation"])
def test_no_action_is_illegal_in_training_scoring_or_export(place, tmp_path):
    env = partial(sims.Auction, place)  # it raises at an illegal action
    result = train(env, steps=40, step_size=0.05, out=tmp_path)
    assert result.evaluation.mean > 4
    assert rayopt.evaluate(tmp_path, env=env, sampled=True).mean > 2.5
    assert_same(train(env, 1, steps=3), train(env, steps=3))
    policy, rng = rayopt.load_policy(tmp_path), np.random.default_rng(0)
    rows = rng.uniform(-1, 1, (50, 2)).astype(np.float32)
    legal = rng.permuted(np.tile(np.arange(6) < 2, (50, 1)), axis=1)
    within = place == "observation"
    inputs = ({"action_mask": np.int8(legal), "seen": rows},) if within else (rows, legal)
    actions = policy(*inputs)
    assert legal[range(50), actions].all()
    if not within:
        assert policy(rows[0], mask=legal[0].tolist()) == actions[0]
        with pytest.warns(UserWarning, match="mask=legal"):
            policy(rows)
    policy.export(tmp_path / "policy.pt2")
    tensors = torch.utils._pytree.tree_map(torch.as_tensor, inputs)
    assert (torch.export.load(tmp_path / "policy.pt2").module()(*tensors).numpy() == actions).all()
    policy.export(tmp_path / "policy.onnx")
    np.testing.assert_array_equal(run_onnx(tmp_path / "policy.onnx", *inputs)[0], actions)


@pytest.mark.slow
@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
def test_masks_hold_in_vector_envs_and_the_papers_estimator(mode):
    class Uneven(sims.Auction):
        def reset(self, *, seed=None, options=None):
            answer = super().reset(seed=seed)
            self.length = self.np_random.integers(1, 5)
            return answer

    place = "method" if mode is gym.vector.AutoresetMode.SAME_STEP else "info"
    oracle = rayopt.PolicyGradient(
        lambda: gym.vector.SyncVectorEnv([partial(Uneven, place)] * 8, autoreset_mode=mode)
    )
    solver = rayopt.BSGD(step_size=0.05, batch_size=61, eta=4, update=rayopt.NaturalGradient())
    x = rayopt.minimize(oracle, solver, steps=15, shards=0).x
    found = oracle.evaluate(x)
    assert found.returns.sum() > 0.7 * found.lengths.sum()  # a third by chance


def test_masks_that_cannot_be_right_are_named():
    class Stuck(sims.Sign):
        def action_masks(self):
            return [self.time < 3] * 2

    class Short(sims.Sign):
        def action_masks(self):
            return [True]

    with pytest.raises(rayopt.SettingsError, match=r"Stuck's action_masks\(\) allows no action"):
        rayopt.check_env(Stuck)
    with pytest.warns(rayopt.FindingWarning, match="must have 2 entries"):
        assert codes(rayopt.check_env(Short)) == ["mask_unused"]
    assert train(Stuck, steps=1, masks=False).evaluation.lengths.min() == 5


@pytest.mark.slow
def test_taxi_keeps_to_its_mask():
    masked, free = (
        train("Taxi", steps=1, masks=masks).history["reward"] for masks in (True, False)
    )
    assert masked[0] >= -1 > -2 > free[0]  # an illegal move costs 10


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
def test_dict_and_tuple_actions_learn_and_export(tmp_path):
    result = train(sims.Levers, steps=40, step_size=0.05, out=tmp_path)
    assert result.evaluation.mean > 2.5  # 1.5 by chance, and 3 at best
    assert_same(train(sims.Levers, 2, steps=2), train(sims.Levers, steps=2))
    env, policy = sims.Levers(), rayopt.load_policy(tmp_path)
    assert plain_score(env, partial(policy, mask=env.action_masks())) > 2.5
    rows, legal = np.float32([[-0.8, 0], [0.8, 0], [0.9, 1]]), np.ones((3, 7), dtype=bool)
    policy.export(tmp_path / "policy.onnx")
    found = run_onnx(tmp_path / "policy.onnx", rows, legal)
    for got, wanted in zip(found, leaves(policy(rows, legal)), strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("env", ["Pendulum-v1", "FrozenLake-v1"])
def test_the_command_exports_onnx(env, cli):
    cli("train", env, "--steps", 3, "--batch-steps", 400, "--shards", 0, "--out", "run")
    assert "onnxruntime" in cli("export", "run", "--out", "policy.onnx")
    space = gym.vector.utils.batch_space(gym.make(env).observation_space, 9)
    space.seed(0)
    batch = space.sample()
    for rows in (batch, batch[:1]):
        (found,) = run_onnx("policy.onnx", rows)
        np.testing.assert_allclose(found, rayopt.load_policy("run")(rows), atol=1e-5)


class Mixing(torch.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner, self.last = inner, torch.nn.Linear(2, 2)
        torch.nn.init.zeros_(self.last.weight)

    def forward(self, rows):
        out = self.inner(rows)
        return self.last(out[0] if isinstance(out, tuple) else out)


@pytest.mark.parametrize(
    "network",
    [
        partial(torch.nn.LSTM, 2, 2),
        lambda: Mixing(torch.nn.GRU(2, 2)),
        lambda: Mixing(torch.nn.BatchNorm1d(2, track_running_stats=False)),
        lambda: Mixing(torch.nn.Softmax(dim=0)),
    ],
)
def test_a_network_that_mixes_rows_is_refused_with_the_reason(network):
    torch.manual_seed(0)
    with pytest.raises(rayopt.SettingsError, match="unrelated steps.*FrameStackObservation"):
        train(sims.Sign, network=network())
