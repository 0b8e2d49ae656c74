"""The parts of the default recipe, each against something independent."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from support import envs
from support.envs import Toy
from support.policies import SETUPS, distribution, flat_gradient, random_x

import rayopt
from rayopt.core.oracle import Block, Query, Request
from rayopt.rl.actor_critic import gradient_stats, natural_gradient
from rayopt.rl.actor_critic.critic import Critic
from rayopt.rl.actor_critic.episodes import Episodes
from rayopt.rl.actor_critic.oracle import EpisodeCollector
from rayopt.rl.actor_critic.progress import Progress
from rayopt.rl.policies.scaling import Moments

HEADS = ["Pendulum", "CartPole", "clipped Box", "MultiDiscrete", "MultiBinary"]


def collector(env, **options):
    defaults = {"hidden": (5,), "deviation": 0.5, "learn_deviation": True, "normalize": True}
    return EpisodeCollector(env, **defaults | {"engine": "auto", "seed": 0} | options)


def collect(oracle, steps, x=None, draw=0):
    query = Query(oracle.x0 if x is None else x, oracle.horizon)
    request = Request((query,), steps, 0, draw, shared=oracle.horizon)
    return oracle.collect(request, Block(0, steps), {}).value


def random_episodes(rng, lengths):
    steps, count = sum(lengths), len(lengths)
    rows, last = (rng.normal(size=(n, 3)).astype(np.float32) for n in (steps, count))
    truncated = np.arange(count) % 2 == 0
    return Episodes(
        rows, rows[:, :1], rng.normal(size=steps), np.array(lengths), truncated, last, truncated
    )


def test_advantages_are_those_of_a_plain_loop():
    rng, discounts, gae_lambda = (
        np.random.default_rng(0),
        np.array([0.9, 1.0]),
        np.array([0.5, 0.95]),
    )
    episodes = random_episodes(rng, [7, 1, 40, 13])
    critic = Critic.start(3, 2, rng).fit(episodes, discounts, gae_lambda, rng)
    found, values = critic.advantages(episodes, discounts, gae_lambda)
    ones = np.ones(4, dtype=int)
    at_ends = Episodes(
        episodes.last, episodes.last, 0.0 * ones, ones, episodes.truncated, episodes.last, ones
    )
    beyond = critic.advantages(at_ends, discounts, gae_lambda)[1] * episodes.truncated[:, None]
    errors = []
    for rewards, own, end in zip(
        *(np.split(a, episodes.ends[:-1]) for a in (episodes.rewards, values)), beyond, strict=True
    ):
        errors.append(rewards[:, None] + discounts * np.vstack([own[1:], end]) - own)
    expected, factors = [], discounts * gae_lambda
    for own, truncated in zip(errors, episodes.truncated, strict=True):
        own = np.vstack([own, np.tile(np.vstack(errors).mean(axis=0) * truncated, (1000, 1))])
        powers = factors ** np.arange(len(own))[:, None]
        expected += [(own[t:] * powers[: len(own) - t]).sum(axis=0) for t in range(len(own) - 1000)]
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.slow
def test_the_critic_finds_the_exact_values_at_every_discount():
    oracle, rng = collector(envs.TABULAR, normalize=False), np.random.default_rng(0)
    episodes = collect(oracle, 40_000, x=np.append(0 * oracle.x0[:-3], np.ones(3)))
    discounts, critic = np.array([0.5, 0.9, 0.999]), Critic.start(3, 3, rng)
    for _ in range(8):
        critic = critic.fit(episodes, discounts, np.full(3, 0.97), rng)
    values = critic.advantages(episodes, discounts, np.ones(3))[1]
    moves, rewards = envs.MOVES[..., :3].mean(axis=1), envs.REWARDS.mean(axis=1)
    exact = np.array([np.linalg.solve(np.eye(3) - d * moves, rewards) for d in discounts]).T
    np.testing.assert_allclose(values, episodes.observations @ exact, rtol=0.15, atol=0.05)


def test_the_newest_episodes_are_whole():
    episodes = random_episodes(np.random.default_rng(0), [7, 1, 40, 13])
    kept = {steps: episodes.newest(steps).lengths.tolist() for steps in (1, 13, 14, 54, 99)}
    assert kept == {1: [13], 13: [13], 14: [40, 13], 54: [1, 40, 13], 99: [7, 1, 40, 13]}
    np.testing.assert_allclose(episodes.newest(14).returns, episodes.returns[2:])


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
    assert 30 * natural_gradient.curvature(old, rows, 1e-3 * (y - x)) / 2 == pytest.approx(
        near, rel=0.02
    )
    at, parameters = distribution(oracle, x)
    if isinstance(old.head.space, spaces.Box):
        assert not scores.barrier_gradient().any()
        return
    barrier = sum(p.log_prob(p.enumerate_support()).mean(dim=0).sum() for p in at(rows))
    slope = flat_gradient(barrier, parameters).numpy()
    np.testing.assert_allclose(scores.barrier_gradient(), slope, atol=1e-4)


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


@pytest.mark.parametrize("name", HEADS)
def test_groups_add_up_to_the_gradient_with_advantages_standardised_over_all(name):
    oracle, rng = (
        rayopt.PolicyGradient(SETUPS[name][0], **SETUPS[name][1]),
        np.random.default_rng(0),
    )
    policy = oracle.policy(x := random_x(oracle))
    rows = rng.normal(size=(30, len(oracle.architecture.shift))).astype(np.float32)
    samples = np.float32(policy.choose(policy.network(rows), rng))
    advantages = 1e9 * (rng.normal(size=(30, 2)) + np.arange(30)[:, None])
    groups = [
        gradient_stats.GradientStats.of(
            natural_gradient.Scores(policy, rows[part], samples[part]), advantages[part]
        )
        for part in (slice(4), slice(4, 19), slice(19, 30))
    ]
    standard = (advantages - advantages.mean(axis=0)) / advantages.std(axis=0)

    def objective(y):
        moved = oracle.policy(y)
        return (
            moved.head.log_probability(moved.network(rows), moved.log_std, samples) @ standard / 30
        )

    direction = 5e-4 * rng.normal(size=x.size)
    expected = (objective(x + direction) - objective(x - direction)) / 2
    assert gradient_stats.halves(groups).sum(axis=0) @ direction == pytest.approx(
        expected, rel=0.02, abs=2e-5
    )


def test_groups_are_whole_episodes_and_leave_none_out():
    episodes = random_episodes(rng := np.random.default_rng(0), [7, 1, 40, 13, 20, 20])
    groups = episodes.groups(2, rng)
    assert sorted(np.concatenate([g.returns for g in groups])) == pytest.approx(
        sorted(episodes.returns)
    )
    assert max(group.steps for group in groups) <= 101 / 2 + 20


def test_the_mean_of_critics_has_the_mean_of_their_values():
    rng, factors = np.random.default_rng(0), (np.array([0.9, 0.5]), np.zeros(2))
    episodes = random_episodes(rng, [30, 20])
    one = Critic.start(3, 2, rng).fit(episodes, *factors, rng)
    other = one.replace(level=one.level + 5, spread=3 * one.spread)
    critics = one, other, Critic.mean_of([one, other], np.array([1, 3]))
    first, second, mean = (critic.advantages(episodes, *factors)[1] for critic in critics)
    np.testing.assert_allclose(mean, (first + 3 * second) / 4, atol=1e-5)


def test_moments_are_those_of_all_the_rows():
    rows = 1e4 + np.random.default_rng(0).normal(size=(50, 3)) * [1e-4, 0, 5]
    moments = Moments.start(3).including(rows[:7]).including(rows[7:])
    shift, scale = moments.scaling(spaces.Box(0, 1, (3,)))
    np.testing.assert_allclose(shift, rows.mean(axis=0))
    np.testing.assert_allclose(scale, [1 / rows[:, 0].std(), 0, 1 / rows[:, 2].std()], rtol=1e-6)


COUNTER = rayopt.Dynamics(
    lambda u: (0.0,),
    lambda state, action, u: ((state[0] + 1,), state[0], u[0] < 0.2),
    lambda state: state,
    action_space=spaces.Discrete(2),
    max_steps=4,
)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["compiled", "gymnasium", *gym.vector.AutoresetMode], ids=str)
def test_episodes_are_whole_and_a_cut_one_keeps_its_last_observation(how):
    if isinstance(how, str):
        oracle = collector(COUNTER, engine=how)
    else:
        oracle = collector(
            lambda: gym.vector.SyncVectorEnv([COUNTER.make_env] * 5, autoreset_mode=how)
        )
    episodes = collect(oracle, 3000)
    assert abs(episodes.steps - 3000) < 40
    times = np.concatenate([np.arange(length) for length in episodes.lengths])
    assert episodes.observations[:, 0].tolist() == episodes.rewards.tolist() == times.tolist()
    assert (
        set(episodes.lengths[episodes.truncated])
        == set(episodes.last[episodes.truncated, 0])
        == {4}
    )
    assert episodes.truncated.mean() == pytest.approx(0.8**4, abs=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["compiled", "gymnasium"])
def test_an_engine_acts_on_the_scaling_in_x_and_clips(engine):
    oracle = collector("Pendulum-v1", engine=engine, hidden=(), deviation=1e-4)
    x = np.array([0.01, -0.02, 0.05, 0, oracle.x0[4], 0.5, 0, 1, 2, 3, 50])
    episodes = collect(oracle, 400, x)
    scaled = np.clip((episodes.observations - x[5:8]) * x[8:], -10, 10)
    assert np.abs(scaled).max() == 10
    np.testing.assert_allclose(episodes.samples[:, 0], scaled @ x[:3], atol=1e-3)


@pytest.mark.parametrize(
    ("curve", "earliest", "latest"),
    [(lambda k: 0, 61, 300), (lambda k: min(k, 100), 200, 300), (lambda k: k / 10, 2000, 2000)],
    ids=["flat", "levels off", "rises"],
)
def test_a_stall_is_told_from_noise(curve, earliest, latest):
    ages = []
    for seed in range(9):
        progress, rng = Progress(), np.random.default_rng(seed)
        while not progress.stalled and progress.age < 2000:
            progress = progress.after(curve(progress.age) + 3 * rng.normal(), None)
        ages.append(progress.age)
    assert earliest <= np.median(ages) <= latest


@pytest.mark.slow
@pytest.mark.parametrize("env", ["Pendulum-v1", "CartPole-v1"])
def test_the_kernel_plays_the_most_likely_actions_to_the_real_envs_score(env):
    oracle, rng = collector(env), np.random.default_rng(0)
    inputs = len(oracle.architecture.shift)
    x = np.concatenate([rng.normal(size=oracle.x0.size - inputs), np.ones(inputs)])
    policy = oracle.policy(x)
    played = oracle._play(policy, 5, 50, rng, likely=True)
    wanted = policy.head.mode(policy.network(policy.architecture.scaled(played.observations)))
    np.testing.assert_allclose(played.samples, wanted, atol=1e-4)
    with rayopt.Sampler(oracle, shards=0) as sampler:
        quick = oracle._validate(x, episodes=300, seed=0, sampler=sampler)
        assert sampler.cost.evaluation == quick.lengths.sum()
    real = oracle.evaluate(x, episodes=60)
    assert abs(quick.mean - real.mean) < 4 * np.hypot(quick.error, real.error)


@pytest.mark.slow
def test_a_model_of_an_env_is_not_trusted_to_choose_its_policy():
    model = rayopt.Dynamics(
        lambda u: (0.0, 0.0, 0.0, 0.0),
        lambda state, action, u: (state, -5.0, False),
        lambda state: state,
        action_space=spaces.Discrete(2),
        max_steps=500,
    )
    oracle = collector("CartPole-v1", dynamics=model)
    with rayopt.Sampler(oracle, shards=0) as sampler:
        found = oracle._validate(oracle.x0, episodes=4, seed=0, sampler=sampler)
    assert oracle.engine == "compiled"
    assert (found.returns == found.lengths).all()
