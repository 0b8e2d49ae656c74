"""Images: finding them, scaling them down, and the convolutions that read them."""

import shutil
from functools import partial

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from support import ROOT, assert_same
from support.image_envs import Catch, Reach
from support.simulators import Sign, codes, plain_score, train

import rayopt
from rayopt.rl.learners.actor_critic.natural_gradient import Scores
from rayopt.rl.learners.actor_critic.oracle import ActorCriticOracle
from rayopt.rl.policies.images import find_images


def pixels(*shape):
    return spaces.Box(0, 255, shape, np.uint8)


@pytest.mark.parametrize(
    ("space", "frame"),
    [
        (pixels(64, 64, 3), (64, 64, 3)),
        (pixels(4, 84, 84), (84, 84, 4)),
        (pixels(210, 160, 3), (70, 80, 3)),
        (pixels(3, 100, 480), (50, 96, 3)),
        (pixels(4, 96, 96, 3), (96, 96, 12)),
        (pixels(2, 3, 30, 40), (30, 40, 6)),
        (pixels(84, 84), (84, 84, 1)),
        (spaces.MultiBinary([8, 8, 111]), (8, 8, 111)),
        (spaces.Box(-np.inf, np.inf, (12, 8, 8)), (8, 8, 12)),
        (spaces.Box(-np.inf, np.inf, (60, 20)), None),
        (spaces.Box(0, 1, (5, 5)), None),
        (pixels(3, 3, 2), None),
        (pixels(128), None),
    ],
)
def test_what_counts_as_an_image(space, frame):
    assert [image.frame for image in find_images(space)] == [frame] * bool(frame)


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_a_large_frame_is_the_mean_of_its_blocks(dtype):
    picture = np.random.default_rng(0).integers(256, size=(2, 200, 99)).astype(dtype)
    (image,) = find_images(
        spaces.Tuple([spaces.Discrete(3), spaces.Box(0, 255, (2, 200, 99), dtype)])
    )
    found = image.shrunk(np.float32([[0, 0, 1, *picture.ravel()]]))[0]
    blocks = np.pad(picture, [(0, 0), (0, 1), (0, 1)], "edge").reshape(2, 67, 3, 50, 2)
    means = blocks.mean(axis=(2, 4), dtype=float).transpose(1, 2, 0)
    np.testing.assert_allclose(found, np.floor(means + 0.5) if dtype is np.uint8 else means, 1e-6)


class TwoCameras(Sign):
    """With odd sizes, a picture of floats, a number and a sentence."""

    observation_space = spaces.Dict(
        far=pixels(37, 101, 2),
        mission=spaces.Text(20),
        near=spaces.Box(-1, 1, (1, 7, 7)),
        speed=spaces.Box(-1, 1, (2,)),
    )

    def look(self):
        far, near = (
            self.np_random.integers(256, size=(37, 101, 2)),
            self.np_random.random((1, 7, 7)),
        )
        pictures = {"far": np.uint8(far), "near": np.float32(near)}
        return pictures | {"mission": "go left", "speed": super().look()}


@pytest.mark.filterwarnings("ignore:text_left_out")
def test_outputs_and_gradients_are_those_of_torchs_convolutions():
    oracle, rng, env = (
        ActorCriticOracle(TwoCameras, hidden=(8,)),
        np.random.default_rng(0),
        TwoCameras(),
    )
    x = oracle.x0 + 0.05 * rng.normal(size=oracle.x0.size)
    x[-len(oracle.architecture.scale) :] = rng.uniform(0.5, 2, len(oracle.architecture.scale))
    policy, seen = oracle.policy(x), [env.reset(seed=seed)[0] for seed in range(5)]
    flat = np.float32(
        [np.hstack([one[key].ravel() for key in ("far", "near", "speed")]) for one in seen]
    )
    senses, design = policy._senses_for(5), policy.architecture
    rows = senses.look(policy._eyes, flat, range(5))
    scaled, eyes = policy._seen(rows * (np.arange(design.width) < 2), senses.frames)
    actions, weights = np.array([0, 1, 1, 0, 1]), rng.normal(size=(1, 5))
    scores = Scores(policy, scaled, np.float32(actions[:, None]), eyes)

    module = policy.module()
    rows = module.perception(torch.zeros(5, 0), torch.tensor(flat))
    out = module.network(((rows - module.shift_) * module.scale_).clamp(-10, 10))
    np.testing.assert_allclose(scores.out, out.detach(), atol=1e-4)
    (torch.tensor(weights[0]) * out.log_softmax(1)[range(5), actions]).sum().backward()
    parameters = [*module.perception.parameters(), *module.network.parameters()]
    slopes = [p.grad.permute(0, 2, 3, 1) if p.ndim == 4 else p.grad for p in parameters]
    expected = torch.cat([slope.flatten() for slope in slopes])
    np.testing.assert_allclose(scores.gradients(weights)[0, 0], expected, atol=1e-4)
    assert expected[: oracle.encoder_size].abs().max() > 0.01


@pytest.mark.slow
def test_text_is_left_out_with_a_finding_also_from_the_export(tmp_path):
    with pytest.warns(rayopt.FindingWarning, match="does not read the text.*'mission'"):
        assert codes(train(TwoCameras, steps=2, step_size=1.0, out=tmp_path)) == ["text_left_out"]
    policy, env = rayopt.load_policy(tmp_path, last=True), TwoCameras()
    seen = [env.reset(seed=seed)[0] for seed in range(30)]
    policy.export(tmp_path / "policy.onnx")
    inputs = {f"observation.{key}": [one[key] for one in seen] for key in ("far", "near", "speed")}
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    (found,) = session.run(None, {name: np.array(batch) for name, batch in inputs.items()})
    assert found.tolist() == [policy(one) for one in seen] == policy(seen).tolist()


def test_the_check_says_how_images_are_read():
    assert rayopt.check_env(Reach).facts["images"].endswith("60 x 80 x 1")


def test_nothing_but_text_is_refused():
    env = type("Words", (Sign,), {"observation_space": spaces.Dict(mission=spaces.Text(9))})
    with pytest.raises(rayopt.SettingsError, match="Text observations have no fixed length"):
        train(env)


@pytest.mark.slow
def test_a_game_is_learnt_from_its_pixels(tmp_path):
    env = partial(Catch, 16)
    result = rayopt.train(env, max_work=150_000, target_return=0.7, shards=0, out=tmp_path)
    assert result.status == "target"  # a fifth is caught by chance
    assert plain_score(env(), rayopt.load_policy(tmp_path)) > 0.6
    turned = partial(gym.wrappers.ReshapeObservation, shape=(3, 16, 16))
    with pytest.raises(rayopt.SettingsError, match="lacks the observations"):
        rayopt.evaluate(tmp_path, env=lambda: turned(env()))


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
def test_frames_stay_bytes_on_their_shard_and_the_bits_are_the_same(tmp_path, monkeypatch):
    run, kept = partial(train, Reach, batch_steps=64, envs=4, blocks=None), []
    assert_same(run(2, steps=3), whole := run(steps=3))
    collect = ActorCriticOracle.collect

    def spy(oracle, request, blocks, cache):
        pieces = collect(oracle, request, blocks, cache)
        kept.append((cache[0].frames, pieces[0].value.segments))
        return pieces

    spy.__name__ = "collect"
    monkeypatch.setattr(ActorCriticOracle, "collect", spy)
    run(steps=1, out=tmp_path)
    frames, sent = kept[0]
    assert (frames.dtype, frames.shape) == (np.uint8, (16, 60 * 80))
    assert sent.observations.shape[1] < 300
    assert run(steps=3, out=tmp_path, resume=True).x.tobytes() == whole.x.tobytes()


def test_images_stay_flat_when_asked_and_for_a_network_of_ones_own():
    env, torch_network = partial(Catch, 16), partial(torch.nn.Linear, 768, 3)
    for options in ({"convolution": False}, {"network": torch_network()}):
        assert len(train(env, steps=1, **options).policy.architecture.shift) == 768
    with pytest.raises(rayopt.SettingsError, match="your own network gets flat"):
        train(env, network=torch_network(), convolution=True)


@pytest.mark.filterwarnings("ignore:the bits may differ")
def test_a_released_folder_with_flattened_images_loads_and_resumes(cli):
    shutil.copytree(ROOT / "tests" / "support" / "release_2" / "images", "run")
    stored, policy = rayopt.load_result("run"), rayopt.load_policy("run")
    assert not policy.architecture.sees
    assert policy(np.zeros((4, 6, 6, 1), np.uint8)).shape == (4,)
    cli("resume", "run", "--steps", stored.steps + 1, "--shards", 0)
    resumed = rayopt.load_result("run")
    assert (resumed.steps, resumed.x.size) == (stored.steps + 1, stored.x.size)
