"""The Python calls behind the commands."""

import dataclasses
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, assert_same
from support.envs import Toy

import rayopt
from rayopt.config.options import PolicyOptions, RunOptions, SolverOptions
from rayopt.rl.train import TrainOptions

TABLE = ROOT / "tests" / "support" / "release_1" / "table.csv"


@pytest.mark.slow
def test_train_is_the_command(cli):
    flags = "--solver absg --hidden 8 --eta 10:40 --step-size 0.01 --batch-size 16 --steps 3"
    cli("train", "CartPole-v1", *flags.split(), "--seed", 2, "--out", "command")
    options = {"hidden": (8,), "eta": rayopt.Grid(10, 40), "step_size": 0.01, "batch_size": 16}
    result = rayopt.train("CartPole-v1", solver="absg", steps=3, seed=2, **options)
    assert_same(result, rayopt.load_result("command"))
    assert (result.folder, [path.name for path in Path().iterdir()]) == (None, ["command"])
    summary = json.loads(Path("command/summary.json").read_text())
    assert result.evaluation.mean == summary["evaluation"]["mean"]
    assert result.policy.x.tobytes() == rayopt.load_policy("command").x.tobytes()


@pytest.mark.slow
def test_the_command_resumes_and_scores_what_python_started_where_it_can(cli):
    rayopt.train("CartPole-v1", hidden=(8,), steps=2, out="named")
    cli("resume", "named", "--steps", 4)
    assert_same(rayopt.load_result("named"), rayopt.train("CartPole-v1", hidden=(8,), steps=4))
    printed = json.loads(cli("evaluate", "named", "--episodes", 5, "--json"))
    assert printed["mean"] == rayopt.evaluate("named", episodes=5).mean

    def env():
        return Toy(length=lambda rng: 3)

    rayopt.train(env, steps=1, out="built")
    assert "started from Python" in cli("resume", "built", code=2)
    assert rayopt.evaluate("built", env=env, episodes=2).mean == 3


def test_fit_and_predict_are_the_commands(cli):
    Path("rows.csv").write_text("u,v,y\n1,5,a\n2,3,a\n3,4,b\n4,1,a\n5,2,b\n6,6,b\n")
    cli("fit", "rows.csv", "--target", "y", "--robust", "none", "--drop", "v", "--out", "command")
    result = rayopt.fit("rows.csv", target="y", robust="none", drop="v")
    assert_same(result, rayopt.load_result("command"))
    assert result.figures == json.loads(Path("command/summary.json").read_text())["fit"]
    found = rayopt.predict(result, "rows.csv")
    assert list(found.predictions) == list("aaabbb")
    np.testing.assert_allclose(found.probabilities, found.probabilities[::-1], atol=1e-3)
    assert found.to_csv() == cli("predict", "command", "rows.csv")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rayopt.train("CartPole-v1", max_wrok=5), "did you mean 'max_work'"),
        (lambda: rayopt.train("CartPole-v1", resume=True), "needs --out"),
        (lambda: rayopt.fit(TABLE, target="y", hidden=3), "no option 'hidden'"),
        (lambda: rayopt.fit(3, target="y"), "table must be"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises(rayopt.SettingsError, match=message):
        call()


def test_train_names_every_flag_in_its_signature():
    known = {*inspect.signature(rayopt.train).parameters, *TrainOptions.__annotations__}
    for kind in (PolicyOptions, SolverOptions, RunOptions):
        assert {field.name for field in dataclasses.fields(kind)} <= known


@pytest.mark.parametrize("progress", [True, False, None])
def test_train_draws_a_bar_when_asked(progress, capsys):
    rayopt.train("FrozenLake-v1", steps=1, batch_steps=50, progress=progress, callback=lambda _: 0)
    assert ("100%" in capsys.readouterr().err) == bool(progress)
