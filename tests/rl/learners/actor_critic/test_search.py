"""The searches for η and for the discount, and the noise scale."""

import numpy as np
import pytest
from gymnasium import spaces
from support.envs import Toy

import rayopt
from rayopt.rl.collect.segments import TERMINATED, RewardLog
from rayopt.rl.learners.actor_critic import search
from rayopt.rl.learners.actor_critic.config import ActorCriticConfig
from rayopt.rl.learners.discount import DiscountSearch

CONFIG = ActorCriticConfig()


def test_the_measured_squares_are_those_of_the_true_gradients():
    rng, metric = np.random.default_rng(0), np.array([1.0, 4.0, 0.25])
    true = np.array([[1.0, 2.0, 0.0], [1.0, 1.0, 2.0], [0.0, 1.0, 2.0]])
    # All the prefixes of a half have the same noise.
    halves = (true + rng.normal(size=(4000, 2, 1, 3))) / 2
    found = np.mean([search.measure(one, metric.__mul__) for one in halves], axis=0)
    assert found == pytest.approx([5, 17, 1, 6, 17 + metric.sum() / 2], rel=0.05)


@pytest.mark.parametrize(("size", "noisy"), [(0.5, [1, 1]), (1, [0, 1]), (2, [0, 0])])
def test_noise_counts_against_a_level_only_while_its_batch_is_small(size, noisy):
    halves = (1 + np.random.default_rng(0).normal(size=(2, 3, 20_000))) / 2
    gap, signal, gap_below, *_ = search.measure(halves, np.copy, size)
    assert [gap / signal, gap_below / signal] == pytest.approx(noisy, abs=0.1)


@pytest.mark.parametrize("start", [0, 3])
@pytest.mark.parametrize(("bias", "settled"), [(0.01, 0), (1.6, 2), (100, 3)])
def test_the_search_settles_on_the_smallest_level_that_will_do(start, bias, settled):
    state, levels = search.Search(start), []
    for _ in range(40):
        squares = search.Squares(bias / 2**state.level, 1, 2 * bias / 2**state.level, 1, 1)
        state = state.including(squares, CONFIG).moved(range(4), 4, CONFIG)
        levels.append(state.level)
    # A descent needs a margin, so from above it may stay one level higher.
    assert set(levels[20:]) in ({settled}, {settled + (start > settled > 0)})


@pytest.mark.parametrize("steps", [500, 5000, 50_000])
def test_the_noise_scale_is_the_batch_at_which_noise_equals_signal(steps):
    rng, found = np.random.default_rng(0), search.NoiseScale()
    for _ in range(30):
        halves = (1 + rng.normal(size=(2, 3, 2000)) * (2 * 5000 / steps) ** 0.5) / 2
        found = found.including(search.measure(halves, np.copy), steps, CONFIG)
    assert (found.steps, found.signal_share(5000)) == pytest.approx([5000, 0.5], rel=0.15)


@pytest.mark.parametrize(
    ("prize", "delay", "horizon"),
    [(0.5, 400, 300), (9, 100, 300), (3, 400, 1200), (1.1, 400, np.inf)],
)
def test_the_discount_is_the_shortest_that_ranks_episodes_as_their_returns_do(
    prize, delay, horizon
):
    rewards, each = np.zeros((20, delay)), np.ones(20, dtype=int)
    rewards[:10, 0], rewards[10:, -1] = 1, prize
    log = RewardLog(rewards.ravel(), delay * each, TERMINATED * each, delay * each, *[0 * each] * 3)
    found = DiscountSearch.start(1).after(log, 1, None, CONFIG)
    assert found.horizon(0, CONFIG) == horizon
    timed = [DiscountSearch.start(1).after(log, 1, n, CONFIG) for n in (delay, delay + 1)]
    assert [one.horizon(0, CONFIG) for one in timed] == [max(horizon, 1200), horizon]
    assert found.horizon(10**9, CONFIG) > 10**6


def history(step, observe=lambda state: state[:1], **options):
    start = lambda u: (2 * u[0] - 1, 0.0)  # noqa: E731
    env = rayopt.Dynamics(start, step, observe, action_space=spaces.Discrete(2), max_steps=256)
    # Small steps keep the signal alive.
    options |= {"hidden": (8,), "step_size": 1e-4, "eval_episodes": 1, "shards": 0}
    return rayopt.train(env, **options).history


@pytest.mark.slow
def test_eta_falls_where_an_action_pays_at_once_and_climbs_where_it_pays_late():
    def at_once(state, action, u):
        return (2 * u[0] - 1, 0.0), (2 * action - 1) * state[0], False

    def late(state, action, u):
        """A good action is paid 20 steps later, from a queue of bits that the critic cannot see."""
        good = (2 * action - 1) * state[0] > 0
        return (2 * u[0] - 1, state[1] // 2 + good * 2.0**19), state[1] % 2, False

    assert np.median(history(at_once, steps=20)["eta"][10:]) == 32
    assert np.median(history(late, steps=20)["eta"][10:]) >= 128


def test_with_no_signal_eta_climbs_to_the_top():
    env = lambda: Toy(reward=lambda *_: 0.0, length=lambda rng: 10)  # noqa: E731
    with pytest.warns(rayopt.FindingWarning, match="exactly zero"):
        result = rayopt.train(env, steps=3, hidden=(8,), shards=0)
    assert result.history["eta"].tolist() == [128, 256, 256]
    assert not result.history["stationarity"].any()
    assert np.isfinite(result.x).all()
