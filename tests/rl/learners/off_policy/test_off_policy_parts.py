"""The off-policy learner's numerics, against torch and against plain loops."""

import numpy as np
import pytest
import torch

from rayopt.rl.collect.segments import CUT, PAUSED, TERMINATED, TRUNCATED, RewardLog, Segments
from rayopt.rl.learners.off_policy import kernels
from rayopt.rl.learners.off_policy.buffer import ReplayBuffer, Rows
from rayopt.rl.learners.off_policy.config import OffPolicyConfig
from rayopt.rl.learners.off_policy.dense import NORMED, Dense
from rayopt.rl.learners.off_policy.targets import Horizon, Paths, RewardScale
from rayopt.rl.policies.networks import MLP

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("activation", [NORMED, "relu", "tanh"])
def test_a_networks_outputs_and_gradients_are_torchs(activation):
    rng, network = np.random.default_rng(0), MLP((5, 16, 9, 3), activation)
    flat = np.float32(network.initial(0) + 0.1 * rng.normal(size=len(network.initial(0))))
    rows, delta = (np.float32(rng.normal(size=(7, n))) for n in (5, 3))
    theirs, inputs = (torch.tensor(one, requires_grad=True) for one in (flat, rows))
    parts, out = iter(theirs.split([80, 16, 144, 9, 27, 3])), inputs
    for width in (16, 9, 3):
        out = out @ next(parts).reshape(width, -1).T + next(parts)
        if width != 3:
            out = torch.layer_norm(out, (width,), eps=1e-6) if activation == NORMED else out
            out = out.tanh() if activation == "tanh" else out.relu()
    out.backward(torch.tensor(delta))
    ours = Dense(network, flat)
    np.testing.assert_allclose(ours(rows), out.detach(), atol=1e-5)
    np.testing.assert_allclose(ours.back(delta), theirs.grad, atol=1e-5)
    np.testing.assert_allclose(ours.back(delta, slice(3, 5)), inputs.grad[:, 3:], atol=1e-5)


def test_a_target_keeps_the_mean_of_even_the_rarest_reward():
    scale = RewardScale(mean=-3, variance=5e4, lowest=-1e4, highest=2)
    horizon, config = Horizon(0.95, 20), OffPolicyConfig()
    bins, unit = scale.bins(horizon, config), scale.unit(horizon, config)
    chances = np.float32(np.random.default_rng(0).dirichlet(np.exp(-np.abs(bins)) + 1e-3, 3))
    sums, kept = np.float32([-1e4, 2, 0.5]) / np.float32(unit), np.float32([0.9, 0.9, 0])
    kernels.subtract_shifted(out := 0 * chances, chances, bins, sums, kept)
    np.testing.assert_allclose(-out.sum(axis=1), 1, atol=1e-5)
    np.testing.assert_allclose(-out @ bins, sums + kept * (chances @ bins), atol=1e-5)


def played(rounds, capacity):
    """Three lanes whose observation is (episode, time), and whose reward is 100 episode + time."""
    rng, buffer = np.random.default_rng(0), ReplayBuffer(capacity * 41, 2, 1, 0)
    paused, now, endings = np.zeros(3, int), [[lane, 0] for lane in range(3)], {}
    for _ in range(rounds):
        parts, lanes = [], []
        for lane in range(3):
            left = 4
            while left:
                (episode, time), length = now[lane], int(rng.integers(1, left + 1))
                left, ways = left - length, [CUT, TRUNCATED, TERMINATED]
                kind = rng.choice(ways if left else [*ways, *[PAUSED] * 9])
                rows = np.float32([[episode, time + i] for i in range(length + 1)])
                ends = (np.array([one]) for one in (length, kind, time + length))
                parts.append(
                    Segments(rows[:-1], rows[:-1, :1], rows[:-1] @ [100, 1], *ends, rows[-1:])
                )
                endings[episode] = time + length, kind
                now[lane] = [episode, time + length] if kind == PAUSED else [episode + 3, 0]
                lanes.append(lane)
        log = RewardLog(*[None] * 4, np.array(lanes), None, None, np.zeros((12, 0), np.float32))
        rows, paused = Rows.of(Segments.join(parts), log, paused)
        buffer.extend(rows, start := buffer.count)
        buffer.extend(rows, start)
    return buffer, endings


@pytest.mark.parametrize("capacity", [1000, 50])
def test_a_path_follows_its_episode_across_rounds_and_around_the_ring(capacity):
    (buffer, endings), rng = played(20, capacity), np.random.default_rng(1)
    assert sum(a.nbytes for a in [*buffer.rows.values(), buffer.onward]) == capacity * 41
    places = buffer.draw(300, 0, 0.5, rng)
    paths, times = Paths.ahead(buffer, places, 5, 0.0, np.zeros(0)), buffer.rows.times[places]
    sums, kept = RewardScale(mean=7.0).targets(paths, times, Horizon(0.9, 30))
    kernels.walk(later := places.copy(), buffer.onward, buffer.rows.kinds, -1, rng.random(300))
    for i, (episode, time) in enumerate(paths.first.astype(int)):
        end, kind = endings[episode]
        stop, over = min(time + 5, end), end <= time + 5 and kind >= TRUNCATED
        rewards = [100 * episode + t for t in range(time, stop)] + [0] * (30 - stop) * int(over)
        assert sums[i] == pytest.approx(sum(0.9**k * (r - 7) for k, r in enumerate(rewards)))
        assert kept[i] == pytest.approx(0 if over else 0.9 ** (stop - time))
        assert paths.last[i].tolist() == [episode, stop]
        reached = buffer.rows.observations[later[i]]
        assert reached[0] == episode
        assert time < reached[1] <= end
    assert paths.lengths.max() == 5
