"""The Python calls behind the commands."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from envs import Toy
from support import ROOT, assert_same, run

import rayopt

TABLE = ROOT / "tests" / "format_1" / "table.csv"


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


def test_a_cold_kernel_is_compiled_once_aloud_and_is_no_fault(tmp_path):
    train = [sys.executable, "-m", "rayopt", "train", "Pendulum-v1", "--steps", "10"]
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1"}
    printed = run([*train, "--shards", "2", "--out", "cold"], tmp_path, cache)
    assert printed.count("compiling the kernel") == 1
    saved = [line for line in printed.splitlines() if "data saved to" in line]
    assert len(saved) == 3  # reset, step and the kernel
    assert set(rayopt.load_result(tmp_path / "cold").cost.by_shard) == {"shard-0", "shard-1"}
    assert "compiling" not in run(train, tmp_path, cache)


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


def test_dynamics_that_use_numpy_and_hash_load_from_the_cache_in_a_new_process(tmp_path):
    (tmp_path / "unusual.py").write_text(_UNUSUAL)
    command, aloud = [sys.executable, "unusual.py"], {"NUMBA_DEBUG_CACHE": "1"}
    first, second = (run(command, tmp_path, aloud) for _ in range(2))
    assert (second.count("data loaded"), second.count("data saved")) == (3, 0)
    assert first.split()[-1] == second.split()[-1]


def test_the_released_module_paths_still_import():
    from rayopt.problems.policy.compiled.classic import pendulum_observe
    from rayopt.problems.robust.tables.formats import read_table

    assert pendulum_observe((0.0, 2.0)) == (1, 0, 2)
    assert read_table(TABLE).rows == 4
