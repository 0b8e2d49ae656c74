import math
import zipfile
from functools import partial
from inspect import signature

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from support import assert_same, run, script, simulators
from support.envs import Toy
from support.policies import train

import rayopt


def test_a_reward_of_zero_gives_a_zero_gradient():
    oracle = rayopt.PolicyGradient(lambda: Toy(reward=lambda *_: 0.0), normalize=True)
    for update in (None, rayopt.Adam(), rayopt.NaturalGradient()):
        solver = rayopt.ABSG(step_size=0.1, batch_size=8, eta=[2, 4], update=update)
        result = rayopt.minimize(oracle, solver, steps=3, shards=0)
        assert not result.history["stationarity"].any()
        np.testing.assert_array_equal(result.x, oracle.x0)


def test_an_endless_env_stops_at_a_stated_horizon():
    oracle = rayopt.PolicyGradient(Toy, discount=0.9)
    assert train(oracle).cost.work == 3 * 6 * 16
    found = oracle.evaluate(oracle.x0, episodes=3)
    assert (found.mean, found.horizon, oracle.grid().stop) == (1000, 1000, 66)
    assert oracle.evaluate(oracle.x0, episodes=3, horizon=7).mean == 7


def test_nothing_after_the_end_counts():
    oracle = rayopt.PolicyGradient(
        lambda: Toy(reward=lambda _, action: action, length=lambda rng: 4)
    )
    short, long = train(oracle, eta=4, steps=1), train(oracle, eta=50, steps=1)
    assert (long.cost.work, long.cost.eta_batch) == (4 * 16, 50 * 16)
    np.testing.assert_array_equal(short.x, long.x)


@pytest.mark.slow
def test_evaluation_is_not_pulled_toward_short_episodes():
    oracle = rayopt.PolicyGradient(lambda: Toy(length=lambda rng: rng.choice([1, 100])))
    found = oracle.evaluate(oracle.x0, episodes=1500)
    assert abs(found.mean - 50.5) < 3 * found.error < 4


def test_a_reward_of_nan_is_an_error():
    with pytest.raises(rayopt.NonFiniteError, match="step 0: block 0, eta=6"):
        train(rayopt.PolicyGradient(lambda: Toy(reward=lambda *_: math.nan)))


BITS = spaces.Discrete(2, start=4)
#: Observations, how to read a bit from them, actions, and the best action for each bit.
SPACES = {
    "offset Box": (
        BITS,
        lambda o: o - 4,
        spaces.Box(np.float32([0, -3]), np.float32([5, 3])),
        [[0, 3], [5, -3]],
    ),
    "Discrete from -1": (
        spaces.Tuple([spaces.Box(-1, 1, (2, 2)), BITS]),
        lambda o: o[1] - 4,
        spaces.Discrete(3, start=-1),
        [-1, 1],
    ),
    "MultiDiscrete": (
        spaces.Dict(a=spaces.MultiBinary(2), b=spaces.Tuple([BITS])),
        lambda o: o["b"][0] - 4,
        spaces.MultiDiscrete([2, 3], start=[1, -1]),
        [[1, 1], [2, 0]],
    ),
    "MultiBinary": (
        spaces.MultiDiscrete([2, 3]),
        lambda o: o[0],
        spaces.MultiBinary(2),
        [[0, 1], [1, 0]],
    ),
    "integer Box": (
        spaces.Box(0, 1, (), np.int64),
        int,
        spaces.Box(0, 3, (1, 2), np.int32),
        [[[0, 3]], [[3, 0]]],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SPACES)
def test_every_space_learns_saves_and_exports(name, tmp_path):
    observations, bit, actions, best = SPACES[name]

    def reward(observation, action):
        return -float(np.abs(np.subtract(action, best[bit(observation)])).sum())

    oracle = rayopt.PolicyGradient(
        lambda: Toy(observations, actions, reward, lambda rng: 1), hidden=(8,), normalize=True
    )
    policy = oracle.policy(train(oracle, steps=40, eta=1, batch_size=64, out=tmp_path).x)
    batched = gym.vector.utils.batch_space(observations, 9)
    batched.seed(0)
    batch = batched.sample()
    singles = list(gym.vector.utils.iterate(batched, batch))
    expected = np.array([best[bit(one)] for one in singles])
    for callable_ in (policy, rayopt.load_policy(tmp_path)):
        assert all(actions.contains(callable_(one)) for one in singles)
        for found in ([callable_(one) for one in singles], callable_(batch), callable_(singles)):
            np.testing.assert_allclose(found, expected, atol=0.3)
    policy.export(tmp_path / "policy.pt2")
    tensors = torch.utils._pytree.tree_map(torch.as_tensor, batch)
    np.testing.assert_allclose(
        torch.export.load(tmp_path / "policy.pt2").module()(tensors), policy(batch), atol=1e-5
    )


class Branching(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(3, 1)

    def forward(self, rows):
        return self.layer(rows) if rows.sum() < 1e9 else 0


@pytest.mark.slow
def test_a_torch_module_is_saved_without_a_pickle_and_exported_without_rayopt(tmp_path):
    torch.manual_seed(0)
    network = torch.nn.Sequential(
        torch.nn.Linear(3, 5), torch.nn.BatchNorm1d(5), torch.nn.Linear(5, 1)
    )
    network[0].bias.requires_grad_(False).add_(1)
    network[1].running_mean += 0.3
    before = [parameter.clone() for parameter in network.parameters()]
    oracle = rayopt.PolicyGradient("Pendulum-v1", network=network, normalize=True)
    batch = 20 * np.random.default_rng(0).normal(size=(6, 3))
    expected = oracle.policy(train(oracle, out=tmp_path).x)(batch)
    assert all(map(torch.equal, before, network.parameters()))
    assert np.abs(expected).max() == 2
    loaded = rayopt.load_policy(tmp_path)
    np.testing.assert_array_equal(loaded(batch), expected)
    (tmp_path / "inner.zip").write_bytes(np.load(tmp_path / "policy.npz")["program"].tobytes())
    with zipfile.ZipFile(tmp_path / "inner.zip") as program:
        assert not any(program.read(n).startswith((b"\x80\x02", b"PK")) for n in program.namelist())
    loaded.export(tmp_path / "policy.pt2")
    source = f"""
    sys.modules["rayopt"] = sys.modules["gymnasium"] = None
    import torch
    print(torch.export.load("policy.pt2").module()(torch.tensor({batch[:1].tolist()}).double()).item())
    """
    assert float(run(script(tmp_path, source), tmp_path)) == pytest.approx(expected[0, 0], abs=1e-5)


def test_a_module_that_torch_cannot_export_keeps_its_weights(tmp_path):
    oracle = rayopt.PolicyGradient("Pendulum-v1", network=Branching())
    with pytest.warns(UserWarning, match="cannot export"):
        result = train(oracle, out=tmp_path)
    with pytest.raises(rayopt.SettingsError, match="network="):
        rayopt.load_policy(tmp_path)
    assert rayopt.load_policy(tmp_path, network=Branching())([1, 2, 3]) == oracle.policy(result.x)(
        [1, 2, 3]
    )


@pytest.mark.slow
def test_vector_envs_give_the_same_result_in_every_autoreset_mode():
    def one():
        return Toy(reward=lambda o, a: o[0] * a, length=lambda rng: rng.integers(1, 6))

    results = [
        train(
            rayopt.PolicyGradient(
                lambda m=mode: gym.vector.SyncVectorEnv([one] * 5, autoreset_mode=m)
            ),
            batch_size=203,
        )
        for mode in gym.vector.AutoresetMode
    ]
    assert len({result.x.tobytes() for result in results}) == 1
    assert results[0].history["length"].mean() == pytest.approx(3, abs=0.2)


@pytest.mark.slow
def test_a_native_vector_env_learns():
    oracle = rayopt.PolicyGradient(lambda: gym.make_vec("CartPole-v1", 32, "vector_entry_point"))
    assert oracle.horizon == 500
    solver = rayopt.BSGD(step_size=0.02, batch_size=64, eta=300, update=rayopt.NaturalGradient())
    x = rayopt.minimize(oracle, solver, steps=15, shards=0).x
    assert oracle.evaluate(x, episodes=40).mean > 100


def needs_box2d():
    raise gym.error.DependencyNotInstalled("Box2D is not installed")


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        ("Pendulm-v1", {}, "Did you mean"),
        ("nowhere:Thing-v0", {}, "No module named 'nowhere'"),
        (needs_box2d, {}, r'pip install "gymnasium\[box2d\]"'),
        ("CartPole-v1", {"env_kwargs": {"wings": 2}}, "wings"),
        (lambda: 3, {}, "not a Gymnasium env"),
        (lambda: Toy(observations=spaces.Text(4)), {}, "Text observations"),
        (lambda: Toy(actions=spaces.Tuple([spaces.Text(4)])), {}, "Text actions"),
        ("CartPole-v1", {"wrappers": [gym.wrappers.NormalizeObservation]}, "depend on the shards"),
        ("CartPole-v1", {"network": torch.nn.Linear(4, 3)}, r"\(n, 4\) to \(n, 2\)"),
        ("CartPole-v1", {"discount": 0}, "discount"),
        ("CartPole-v1", {"hidden": (0,)}, "hidden"),
    ],
)
def test_bad_envs_and_settings_are_named(env, options, message):
    with pytest.raises(rayopt.SettingsError, match=message):
        rayopt.PolicyGradient(env, **options)


@pytest.mark.slow
@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
@pytest.mark.parametrize("env", [simulators.Succeeds, partial(simulators.Auction, "info")])
def test_a_list_of_infos_gives_what_the_dict_does(env, mode):
    def vector():
        return gym.vector.SyncVectorEnv([env] * 3, autoreset_mode=mode)

    listed = lambda: gym.wrappers.vector.DictInfoToList(vector())  # noqa: E731
    assert_same(
        *(rayopt.train(make, steps=1, batch_steps=60, shards=0) for make in (listed, vector))
    )


@pytest.mark.skipif(
    "dtype" not in signature(spaces.Discrete).parameters, reason="it has only int64"
)
@pytest.mark.parametrize(
    "kind", [partial(spaces.Discrete, 3), partial(spaces.MultiDiscrete, [2, 3])]
)
def test_a_saved_space_keeps_its_dtype(kind, tmp_path):
    def env():
        return Toy(kind(dtype=np.int16), kind(dtype=np.int32), length=lambda rng: 2)

    train(rayopt.PolicyGradient(env), steps=1, out=tmp_path)
    design = rayopt.load_policy(tmp_path).architecture
    assert (design.observation_space, design.head.space) == (
        env().observation_space,
        env().action_space,
    )
    assert rayopt.evaluate(tmp_path, env=env, episodes=2).mean == 2
