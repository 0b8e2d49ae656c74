"""Where Gymnasium, Stable-Baselines3, EnvPool and Ray do other than one would think."""

import gc
import multiprocessing
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from support import ROOT, run, script
from support.envs import Point

import rayopt
from rayopt.rl.envs import pooled
from rayopt.rl.envs.masks import Masks

SMALL = {"batch_steps": 64, "hidden": 4, "shards": 0, "eval_episodes": 2}
#: `make install` puts the releases that requirements-oldest.txt names there.
OLDEST = {"PYTHONPATH": str(ROOT / ".venv" / "oldest")}
pytestmark = pytest.mark.filterwarnings("ignore::rayopt.FindingWarning")


def codes(result):
    return [finding.code for finding in result.findings]


class Piped(Point):
    def __init__(self):
        super().__init__()
        self.ends = {"both": multiprocessing.Pipe()}

    def step(self, action):
        self.ends["both"][0].send(action)
        return super().step(self.ends["both"][1].recv())


@pytest.mark.parametrize("make", [Piped, lambda: gym.vector.AsyncVectorEnv([Point] * 2)])
def test_an_instance_with_pipes_is_used_itself_and_outlives_the_run(make):
    result = rayopt.train(env := make(), steps=2, **SMALL)
    gc.collect()
    env.reset(seed=0)
    assert np.isfinite(env.step(env.action_space.sample())[1]).all()
    assert (result.steps, codes(result)) == (2, ["not_copied"])
    env.close()


@pytest.mark.slow
def test_an_envpool_keeps_the_users_models(tmp_path):
    import envpool

    stock = envpool.make_gymnasium("Hopper-v4")
    (model,) = Path(stock.config["base_path"]).glob("mujoco/assets_gym/hopper*envpool.xml")
    shutil.copytree(model.parent, folder := tmp_path / "mujoco" / "assets_gym")
    text = model.read_text().replace("<option ", '<option gravity="0 0 -1" ')
    (folder / model.name).write_text(text)

    def heights(pool):
        pool.reset()
        return [pool.step(np.zeros((1, 3)))[0][0, 0] for _ in range(9)]

    own = envpool.make_gymnasium("Hopper-v4", base_path=str(tmp_path), seed=0)
    ours = heights(pooled.Pooled(*pooled.settings_of(own), 1))
    assert ours == heights(own) != heights(pooled.Pooled(*pooled.settings_of(stock), 1))
    assert "base_path" not in pooled.settings_of(stock)[1]


class Cued(gym.Env):
    """It pays for naming the sign of `z`."""

    action_space = spaces.Discrete(2)

    def __init__(self, order="za"):
        self.observation_space = spaces.Dict([(key, spaces.Box(-1, 1, (1,))) for key in order])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seen = {key: np.float32(self.np_random.uniform(-1, 1, 1)) for key in "zab"}
        return self.seen, {}

    def step(self, action):
        return self.seen, float(action == (self.seen["z"][0] > 0)), True, False, {}


def test_the_order_of_a_dicts_keys_is_the_policys(tmp_path):
    order = ["za"]
    rayopt.train(lambda: Cued(order[0]), steps=6, shards=0, out=tmp_path)
    turned = {"env": Cued, "env_kwargs": {"order": "az"}}
    assert (
        rayopt.evaluate(tmp_path, **turned).mean == rayopt.evaluate(tmp_path, env=Cued).mean > 0.8
    )
    warm = rayopt.train(**turned, start_from=tmp_path, steps=1, shards=0)
    assert warm.history["return"][0] > 0.65
    with pytest.raises(rayopt.SettingsError, match="lacks the observations"):
        rayopt.evaluate(tmp_path, env=Cued, env_kwargs={"order": "zb"})
    order[0] = "az"
    with pytest.raises(rayopt.FolderError, match="their order"):
        rayopt.train(lambda: Cued(order[0]), steps=7, shards=0, out=tmp_path, resume=True)


class Choice(gym.Env):
    """Ten steps with any actions. `legal` gives the mask of a step, or None to give none."""

    def __init__(self, actions, legal=None, place="info"):
        self.action_space, self.legal, self.place = actions, legal, place
        self.observation_space = spaces.Box(0, 10, (1,))
        if place == "observation":
            parts = {key: spaces.MultiBinary(len(part)) for key, part in legal(0).items()}
            own = {"action_mask": spaces.Dict(parts), "time": self.observation_space}
            self.observation_space = spaces.Dict(own)

    def look(self):
        seen, mask = np.float32([self.time]), self.legal and self.legal(self.time)
        if self.place == "observation":
            return {"action_mask": mask, "time": seen}, {}
        return seen, {} if mask is None else {"action_mask": mask}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.length = 0, self.np_random.integers(5, 11)
        return self.look()

    def step(self, action):
        self.time += 1
        return (found := self.look())[0], 1.0, self.time == self.length, False, found[1]


@pytest.mark.slow
def test_an_export_keeps_to_a_mask_whose_keys_are_in_another_order():
    import torch

    actions = spaces.Dict([("z", spaces.Discrete(2)), ("a", spaces.Discrete(3))])
    mask = {"a": np.int8([0, 0, 1]), "z": np.int8([1, 0])}
    result = rayopt.train(lambda: Choice(actions, lambda _: mask, "observation"), steps=1, **SMALL)
    parts = {key: torch.tensor(part)[None] for key, part in mask.items()}
    found = result.policy.module()({"action_mask": parts, "time": torch.zeros(1, 1)})
    assert {key: part.item() for key, part in found.items()} == {"z": 0, "a": 2}


@pytest.mark.parametrize("space", [spaces.MultiBinary(3), spaces.Dict(a=spaces.MultiBinary(3))])
def test_a_saved_policy_with_bits_for_actions_fits_its_env(space, tmp_path):
    rayopt.train(lambda: Choice(space), steps=1, out=tmp_path, **SMALL)
    assert rayopt.evaluate(tmp_path, env=lambda: Choice(space), episodes=2).mean >= 5


def test_a_vector_envs_infos_count_only_in_the_lanes_that_have_them():
    def env():
        def legal(time):
            return None if time % 3 else np.int8([1, 0, 1])

        inner = gym.vector.SyncVectorEnv([lambda: Choice(spaces.Discrete(3), legal)] * 4)
        return gym.wrappers.vector.RecordEpisodeStatistics(inner)

    result = rayopt.train(env, steps=2, shards=0, eval_episodes=2)
    assert codes(result) == []
    np.testing.assert_allclose(
        result.history["info/episode/r"], result.history["return"], rtol=0.05
    )


@pytest.mark.parametrize(
    ("space", "mask", "flat"),
    [
        (spaces.Tuple([spaces.Discrete(2), spaces.Discrete(3)]), (None, [0, 1, 1]), "11011"),
        (spaces.MultiDiscrete([2, 3]), (np.int8([0, 1]), None), "01111"),
        (spaces.Tuple([spaces.Box(0, 1), spaces.Discrete(2)]), (None, [0, 1]), "01"),
        (
            spaces.Dict(a=spaces.Discrete(2), b=spaces.MultiBinary(1)),
            {"a": [1, 0], "b": None},
            "1011",
        ),
    ],
)
def test_a_part_of_a_mask_that_is_none_allows_all_of_that_part(space, mask, flat):
    assert Masks(space).flat(mask, "mask").tolist() == [[entry == "1" for entry in flat]]


@pytest.mark.slow
def test_a_vec_env_needs_no_more_than_stable_baselines_asks_of_it():
    from stable_baselines3.common.vec_env import DummyVecEnv

    class Bare(DummyVecEnv):
        def step_wait(self):
            *answer, _ = super().step_wait()
            return *answer, [{"n": 1, "list": np.zeros(2)}, {"n": "text", "list": np.zeros(3)}]

        def env_method(self, *_, **__):
            raise NotImplementedError

        get_attr = lambda self, name, _=None: (  # noqa: E731
            [None] * 2 if name == "render_mode" else self.env_method()
        )

    result = rayopt.train(lambda: Bare([lambda: Choice(spaces.Discrete(2))] * 2), steps=2, **SMALL)
    assert (codes(result), result.history["info/n"].tolist()) == ([], [1, 1])
    assert 5 <= result.history["return"][-1] <= 10


@pytest.mark.slow
def test_gymnasium_1_2_closes_no_env_of_the_users(tmp_path):
    source = """
    import gc, gymnasium as gym, rayopt
    from stable_baselines3.common.vec_env import DummyVecEnv
    from support.envs import Point

    class Watched(Point):
        def close(self):
            self.closed = True

    own = [Watched(), Watched()]
    first, second = DummyVecEnv([lambda: own[0]]), gym.vector.SyncVectorEnv([lambda: own[1]])
    rayopt.train(first, steps=1, batch_steps=20, shards=0)
    rayopt.train(second, steps=1, batch_steps=20, shards=0, wrappers=[gym.vector.VectorWrapper])
    gc.collect()
    print(gym.__version__, [hasattr(env, "closed") for env in own])
    """
    assert run(script(tmp_path, source), tmp_path, OLDEST) == "1.2.0 [False, False]\n"


@pytest.mark.ray
def test_nodes_add_up_their_sums_on_ray_2_47(tmp_path):
    source = """
    import numpy as np, ray, rayopt
    ray.init(num_cpus=4, include_dashboard=False, _node_ip_address="127.0.0.1", log_to_driver=False)
    oracle = rayopt.FunctionOracle(lambda x, *_: x, np.ones(20_000))
    solver = rayopt.BSGD(step_size=0.1, batch_size=16, eta=1)
    result = rayopt.minimize(oracle, solver, steps=8, shards=4, blocks=16)
    print(ray.__version__, len(result.cost.by_shard), result.faults)
    """
    private = OLDEST | {"RAY_USAGE_STATS_ENABLED": "0"}
    assert run(script(tmp_path, source), tmp_path, private).endswith("2.47.1 4 ()\n")
