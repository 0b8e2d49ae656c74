"""Ordinary use must not overwrite a run, show a secret, or play another env than the user's."""

import functools
import itertools
import json
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from support import ROOT, assert_same, run, script
from support.envs import Negated, Point

import rayopt
from rayopt.rl.collect import positions
from rayopt.rl.collect.positions import Positions

SMALL = {"batch_steps": 64, "envs": 4, "hidden": 4, "shards": 0, "eval_episodes": 2}
SECRET = "sk-FAKE-0123"


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"env_kwargs": {"gain": -1}}, "env_kwargs.gain has been added"),
        ({}, {"env_kwargs": {"key": None}}, "env_kwargs.key has been added"),
        ({"env_kwargs": {"gain": 2}}, {}, "env_kwargs.gain has been left out"),
        ({"env_kwargs": {"key": SECRET}}, {"env_kwargs": {"key": "x"}}, "key has another value"),
        ({"env": functools.partial(Point)}, {"env": functools.partial(Point, gain=-1)}, "gain"),
        ({}, {"reward_range": (-1, 0)}, "reward_range was None"),
    ],
)
@pytest.mark.filterwarnings("ignore::rayopt.FindingWarning")
def test_a_resume_on_another_env_is_refused(first, second, message, tmp_path):
    rayopt.train(**{"env": Point} | first, steps=1, out=tmp_path, **SMALL)
    before = contents(tmp_path)
    with pytest.raises(rayopt.FolderError, match=message) as caught:
        rayopt.train(**{"env": Point} | second, steps=2, out=tmp_path, resume=True, **SMALL)
    assert (SECRET in str(caught.value), contents(tmp_path)) == (False, before)


def test_a_released_folder_refuses_a_setting_that_it_did_not_know(tmp_path):
    shutil.copytree(ROOT / "tests/support/release_3/wrapped", folder := tmp_path / "old")
    options = {"wrappers": [gym.wrappers.ClipAction], "hidden": 4, "envs": 4, "batch_steps": 120}
    with pytest.raises(rayopt.FolderError, match="reward_range"):
        rayopt.train("Pendulum-v1", reward_range=(-1, 0), out=folder, resume=True, **options)


@pytest.mark.slow
def test_a_secret_is_in_one_file_that_only_its_owner_reads(cli):
    flags = ["--env-arg", f"key={SECRET}", "--env-arg", "flaky=0.01", "--shards", 0]
    printed = cli("train", "support.envs:Point", *flags, "--steps", 1, "--out", "run") + cli.stderr
    printed += cli("resume", "run", "--steps", 2, "--shards", 0) + cli("report", "run")
    printed += cli("evaluate", "run", "--episodes", 9) + cli.stderr
    printed += cli("train", "Pendulum-v1", *flags, code=2)
    result = rayopt.load_result("run")
    assert "refused <key>" in printed
    assert SECRET not in printed + repr(result) + json.dumps(result.settings)
    spellings = SECRET.encode(), SECRET.encode("utf-32-le")
    holders = [name for name, data in contents("run").items() if any(map(data.count, spellings))]
    assert holders == ["private.json"]
    assert Path("run/private.json").stat().st_mode & 0o077 == 0
    assert "oracle.env_kwargs.key" in Path("run/report.html").read_text()
    Path("run/private.json").unlink()
    assert "holds no private.json" in cli("resume", "run", code=2)
    assert rayopt.evaluate("run", env=Point, episodes=2).failed == 0


@pytest.mark.slow
def test_the_page_of_a_released_folder_hides_its_secret_and_imports_nothing(tmp_path):
    shutil.copytree(ROOT / "tests/support/release_3/train", folder := tmp_path / "old")
    (tmp_path / "planted.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    stored = json.loads((folder / "run.json").read_text())
    stored["settings"]["oracle"]["env_kwargs"] = {"key": SECRET}
    stored["notes"]["directory"], stored["notes"]["arguments"]["env"] = str(tmp_path), "planted:E"
    (folder / "run.json").write_text(json.dumps(stored))
    assert SECRET not in rayopt.report(folder).read_text()
    assert not (tmp_path / "ran").exists()


def test_no_output_takes_the_place_of_a_runs_file(cli):
    rayopt.train(Point, steps=1, out="run", **SMALL)
    shutil.copytree(ROOT / "tests/support/release_1", "old")
    Path("link").symlink_to("run")
    before = contents("run"), contents("old/fit")
    for command in [
        "report run --out run/checkpoint.npz",
        "report old/fit --out link/../run/run.json",
        "report run --out old/compare/trials/0_1.0_0.npz",
        "export run --out link/policy.npz",
        "evaluate run --gif run/x.npy",
        "predict old/fit old/table.csv --out old/fit/model.npz",
        "predict old/fit old/table.csv --out run/history.csv",
    ]:
        assert "is part of the run" in cli(*command.split(), code=2)
    assert (contents("run"), contents("old/fit")) == before
    cli("predict", "old/fit", "old/table.csv", "--out", "history.csv")


@pytest.mark.slow
def test_wrappers_are_saved_with_the_policy(cli):
    result = rayopt.train(lambda: Negated(Point()), max_work=12_000, shards=0, out="run")
    same = rayopt.evaluate("run", env=Point, wrappers=[Negated], episodes=9)
    assert (same.mean > -15, same.findings) == (True, ())
    printed = cli("evaluate", "run", "--env", "support.envs:Point", "--episodes", 2)
    assert "lacks Negated" in cli.stderr + printed
    with pytest.warns(rayopt.FindingWarning, match="wrappers_differ.*lacks Negated"):
        rayopt.train(Point, start_from=result.policy, steps=1, shards=0)
    with pytest.warns(UserWarning, match="does not include the wrappers Negated"):
        rayopt.load_policy("run").export("policy.pt2")


@pytest.mark.slow
def test_the_command_resumes_a_class_with_its_arguments_and_wrappers(tmp_path):
    options = {"env_kwargs": {"gain": np.float64(2), "key": ("a", 1)}, "wrappers": [Negated]}
    options |= {"activation": "relu"} | SMALL
    rayopt.train(Point, steps=2, out=tmp_path / "run", **options)
    run([sys.executable, "-m", "rayopt", "resume", "run", "--steps", "4"], tmp_path)
    assert_same(rayopt.load_result(tmp_path / "run"), rayopt.train(Point, steps=4, **options))


@pytest.mark.filterwarnings("ignore::rayopt.FindingWarning")
@pytest.mark.parametrize("kind", [AttributeError, NameError, TypeError, KeyError])
def test_a_bug_in_the_env_stops_the_run_unless_a_failure_rate_is_set(kind, tmp_path):
    calls = itertools.count()

    class Typo(Point):
        def step(self, action):
            if next(calls) > 1500 and self.np_random.random() < 0.005:  # once the check is over
                raise kind("positon")
            return super().step(action)

    with pytest.raises(kind, match="positon") as caught:
        rayopt.train(Typo, steps=60, out=tmp_path, **SMALL)
    assert "means a bug in its code" in caught.value.__notes__[0]
    assert rayopt.load_result(tmp_path).status == "failed"
    resumed = rayopt.train(Typo, steps=60, out=tmp_path, resume=True, max_failure_rate=0.5, **SMALL)
    assert resumed.history["failures"][-1] > 0


def test_one_long_episode_lengthens_no_other_log_and_all_fit_their_cap(monkeypatch):
    class Block:
        def __init__(self, ages, clock):
            self.ages = np.array(ages)
            self.actions = np.float32(clock + np.arange(10)[:, None] + [0, 0.25, 0.5])[..., None]

    state = Positions.start(3, 1, 1)
    for clock in range(0, 100, 10):
        state = state.after([Block([clock + 10, 3, min(clock + 10, 15)], clock)], 0, True)
    logs = [log.ravel().tolist() for log in state.episodes()]
    assert logs == [[*range(100)], [97.25, 98.25, 99.25], [t + 0.5 for t in range(85, 100)]]
    assert state.log.nbytes == 4 * 118
    monkeypatch.setattr(positions, "LOG_BYTES", 4 * 100)
    state = state.after([Block([110, 13, 25], 100)], 0, True)
    assert [log is None for log in state.episodes()] == [True, False, False]
    assert state.log.nbytes == 4 * 38


@pytest.mark.slow
def test_sizes_past_a_limit_are_refused_before_they_are_built(tmp_path):
    source = """
    import resource, gymnasium as gym, rayopt
    from support.envs import Point
    resource.setrlimit(resource.RLIMIT_DATA, (2 * 2**30,) * 2)

    def having(name, space):
        return type("Huge", (Point,), {"__init__": lambda self: setattr(self, name, space())})

    for options in [
        {"envs": 10**8}, {"hidden": 10**6}, {"hidden": [4] * 999}, {"hidden": [9999] * 3},
        {"batch_steps": 10**12}, {"eta": 10**9}, {"eval_episodes": 10**12}, {"shards": 10**9},
        {"blocks": 10**9},
        {"env": having("observation_space", lambda: gym.spaces.MultiBinary(10**9))},
        {"env": having("observation_space", lambda: gym.spaces.Discrete(10**9))},
        {"env": having("observation_space", lambda: gym.spaces.Box(0, 1, (2**28,)))},
        {"env": having("action_space", lambda: gym.spaces.Discrete(10**9))},
    ]:
        try:
            rayopt.train(**{"env": Point, "steps": 1} | options)
        except rayopt.SettingsError as error:
            print(error)
    """
    lines = run(script(tmp_path, source), tmp_path).splitlines()
    assert ["the limit" in line for line in lines] == [True] * 13
