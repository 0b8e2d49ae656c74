import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from PIL import Image
from support import ROOT, assert_same

import rayopt
from rayopt.dro.solvers.catalog import SOLVERS

OWN = f"{ROOT / 'examples' / 'own_oracle.py'}:problem"


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.mark.slow
@pytest.mark.ray
@pytest.mark.parametrize(
    ("env", "target", "shards"),
    [
        ("Pendulum-v1", -200, 2),
        ("CartPole-v1", 475, 0),
        ("Acrobot-v1", -100, 0),
    ],
)
def test_train_reaches_the_score_with_default_flags(cli, env, target, shards):
    flags = [] if gym.spec(env).reward_threshold else ["--target-return", target]
    printed = cli("train", env, *flags, "--shards", shards, "--out", "run")
    found = summary("run")
    score, cost = found["evaluation"], found["cost"]
    assert found["status"] == "target"
    assert score["mean"] + 3 * score["error"] >= target
    assert cost["evaluation"] + cost["setup"] <= cost["work"] / 4 == cost["eta_batch"] / 4
    assert set(found["cost"]["by_shard"]) == ({f"shard-{i}" for i in range(shards)} or {"local"})
    assert all(word in printed for word in ("engine", "step 1 ", "eta", "by shard", "mean return"))
    assert Image.open("run/curve.png").width > 500
    # An independent score: a plain Gymnasium loop.
    policy, real, returns = (
        rayopt.load_policy("run"),
        gym.make(env),
        np.zeros(100 if shards else 10),
    )
    for episode in range(len(returns)):
        (observation, _), ended = real.reset(seed=episode), False
        while not ended:
            observation, reward, *flags, _ = real.step(policy(observation))
            returns[episode], ended = returns[episode] + reward, any(flags)
    assert returns.mean() >= target - (0 if shards else 0.1 * abs(target))


@pytest.mark.slow
def test_evaluate_export_and_resume_a_policy(cli, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    flags = ["train", "Pendulum-v1", "--env-arg", "max_episode_steps=20", "--shards", 0]
    cli(*flags, "--steps", 3, "--tensorboard")
    folder = Path("runs/Pendulum-v1-1")
    cli("resume", folder, "--steps", 6, "--shards", 0)
    cli(*flags, "--steps", 6)
    assert_same(rayopt.load_result(folder), rayopt.load_result("runs/Pendulum-v1-2"))
    found = json.loads(cli("evaluate", folder, "--episodes", 7, "--json", "--gif", "swing.gif"))
    assert (found["episodes"], found["mean_length"]) == (7, 20)
    assert found["quantiles"]["0%"] < found["mean"] < found["quantiles"]["100%"]
    assert Image.open("swing.gif").n_frames > 10
    assert "observations and actions" in cli("evaluate", folder, "--env", "CartPole-v1", code=2)
    cli("export", folder)
    batch = torch.randn(4, 3, generator=torch.Generator().manual_seed(0))
    np.testing.assert_allclose(
        torch.export.load(folder / "policy.pt2").module()(batch),
        rayopt.load_policy(folder)(batch.numpy()),
        atol=1e-6,
    )

    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = (
        EventAccumulator(str(folder / "tensorboard"), size_guidance={"tensors": 0})
        .Reload()
        .Tensors("work")
    )
    assert [event.step for event in events] == list(range(6))


@pytest.mark.slow
@pytest.mark.parametrize("solver", list(SOLVERS)[:7])
def test_every_solver_runs_a_users_oracle_and_a_policy(cli, solver):
    cli(
        "run",
        OWN,
        "--solver",
        solver,
        "--step-size",
        0.03,
        "--eta",
        "8:64:2",
        "--steps",
        200,
        "--shards",
        0,
        "--out",
        "own",
    )
    assert np.linalg.norm(np.load("own/x.npy") - [0, 2]) < 0.3
    cli("train", "CartPole-v1", "--solver", solver, "--steps", 2, "--shards", 0, "--out", "policy")
    assert rayopt.load_result("policy").settings["solver"]["name"] == SOLVERS[solver].__name__


@pytest.mark.slow
def test_resume_works_from_another_folder(cli, tmp_path, monkeypatch):
    Path("mine.py").write_text("import support\ndef make(): return support.quadratic()\n")
    cli("run", "mine:make", "--steps", 5, "--median", "--l1", 0.01, "--out", "run")
    cli("run", "mine:make", "--steps", 9, "--median", "--l1", 0.01, "--out", "whole")
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    cli("resume", "../run", "--steps", 9)
    cli("resume", "../run")
    assert_same(rayopt.load_result("../run"), rayopt.load_result("../whole"))


def test_calibrate_prints_a_table_and_a_grid_and_draws(cli):
    printed = cli(
        "calibrate", OWN, "--eta", "1:64:2", "--batch-size", 20_000, "--shards", 0, "--out", "found"
    )
    assert "power law" in printed
    assert "recommended     --eta" in printed
    # The bias is (2 + d) × (x − mean) / η, which is 4√8 / η here.
    assert json.loads(Path("found/calibration.json").read_text())["bias"][1] == pytest.approx(
        4 * 8**0.5 / 2, rel=0.1
    )
    assert Image.open("found/calibration.png").width > 500


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train"], "ENV"),
        (["train", "Nothing-v0"], "Nothing"),
        (["train", "CartPole-v1", "--steps", "many"], "--steps"),
        (["train", "CartPole-v1", "--wings"], "--wings"),
        (["train", "CartPole-v1", "--solver", "sgd"], "'bsgd', 'absg'"),
        (["train", "CartPole-v1", "--step-size", "0"], "step_size"),
        (["train", "CartPole-v1", "--eta", "9:x"], "--eta"),
        (["train", "CartPole-v1", "--eta", "2.5"], "whole number"),
        (["train", "CartPole-v1", "--shards", "two"], "shards"),
        (["train", "CartPole-v1", "--seed", "-1"], "seed"),
        (["train", "CartPole-v1", "--solver", "absg", "--l1", "1"], "does not take --l1"),
        (["train", "CartPole-v1", "--batch-steps", "99", "--eta", "9"], "--batch-steps"),
        (["train", "CartPole-v1", "--batch-size", "8"], "--learner"),
        (["run", "nowhere:thing"], "cannot import nowhere"),
        (["run", "os:getcwd"], "must return an oracle"),
        (["run", OWN, "--eta", "3"], "add --solver"),
        (["fit", "missing.csv", "--target", "y"], "cannot read missing.csv"),
        (["fit", "missing.csv", "--target", "y", "--robust", "kl:1"], "--robust"),
        (["fit", "missing.csv", "--target", "y", "--robust", "cvar:2"], "alpha"),
        *(([command, "."], "holds no") for command in ("resume", "evaluate", "report", "export")),
    ],
)
def test_a_users_error_is_one_clear_line_and_leaves_nothing_behind(cli, arguments, message):
    assert message in cli(*arguments, code=2)
    assert not Path("runs").exists()


@pytest.mark.slow
def test_progress_is_redrawn_on_a_terminal(tmp_path):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "rayopt", "run", OWN, "--steps", "50"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=theirs, env=os.environ | {"TERM": "xterm"}):
        seen = b""
        while b"folder" not in seen:
            seen += os.read(ours, 4096)
    os.close(ours)
    os.close(theirs)
    assert b"\x1b[2K" in seen


def test_a_run_draws_its_curve(cli):
    cli("run", OWN, "--shards", 0, "--steps", 5, "--out", "é run")
    assert Image.open("é run/curve.png").width > 500


@pytest.mark.slow
@pytest.mark.parametrize("words", ["--hidden 6 5", "--hidden 6, 5", "--hidden=6 5", "--hidden 6,5"])
def test_hidden_widths_take_spaces_or_commas(words, cli):
    cli("train", *words.split(), "FrozenLake-v1", "--steps", 0, "--out", "run")
    assert rayopt.load_policy("run").architecture.network.sizes == (16, 6, 5, 4)
