"""Compiled dynamics: against Gymnasium, and in the disk cache."""

import importlib
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from support import run
from support.envs import Toy
from support.policies import train

import rayopt
from rayopt.rl.envs.source import EnvSource
from rayopt.rl.kernel import classic


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "options", "engine"),
    [
        ("Pendulum-v1", {}, "compiled"),
        ("gymnasium:Pendulum-v1", {"env_kwargs": {"max_episode_steps": 50}}, "compiled"),
        ("Pendulum-v1", {"env_kwargs": {"g": 2.0}}, "gymnasium"),
        (
            "Pendulum-v1",
            {"wrappers": [lambda env: gym.wrappers.TransformReward(env, abs)]},
            "gymnasium",
        ),
        (lambda: gym.make("Pendulum-v1", g=2.0), {}, "gymnasium"),
        (gym.make("Pendulum-v1"), {}, "gymnasium"),
        ("support.envs:Toy", {}, "gymnasium"),
        ("support.envs:TABULAR", {}, "compiled"),
    ],
)
def test_the_kernel_is_taken_only_where_it_is_the_env(env, options, engine):
    oracle = rayopt.PolicyGradient(env, **options)
    assert oracle.engine == engine
    assert train(oracle, steps=1, eta=300, batch_size=2).cost.work <= 2 * min(oracle.horizon, 300)
    if engine == "gymnasium":
        with pytest.raises(rayopt.SettingsError, match="not a stock env"):
            rayopt.PolicyGradient(env, engine="compiled", **options)


def test_an_id_that_was_registered_anew_is_not_the_stock_env(monkeypatch):
    monkeypatch.setitem(
        gym.registry, "Pendulum-v1", gym.envs.registration.EnvSpec("Pendulum-v1", Toy)
    )
    assert rayopt.PolicyGradient("Pendulum-v1").engine == "gymnasium"


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["Pendulum-v1", "CartPole-v1", "Acrobot-v1", "MountainCar-v0", "MountainCarContinuous-v0"],
)
def test_compiled_envs_agree_with_gymnasium_step_by_step(name):
    reached = set()

    class Watched(gym.Wrapper):
        def step(self, action):
            result = self.env.step(action)
            reached.add(result[2])
            return result

    def state(env):
        # Random actions alone would never reach the goals, the walls or the speed limits.
        if "Car-" in name or "CarC" in name:
            env.state = (
                env.np_random.uniform([-1.2, -0.07], [0.55, 0.07]).astype(np.float32).astype(float)
            )
        elif "Acrobot" in name:
            env.state = env.np_random.uniform(-1, 1, 4) * [3, 3, 6, 9]
        return env.state

    dynamics = classic.stock_dynamics(EnvSource(name))
    dynamics.check(name, state=lambda env: env.state, episodes=30)
    dynamics.check(lambda: Watched(gym.make(name)), state=state, episodes=5)
    assert (True in reached) == (name != "Pendulum-v1")


def pendulum(**changes):
    functions = {
        "reset": classic.pendulum_reset,
        "step": classic.pendulum_step,
        "observe": classic.pendulum_observe,
    }
    return rayopt.Dynamics(**functions | changes, action_space=spaces.Box(-2, 2, (1,)))


@pytest.mark.slow
def test_the_check_finds_a_wrong_step_and_a_wrong_reset():
    with pytest.raises(rayopt.SettingsError, match=r"episode 0, step 0: .* observation is"):
        pendulum().check(lambda: gym.make("Pendulum-v1", g=9.81), state=lambda env: env.state)
    with pytest.raises(rayopt.SettingsError, match="first observation"):
        pendulum(reset=lambda u: (u[0], u[1])).check("Pendulum-v1")


@pytest.mark.slow
def test_the_disk_cache_follows_the_constants_that_dynamics_use():
    def with_reward(amount):
        def helper():
            return amount

        dynamics = pendulum(step=lambda state, action, u: (state, helper(), False))
        return train(rayopt.PolicyGradient(dynamics), steps=1).history["return"][0]

    assert [with_reward(1.0), with_reward(2.0), with_reward(1.0)] == [6, 12, 6]


@pytest.mark.slow
def test_the_disk_cache_follows_an_enum_and_a_modules_functions(tmp_path, monkeypatch):
    def with_reward(amount):
        (tmp_path / "helpers.py").write_text(
            f"import enum\nclass Pay(enum.Enum):\n    HIGH = {amount}\n"
            "def inner():\n    return Pay.HIGH.value\ndef pay():\n    return inner()\n"
        )
        helpers = importlib.reload(importlib.import_module("helpers"))
        dynamics = pendulum(step=lambda state, action, u: (state, helpers.pay(), False))
        return train(rayopt.PolicyGradient(dynamics), steps=1).history["return"][0]

    monkeypatch.syspath_prepend(tmp_path)
    assert [with_reward(1.0), with_reward(2.25)] == [6, 13.5]


@pytest.mark.slow
def test_dynamics_compile_where_no_cache_can_be_written(monkeypatch):
    import numba

    # Of Numba's places for a cache, this leaves only one that does not apply.
    monkeypatch.setattr(numba.config, "CACHE_LOCATOR_CLASSES", "IPythonCacheLocator")
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(pendulum)
    dynamics = pendulum(step=lambda state, action, u: (state, 7.0, False))
    assert train(rayopt.PolicyGradient(dynamics), steps=1).history["return"][0] == 42


@pytest.mark.slow
def test_dynamics_that_cannot_work_are_named():
    with pytest.raises(rayopt.SettingsError, match="reset must give a tuple"):
        pendulum(reset=lambda u: [0, 0])
    with pytest.raises(rayopt.SettingsError, match="step must return"):
        pendulum(step=lambda state, action, u: (state, 0))
    with pytest.raises(rayopt.SettingsError, match="Numba cannot compile"):
        train(
            rayopt.PolicyGradient(
                pendulum(step=lambda state, action, u: (state, len(warnings.filters), False))
            )
        )


@pytest.mark.slow
@pytest.mark.ray
def test_a_cold_kernel_is_compiled_once_aloud_and_is_no_fault(tmp_path):
    train = [sys.executable, "-m", "rayopt", "train", "Pendulum-v1", "--steps", "3"]
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    printed = run([*train, "--shards", "2", "--out", "cold"], tmp_path, cache)
    assert printed.count("compiling the kernel") == 1
    cold = rayopt.load_result(tmp_path / "cold")
    assert set(cold.cost.by_shard) == {"shard-0", "shard-1"}
    program = "import sys, rayopt; x = rayopt.train('Pendulum-v1', steps=3, shards=0).x; "
    program += "print(x.tobytes().hex(), 'numba' in sys.modules)"
    warm = run([sys.executable, "-c", program], tmp_path, cache)
    assert warm.split() == [cold.x.tobytes().hex(), "False"]


_UNUSUAL = """
import math, gymnasium, numpy, rayopt

def reset(u):
    return (u[0],)

def step(state, action, u):
    reward = numpy.full(3, state[0]).sum() + math.erf(action[0])
    return (u[0],), reward, hash("a" if u[0] > 0.5 else "b") == 0

space = gymnasium.spaces.Box(-1, 1, (1,))
env = rayopt.Dynamics(reset, step, lambda state: state, action_space=space, max_steps=5, draws=1)
print(rayopt.train(env, steps=2, shards=0).x.tobytes().hex())
"""


@pytest.mark.slow
def test_dynamics_that_use_numpy_and_hash_load_from_the_cache_in_a_new_process(tmp_path):
    (tmp_path / "unusual.py").write_text(_UNUSUAL)
    command, aloud = [sys.executable, "unusual.py"], {"NUMBA_DEBUG_CACHE": "1"}
    first, second = (run(command, tmp_path, aloud) for _ in range(2))
    assert (second.count("data loaded"), second.count("data saved")) == (2, 0)
    assert first.split()[-1] == second.split()[-1]


@pytest.mark.slow
@pytest.mark.parametrize("decorator", ["@numba.njit", ""])
def test_a_module_whose_name_begins_with_numpy_is_the_users(decorator, tmp_path, monkeypatch):
    def with_reward(amount):
        source = f"import numba\n{decorator}\ndef step(s, a, u):\n    return s, {amount}, False\n"
        (tmp_path / "numpy_env.py").write_text(source)
        step = importlib.reload(importlib.import_module("numpy_env")).step
        return train(rayopt.PolicyGradient(pendulum(step=step)), steps=1).history["return"][0]

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "numpy_env", raising=False)
    assert [with_reward(1.0), with_reward(2.25)] == [6, 13.5]
