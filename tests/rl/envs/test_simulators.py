"""People's own simulators: what the check finds, and how a run then treats them."""

import json
import os
import pickle
import random
import signal
import threading
import time
import warnings
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.classic_control import AcrobotEnv, PendulumEnv
from support import assert_same
from support import simulators as sims
from support.simulators import codes, plain_score, train

import rayopt

pytestmark = [
    pytest.mark.filterwarnings("ignore::rayopt.FindingWarning"),
]
anywhere = pytest.mark.parametrize("shards", [0, 2])
ONE = sims.Sign()


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
@pytest.mark.parametrize(
    ("env", "found"),
    [
        (sims.OldSeeds, []),
        (sims.GlobalChance, []),
        (sims.OwnChance, []),
        (sims.ForgetsItsSeed, []),
        (sims.OldGym, []),
        (sims.RandomLayout, ["built_at_random"]),
        (sims.InItsModule, ["shared_state"]),
        (lambda: ONE, ["one_object"]),
    ],
)
def test_an_env_with_a_habit_learns_to_the_same_bits_anywhere(env, found):
    states = random.getstate(), np.random.get_state()[1].copy()
    here = train(env)
    assert (codes(here), here.evaluation.mean > 4) == (found, True)
    # These three take the paths that GlobalChance and OwnChance take on shards.
    alike = env in (sims.OldSeeds, sims.ForgetsItsSeed, sims.OldGym)
    assert_same(train(env, shards=0 if alike else 2), here)
    if env is not sims.RandomLayout:  # only the envs' own constructors may touch those
        assert random.getstate() == states[0]
        np.testing.assert_array_equal(np.random.get_state()[1], states[1])


@pytest.mark.parametrize("env", [sims.GlobalChance, sims.InItsModule])
def test_the_papers_search_extends_their_rollouts_rightly(env):
    def gradient(*searched):
        with rayopt.Sampler(oracle, shards=0) as sampler:
            batch = sampler.batch(20)
            for eta in (*searched, 5):
                estimate = batch.estimate(
                    [rayopt.core.oracle.Query(oracle.x0, eta)], extendable=True
                )
            return estimate.gradient()

    oracle = rayopt.PolicyGradient(env)
    np.testing.assert_array_equal(gradient(1, 3), gradient())


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
@anywhere
def test_an_env_that_cannot_replay_trains_and_the_lost_promise_is_named(shards, tmp_path, cli):
    with pytest.warns(rayopt.FindingWarning, match="same bits") as warned:
        result = train(sims.Entropy, shards, out=tmp_path / "run")
    assert (len(warned), codes(result), result.evaluation.mean > 4) == (1, ["no_replay"], True)
    assert rayopt.load_result("run").findings == result.findings
    assert json.loads(Path("run/summary.json").read_text())["findings"][0]["code"] == "no_replay"
    if not shards:
        page = rayopt.report("run").read_text()
        assert page.index("no_replay") < page.index("ended with")
        printed = cli("train", "support.simulators:Entropy", "--steps", 1, "--shards", 0)
        assert printed.index("no_replay") < printed.index("status")


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
@anywhere
def test_a_walk_through_a_data_set_is_scored_as_a_plain_loop_would(shards, tmp_path):
    result = train(sims.Walker, shards, steps=1, eval_episodes=100, out=tmp_path)
    assert codes(result) == ["no_replay"]
    assert plain_score(sims.Walker(), result.policy) == 49.5
    assert rayopt.evaluate(tmp_path, env=sims.Walker).mean == 49.5
    assert shards or result.evaluation.mean == 49.5


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
def test_shards_of_an_earlier_ray_get_the_drivers_folder_and_settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("prices.txt").write_text("7")
    assert_same(train(sims.FromFile, 2, steps=2), train(sims.FromFile, steps=2))
    monkeypatch.setattr(sims.Levels, "level", 4)
    monkeypatch.setattr(sims, "BONUS", 10)
    assert train(sims.Levels, 2, steps=1).evaluation.mean == pytest.approx(70, abs=0.1)


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
def test_a_shard_whose_env_differs_is_refused_at_the_start(monkeypatch):
    monkeypatch.setenv("SIGN_PRICE", "3")
    for start in (train, rayopt.check_env):
        with pytest.raises(rayopt.ShardError, match=r"FromEnvironment .* reward was 1.0 and not 3"):
            start(sims.FromEnvironment, shards=2)


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
def test_an_instance_that_a_copy_would_not_match_is_used_itself():
    lander = gym.make("LunarLander-v3", max_episode_steps=20)
    lander.unwrapped.gravity = -3.0  # a copy is built anew from the constructor's arguments
    locked = sims.Sign()
    locked.lock = threading.Lock()
    for env, expected in [(lander, "behaves otherwise"), (locked, "cannot be copied")]:
        result = train(env, steps=1, eval_episodes=60)
        assert expected in result.findings[0].message
        assert result.evaluation.mean == pytest.approx(
            plain_score(env, result.policy), abs=6 * result.evaluation.error
        )
    with pytest.raises(rayopt.ShardError, match="unlike the one that you built"):
        train(lander, 2)


def raise_the_level(step):
    if step.index in (1, 4):
        step.configure(level=step.index + 1)


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
def test_a_curriculum_reaches_every_shard_and_survives_a_resume(tmp_path):
    run = partial(train, "support.simulators:Levels", callback=raise_the_level)
    whole = run(steps=7)
    assert (whole.history["return"] // 5).tolist() == [1, 1, 2, 2, 2, 5, 5]
    run(2, steps=3, out=tmp_path)
    resumed = run(2, steps=7, out=tmp_path, resume=True)
    assert_same(resumed, whole)
    assert (resumed.evaluation.mean // 5, resumed.findings) == (5, [])
    assert rayopt.evaluate(tmp_path).mean // 5 == 5
    with pytest.raises(rayopt.SettingsError, match="Levels has no attribute 'levle'"):
        train(sims.Levels, callback=lambda step: step.configure(levle=2))


@pytest.mark.slow
def test_a_curriculum_leaves_the_compiled_twin():
    def callback(step):
        step.configure(theta_threshold_radians=1e-6)

    result = train("CartPole-v1", steps=2, callback=callback, envs=2)
    assert result.history["length"][1] == 1 < result.history["length"][0]


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
@pytest.mark.parametrize("way", ["class", "module", "instance", "closure", "argument"])
def test_a_change_made_another_way_is_noticed(way, monkeypatch):
    instance, shared = sims.Levels(), {"length": 5}
    instance.level = 1
    env, options, change = {
        "class": (sims.Levels, {}, partial(monkeypatch.setattr, sims.Levels, "level", 2)),
        "module": (sims.Levels, {}, partial(monkeypatch.setattr, sims, "BONUS", 2)),
        "instance": (instance, {}, partial(setattr, instance, "level", 2)),
        "closure": (lambda: sims.Offset(shared["length"]), {}, partial(shared.update, length=9)),
        "argument": (
            lambda settings: sims.Offset(**settings),
            {"env_kwargs": {"settings": shared}},
            partial(shared.update, length=9),
        ),
    }[way]
    result = train(env, 2 * (way == "class"), steps=2, callback=lambda _: change(), **options)
    assert codes(result) == ["changed_outside"]


@pytest.fixture
def licences(tmp_path):
    (tmp_path / "licences").mkdir()
    return tmp_path / "licences"


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
@pytest.mark.parametrize(
    ("ending", "shards"),
    [("steps", 0), ("error", 0), ("interrupted", 0), ("error", 2), ("interrupted", 1)],
)
def test_every_copy_is_closed_however_the_run_ends(ending, shards, licences):
    def callback(step):
        held.append(len(os.listdir(licences)))
        if ending == "error":
            (licences.parent / "broken").touch()
        elif ending == "interrupted":
            signal.raise_signal(signal.SIGINT)

    held = []
    try:
        status = train(partial(sims.Licensed, licences), shards, steps=2, callback=callback).status
    except OSError:
        status = "error"
    assert (status, held[0] > 2, os.listdir(licences)) == (ending, True, [])


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
@anywhere
def test_max_envs_holds_in_training_scaling_and_scoring(shards, licences, tmp_path):
    env = partial(sims.Licensed, licences, most=2)
    result = train(env, shards, max_envs=2, out=tmp_path / "run")
    assert (result.evaluation.mean > 4, result.findings) == (True, [])
    assert rayopt.evaluate(tmp_path / "run", env=env).mean > 4
    oracle = rayopt.PolicyGradient(env, max_envs=2, normalize=True, hidden=(8,))
    solver = rayopt.ABSG(step_size=0.05, batch_size=32, eta=[2, 5], update=rayopt.NaturalGradient())
    x = rayopt.minimize(oracle, solver, steps=25, shards=shards).x
    assert (oracle.evaluate(x).mean > 3.5, os.listdir(licences)) == (True, [])


def test_a_limit_that_was_not_given_is_found_or_named(licences):
    assert codes(train(partial(sims.Licensed, licences, most=1), steps=1)) == ["one_copy"]
    with pytest.raises(RuntimeError, match="max_envs=3"):
        train(partial(sims.Licensed, licences, most=3))
    assert os.listdir(licences) == []


@pytest.mark.slow
def test_an_observation_in_tiny_units_is_learnt():
    assert train(sims.TinyUnits).evaluation.mean > 4
    oracle = rayopt.PolicyGradient(sims.TinyUnits, normalize=True, hidden=(8,))
    solver = rayopt.BSGD(step_size=0.05, batch_size=64, eta=5, update=rayopt.NaturalGradient())
    assert oracle.evaluate(rayopt.minimize(oracle, solver, steps=20, shards=0).x).mean > 4


@pytest.mark.slow
def test_a_cut_episode_is_a_finding_that_names_its_flag():
    cut, whole = (train(sims.Long, steps=0, horizon=horizon) for horizon in (None, 2000))
    assert (cut.evaluation.mean, codes(cut)) == (1000, ["cut_episodes"])
    assert "--horizon" in cut.findings[0].remedy
    assert (whole.evaluation.mean, whole.findings) == (1500, [])


def changed(index, change, after=0):
    def apply(*answer):
        return *answer[:index], change(answer[index]), *answer[index + 1 :]

    return partial(sims.Returns, apply, after)


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
@anywhere
def test_answers_whose_meaning_is_plain_are_accepted(shards):
    def loose(observation, reward, terminated, truncated, info):
        return observation[None].tolist(), np.array([reward]), int(terminated), None

    result = train(partial(sims.Returns, loose), shards, steps=3)
    assert result.x.tobytes() == train(sims.Sign, steps=3).x.tobytes()


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
@pytest.mark.parametrize(("after", "shards"), [(0, 0), (100, 0), (100, 1)])
@pytest.mark.parametrize(
    ("index", "change", "message"),
    [
        (1, lambda r: np.array([r, r]), r"Returns.step returned the reward array\(\[\d., \d.\]\)"),
        (0, lambda o: o[:1], r"Returns.step returned the observation .* \(1,\), .* has \(2,\)"),
    ],
)
def test_other_answers_are_refused_whenever_they_come(index, change, message, after, shards):
    with pytest.raises(rayopt.SettingsError, match=message):
        train(changed(index, change, after), shards, max_envs=1)


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (changed(1, lambda _: None), "the reward None"),
        (changed(2, lambda _: [True, False]), "terminated = "),
        (changed(0, lambda _: "left"), "must be numbers of shape"),
        (partial(sims.Returns, lambda *answer: answer[:3]), "the 3 values"),
    ],
)
def test_the_check_refuses_in_the_authors_terms(env, message):
    with pytest.raises(rayopt.SettingsError, match=message):
        rayopt.check_env(env)


def test_the_check_is_bounded_and_counted():
    class Endless(sims.Sign):
        length, steps = np.inf, 0

        def step(self, action):
            Endless.steps += 1
            return super().step(action)

    assert 100 < rayopt.PolicyGradient(Endless).setup_work == Endless.steps < 1000


def test_the_clock_has_no_say_in_the_check(monkeypatch):
    class Late(sims.Sign):
        """Only after 15 steps does it draw from a generator of its own, with no seed."""

        length = 40

        def __init__(self):
            self.noise = np.random.default_rng()

        def pay(self, action):
            lost[0] += lost[1]
            return super().pay(action) + (self.time > 15) * self.noise.normal()

    def measured(pause):
        lost[1] = pause
        with rayopt.Sampler(rayopt.PolicyGradient(Late), shards=0) as sampler:
            gradient = sampler.gradient(sampler.oracle.x0, eta=40, batch_size=4)
            return gradient.tobytes(), sampler.cost

    lost, real = [0.0, 0.0], time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: real() + lost[0])
    assert measured(0) == measured(0.01) == measured(5)


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
def test_unpickling_an_oracle_leaves_the_users_values_alone(monkeypatch):
    pickled = pickle.dumps(rayopt.PolicyGradient("Acrobot-v1", engine="gymnasium"))
    monkeypatch.setattr(AcrobotEnv, "LINK_MASS_1", 2.0)
    oracles = pickle.loads(pickled), rayopt.PolicyGradient("Acrobot-v1", engine="gymnasium")
    assert AcrobotEnv.LINK_MASS_1 == 2
    solver = rayopt.BSGD(step_size=0.1, batch_size=4, eta=20)
    copied, fresh = (
        rayopt.minimize(one, solver, steps=1, shards=n)
        for one, n in zip(oracles, (1, 0), strict=True)
    )
    assert copied.x.tobytes() == fresh.x.tobytes()


@pytest.mark.slow
def test_no_stock_env_raises_an_alarm():
    specs = sorted(gym.registry.values(), key=lambda spec: spec.id)
    newest = {(spec.namespace, spec.name): spec for spec in specs}
    families = ("classic_control", "toy_text", "box2d", "mujoco")
    stock = [s.id for s in newest.values() if any(f in str(s.entry_point) for f in families)]
    stock = [name for name in stock if "CarRacing" not in name]  # it takes longer than all the rest
    assert len(stock) > 20
    with warnings.catch_warnings(action="error", category=rayopt.FindingWarning):
        assert [name for name in stock if rayopt.check_env(name).findings] == []


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
def test_the_command_says_what_it_found(cli):
    printed = cli("check", "support.simulators:InItsModule", "--shards", 1)
    assert all(text in printed for text in ("shared_state", "remedy", "at most 1", "agree"))
    assert "findings        none" in cli("check", "CartPole-v1")


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
@anywhere
def test_a_changed_stock_env_is_not_replaced_by_its_twin(shards, monkeypatch):
    run = partial(train, "Acrobot-v1", steps=1, horizon=20)
    stock = run(engine="gymnasium")
    monkeypatch.setattr(AcrobotEnv, "LINK_MASS_2", 1.01)
    assert "has been changed" in rayopt.PolicyGradient("Acrobot-v1").engine_reason
    result = run(shards)
    assert result.x.tobytes() == run(engine="gymnasium").x.tobytes() != stock.x.tobytes()


@pytest.mark.slow
def test_a_patched_method_or_a_later_change_is_seen_too(monkeypatch):
    oracle = rayopt.PolicyGradient("Acrobot-v1")
    monkeypatch.setattr(AcrobotEnv, "LINK_MASS_2", 2)
    rayopt.minimize(oracle, rayopt.BSGD(step_size=0.1, batch_size=2, eta=2), steps=1, shards=0)
    assert oracle.engine == "gymnasium"
    reset = PendulumEnv.reset
    monkeypatch.setattr(PendulumEnv, "reset", lambda s, seed, options: reset(s, seed=seed + 1))
    with pytest.raises(rayopt.SettingsError, match="first observation is not the stock one"):
        rayopt.PolicyGradient("Pendulum-v1", engine="compiled")


@pytest.mark.slow
def test_an_async_vector_env_keeps_its_time_limit():
    oracle = rayopt.PolicyGradient(
        lambda: gym.make_vec("Pendulum-v1", 2, "async", max_episode_steps=1100)
    )
    assert (oracle.horizon, list(oracle.findings)) == (1100, [])
    assert oracle.evaluate(oracle.x0, episodes=2).lengths.tolist() == [1100, 1100]
