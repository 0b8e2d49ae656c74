"""The parts of the actor-critic, each against something independent."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from support import envs
from support.envs import Toy
from support.policies import SETUPS, distribution, flat_gradient, random_x
from support.segments import first_segments, oracle_for
from threadpoolctl import threadpool_limits

import rayopt
from rayopt.rl.collect.segments import CUT, PAUSED, TERMINATED, TRUNCATED, Segments
from rayopt.rl.episodes import Rules
from rayopt.rl.learners.actor_critic import natural_gradient
from rayopt.rl.learners.actor_critic.config import ActorCriticConfig
from rayopt.rl.learners.actor_critic.critic import Critic
from rayopt.rl.policies.composite import make_head
from rayopt.rl.policies.scaling import Moments

CONFIG = ActorCriticConfig()
HEADS = ["Pendulum", "CartPole", "clipped Box", "MultiDiscrete", "MultiBinary"]


def random_segments(rng, lengths):
    steps, count = sum(lengths), len(lengths)
    rows, last = (rng.normal(size=(n, 3)).astype(np.float32) for n in (steps, count))
    kinds, lengths = np.array([PAUSED, TERMINATED, CUT, TRUNCATED]), np.array(lengths)
    return Segments(rows, rows[:, :1], rng.normal(size=steps), lengths, kinds, lengths + 5, last)


def fitted(segments, discount, limit, passes, critic=None, config=CONFIG):
    """A critic, and the segments as it takes them."""
    rng = np.random.default_rng(0)
    critic = critic or Critic.start(np.ones(segments.observations.shape[1]), 64, rng)
    critic = critic.suited(segments, discount, limit)
    segments = critic.with_clock(segments)
    for left in range(passes, 0, -1):
        critic = critic.fit(segments, 0.95, config.critic_step * left / passes, config, rng)
    return critic, segments


def values_of(critic, steps):
    """V is minus δ, where nothing is earned and nothing follows."""
    ones = np.ones(steps.steps, dtype=int)
    rows, times = steps.observations, steps.times + 1
    return -critic.td_errors(
        Segments(rows, rows, 0.0 * ones, ones, TERMINATED * ones, times, rows)
    )[0]


def test_errors_and_their_sums_are_those_of_a_plain_loop():
    critic, steps = fitted(random_segments(np.random.default_rng(0), [7, 1, 40, 13]), 0.9, 50, 2)
    errors, values, ones = critic.td_errors(steps)[0], values_of(critic, steps), np.ones(4, int)
    ends = steps.replace(observations=steps.last, rewards=ones, lengths=ones, ages=steps.ages + 1)
    beyond, owner = values_of(critic, ends) * [1, 0, 1, 0], np.repeat(range(4), steps.lengths)
    found = steps.sum_ahead(errors, [0.8, 0.9], [61, 16])
    for row, (factor, cut) in enumerate([(0.8, 61), (0.9, 16)]):
        for t in range(61):
            ahead = beyond[owner[t]] if t in steps.ends else values[t + 1]
            error = steps.rewards[t] + 0.9 * ahead - values[t]
            later = [u for u in range(t, 61) if (owner[u], u // cut) == (owner[t], t // cut)]
            total = sum(factor ** (u - t) * errors[u] for u in later)
            assert (errors[t], found[row, t]) == pytest.approx((error, total), abs=1e-5)


@pytest.mark.slow
@threadpool_limits.wrap(1)
@pytest.mark.parametrize(("discount", "limit"), [(0.5, 6), (1, 6), (1, 30)])
def test_the_critic_finds_the_exact_values_at_every_time_before_a_limit(discount, limit):
    oracle = oracle_for(envs.TABULAR, normalize=False, horizon=limit)
    segments = first_segments(oracle, 32, 400, x=np.append(0 * oracle.x0[:-3], np.ones(3)))
    moves, rewards, exact = (
        envs.MOVES[..., :3].mean(axis=1),
        envs.REWARDS.mean(axis=1),
        [np.zeros(3)],
    )
    for _ in range(limit):
        exact.append(rewards + discount * moves @ exact[-1])
    wanted = np.sum(np.array(exact)[limit - segments.times] * segments.observations, axis=1)
    errors = values_of(*fitted(segments, discount, limit, 10)) - wanted
    assert np.sqrt(np.mean(errors**2)) < 0.08 * np.abs(wanted).max()


@pytest.mark.slow
@threadpool_limits.wrap(1)
def test_wide_observations_do_not_unsettle_the_critic():
    def error(config):
        """On new steps, whose value is a known function of correlated observations."""
        rng, critic, errors, ones = np.random.default_rng(0), None, [], np.ones(1024, dtype=int)
        mixing = rng.normal(size=(4, 400)) / 2
        for _ in range(40):
            causes = rng.normal(size=(1024, 4))
            rows, values = np.float32(causes @ mixing), np.sin(causes).sum(axis=1)
            noisy = values + rng.normal(size=1024)
            steps = Segments(rows, rows, noisy, ones, TERMINATED * ones, ones, rows)
            if critic:
                errors.append(np.mean((values_of(critic, critic.with_clock(steps)) - values) ** 2))
            critic = fitted(steps, 1, None, 1, critic, config)[0]
        return np.mean(errors[25:])

    assert error(CONFIG) < 0.8 * error(ActorCriticConfig(critic_norm=1e9))


def test_the_newest_segments_are_whole():
    segments = random_segments(np.random.default_rng(0), [7, 1, 40, 13])
    kept = {steps: segments.newest(steps).lengths.tolist() for steps in (1, 13, 14, 54, 99)}
    assert kept == {1: [13], 13: [13], 14: [40, 13], 54: [1, 40, 13], 99: [7, 1, 40, 13]}
    np.testing.assert_array_equal(segments.newest(14).rewards, segments.rewards[8:])


@pytest.mark.parametrize("name", HEADS)
def test_divergence_barrier_and_curvature_are_torchs(name):
    oracle = rayopt.PolicyGradient(SETUPS[name][0], **SETUPS[name][1])
    x, y, rng = random_x(oracle), random_x(oracle, 1), np.random.default_rng(1)
    rows = rng.normal(size=(30, len(oracle.architecture.shift))).astype(np.float32)
    old, new = oracle.policy(x), oracle.policy(y)

    def by_torch(y):
        pairs = zip(distribution(oracle, x)[0](rows), distribution(oracle, y)[0](rows), strict=True)
        return sum(torch.distributions.kl_divergence(p, q) for p, q in pairs).detach().numpy()

    found = old.head.divergence(old.network(rows), old.log_std, new.network(rows), new.log_std)
    np.testing.assert_allclose(found, by_torch(y), rtol=1e-3, atol=1e-6)
    scores = natural_gradient.Scores(old, rows, np.zeros((30, old.head.width), dtype=np.float32))
    near = by_torch(x + 1e-3 * (y - x)).sum()
    assert 30 * scores.curvature(1e-3 * (y - x)) / 2 == pytest.approx(near, rel=0.02)
    at, parameters = distribution(oracle, x)
    if isinstance(old.head.space, spaces.Box):
        bounded = torch.tensor(old.head.space.is_bounded())
        barrier = sum(-2.5 * (bounded * (p.mean.abs() - 1).relu() ** 2).sum() for p in at(rows))
    else:
        barrier = sum(p.log_prob(p.enumerate_support()).mean(dim=0).sum() for p in at(rows))
    slope = flat_gradient(barrier, parameters).numpy()
    np.testing.assert_allclose(
        scores.barrier_gradient(natural_gradient.Barrier(30)), slope, atol=1e-4
    )


@pytest.mark.parametrize("wide", [False, True])
def test_the_kronecker_inverse_is_the_fishers_where_that_is_a_product(wide, monkeypatch):
    # So it is for a linear Gaussian policy, and each factor is diagonal for independent inputs.
    monkeypatch.setattr(natural_gradient, "_WIDE", 2 if wide else 512)
    oracle = rayopt.PolicyGradient(
        lambda: Toy(spaces.Box(-1, 1, (4,)), spaces.Box(-1, 1, (3,))), hidden=()
    )
    rng, policy = np.random.default_rng(0), oracle.policy(random_x(oracle))
    rows = rng.normal(size=(4096, 4)) @ (
        np.diag([1, 2, 3, 0.5]) if wide else rng.normal(size=(4, 4))
    )
    rows = rows.astype(np.float32)
    samples = policy.network(rows) + policy.head.noise(rng, policy.log_std, (4096,))
    direction = np.append(rng.normal(size=15), np.zeros(3))
    gradient = policy.fisher(rows, np.ones(4096))(direction) + 0.1 * direction
    moments = [total / 4096 for total in natural_gradient.Scores(policy, rows, samples).factors()]
    found = natural_gradient.inverse_fisher(policy, moments, rows, 0.1)(gradient)
    assert np.linalg.norm(found - direction) < 0.25 * np.linalg.norm(direction)


def test_the_floor_lifts_only_the_choices_below_it():
    actions = spaces.Tuple([spaces.Discrete(2), spaces.MultiBinary(1), spaces.Box(-1, 1, (1,))])
    head = make_head(actions, deviation=1.0, learn_deviation=True, squash=False)
    logits = np.log([[0.3 / 0.7], [0.01 / 0.99]])
    slope = head.floor_slope(np.hstack([0 * logits, logits, logits, logits]), 0.1)
    np.testing.assert_array_equal(slope[0], 0)
    np.testing.assert_allclose(slope[1], [-0.396, 0.396, 0.4, 0], atol=1e-6)


def test_the_basis_of_earlier_steps_gives_nearly_the_same_natural_gradient():
    box = spaces.Box(-1, 1, (140,))
    oracle = rayopt.PolicyGradient(lambda: Toy(box, spaces.Box(-1, 1, (3,))), hidden=())
    rng, policy = np.random.default_rng(0), oracle.policy(random_x(oracle))
    mixing = rng.normal(size=(140, 140)) * 0.8 ** np.arange(140)[:, None]
    earlier, rows = (rng.normal(size=(2, 2048, 140)) @ mixing).astype(np.float32)
    basis, rows = natural_gradient.input_basis(policy, earlier), policy.architecture.scaled(rows)
    samples = policy.network(rows) + policy.head.noise(rng, policy.log_std, (2048,))
    scores = natural_gradient.Scores(policy, rows, samples)
    moments, gradient = [f / 2048 for f in scores.factors()], scores.gradients(samples.T[:1])[0, 0]
    exact, found = (
        natural_gradient.inverse_fisher(policy, moments, rows, 0.1, one)(gradient)
        for one in (None, basis)
    )
    assert basis.shape == (141, 141)
    assert scores.curvature(found - exact) < 0.02 * scores.curvature(exact)


@pytest.mark.parametrize("name", HEADS)
def test_gradients_are_those_of_weighted_log_probabilities(name):
    oracle = rayopt.PolicyGradient(SETUPS[name][0], **SETUPS[name][1])
    policy, rng = oracle.policy(x := random_x(oracle)), np.random.default_rng(0)
    rows = rng.normal(size=(30, len(oracle.architecture.shift))).astype(np.float32)
    samples, weights = (
        np.float32(policy.choose(policy.network(rows), rng)),
        rng.normal(size=(2, 30)),
    )

    def objective(y):
        moved = oracle.policy(y)
        return weights @ moved.head.log_probability(moved.network(rows), moved.log_std, samples)

    direction = 5e-4 * rng.normal(size=x.size)
    expected = (objective(x + direction) - objective(x - direction)) / 2
    found = natural_gradient.Scores(policy, rows, samples).gradients(weights)[:, 0] @ direction
    assert found == pytest.approx(expected, rel=0.02, abs=6e-4)


def design_for(inputs):
    return oracle_for(lambda: Toy(spaces.Box(0, 1, (inputs,)))).architecture


def test_moments_are_those_of_all_the_rows():
    rows = 1e4 + np.random.default_rng(0).normal(size=(50, 3)) * [1e-2, 0, 5]
    moments = Moments.start(3).including(rows[:7]).including(rows[7:])
    shift, scale = moments.scaling(design_for(3))
    np.testing.assert_allclose(shift, rows.mean(axis=0))
    np.testing.assert_allclose(moments.variance, rows.var(axis=0), rtol=1e-6)
    np.testing.assert_allclose(scale, [1 / rows[:, 0].std(), 0, 1 / rows[:, 2].std()], rtol=0.15)


@pytest.mark.parametrize("rate", [0.05, 0.005])
def test_an_entry_that_seldom_moves_is_scaled_by_the_size_of_its_moves(rate):
    rng, moments = np.random.default_rng(0), Moments.start(2)
    for _ in range(5):
        rows = np.column_stack([rng.normal(size=9000), rng.random(9000) < rate])
        moments = moments.including(rows * [3, 40])
    scale = moments.scaling(design_for(2))[1]
    # For a flag, the variance is p(1 − p), and the mean distance twice that.
    assert (moments.count, *scale * [3, 40]) == pytest.approx([45_000, 1, (2 * np.pi) ** 0.5], 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["compiled", "gymnasium"])
def test_an_engine_acts_on_the_scaling_in_x_and_clips(engine):
    oracle = oracle_for("Pendulum-v1", engine=engine, hidden=(), deviation=1e-4)
    x = np.array([0.01, -0.02, 0.05, 0, oracle.x0[4], 0.5, 0, 1, 2, 3, 50])
    episodes = first_segments(oracle, 2, 200, x)
    scaled = np.clip((episodes.observations - x[5:8]) * x[8:], -10, 10)
    assert np.abs(scaled).max() == 10
    np.testing.assert_allclose(episodes.actions[:, 0], scaled @ x[:3], atol=1e-3)


def test_a_few_outliers_that_come_together_do_not_move_the_scaling():
    values = np.random.default_rng(0).normal(size=1024)
    values[:4] = 1e12
    assert Moments.start(1).including(values[:, None]).variance[0] < 5


@pytest.mark.parametrize("level", [1.0, -3e-5, 7e8])
def test_an_entry_that_varies_only_by_rounding_counts_as_constant(level):
    angles = np.random.default_rng(0).uniform(0, 6, 2000).astype(np.float32)
    rows = np.float32(level) * np.c_[np.sin(angles) ** 2 + np.cos(angles) ** 2, 1 + angles / 1e5]
    scale = Moments.start(2).including(rows).scaling(design_for(2))[1]
    assert (np.ptp(rows[:, 0]) > 0, scale[0], scale[1] > 0) == (True, 0, True)


@pytest.mark.slow
@pytest.mark.parametrize("env", ["Pendulum-v1", "CartPole-v1"])
def test_the_kernel_plays_the_most_likely_actions_to_the_real_envs_score(env):
    oracle, rng = oracle_for(env), np.random.default_rng(0)
    inputs = len(oracle.architecture.shift)
    x = np.concatenate([rng.normal(size=oracle.x0.size - inputs), np.ones(inputs)])
    quick, real = (
        oracle._score(x, 60, 0, None, Rules(compiled=c), s and s._evaluate)
        for c, s in [(True, rayopt.Sampler(oracle, shards=0)), (False, None)]
    )
    assert abs(quick.mean - real.mean) < 4 * np.hypot(quick.error, real.error)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:zero_gradient")
def test_a_model_of_an_env_is_not_trusted_to_choose_its_policy():
    model = rayopt.Dynamics(
        lambda u: (0.0, 0.0, 0.0, 0.0),
        lambda state, action, u: (state, -5.0, False),
        lambda state: state,
        action_space=spaces.Discrete(2),
        max_steps=500,
    )
    result = rayopt.train("CartPole-v1", dynamics=model, steps=20, hidden=(), shards=0)
    assert result.history["reward"].max() == -5
    assert np.nanmin(result.history["score"]) > 0
