import dataclasses
import errno
import json
import os
import random
import shutil
import signal
import subprocess
import time
import zipfile

import numpy as np
import pytest
from support import ROOT, assert_same, every_solver, noisy_gradient, problem, quadratic, script

import rayopt
from rayopt.core import storage

SOLVER = every_solver()["ABVSG"]


def minimize(solver=SOLVER, oracle=None, **options):
    return rayopt.minimize(oracle or quadratic(), solver, shards=0, **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*every_solver(), "DualSGD", "PrimalDual", "LBFGS"])
def test_sigkill_at_random_moments_then_resume_gives_the_same_bits(name, tmp_path):
    # Most of the time goes into saving, so most kills land in the middle of a write.
    source = f"""
    import os, time, rayopt, support

    def callback(step):
        os.write(1, b".")
        if step.index == 158:
            time.sleep(100)

    rayopt.minimize(*support.problem({name!r}), steps=160, shards=0, out="run", resume=True,
                    checkpoint_seconds=0, callback=callback)
    """
    rng = random.Random(name)
    for _ in range(2):
        with subprocess.Popen(
            script(tmp_path, source), cwd=tmp_path, stdout=subprocess.PIPE
        ) as driver:
            assert driver.stdout.read(1) == b"."
            time.sleep(rng.uniform(0.01, 0.12))
            driver.kill()
    oracle, solver = problem(name)
    assert_same(
        minimize(solver, oracle, steps=160, out=tmp_path / "run", resume=True),
        minimize(solver, oracle, steps=160),
    )


def test_a_budget_can_be_extended_and_a_finished_run_stays_finished(tmp_path):
    minimize(steps=10, out=tmp_path, resume=True)
    assert_same(minimize(steps=25, out=tmp_path, resume=True), minimize(steps=25))
    stopped = minimize(steps=50, out=tmp_path, resume=True, callback=lambda step: step.index >= 30)
    again = minimize(steps=50, out=tmp_path, resume=True)
    assert (again.status, again.steps) == (stopped.status, stopped.steps) == ("callback", 31)
    assert_same(minimize(steps=60, out=tmp_path, resume=True), minimize(steps=60))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("where", ["oracle", "callback"])
def test_a_signal_saves_and_returns_the_result_so_far(number, where, tmp_path):
    armed = []

    def gradient(*arguments):
        if armed:
            signal.raise_signal(armed.pop())
        return noisy_gradient(*arguments)

    def callback(step):
        if step.index == 6:
            armed.append(number) if where == "oracle" else signal.raise_signal(number)

    handler, oracle = signal.getsignal(number), quadratic(gradient)
    result = minimize(oracle=oracle, steps=20, out=tmp_path, callback=callback)
    assert signal.getsignal(number) == handler
    assert result.status == storage.read_json(tmp_path / "summary.json")["status"] == "interrupted"
    assert_same(result, minimize(steps=7))
    assert_same(minimize(oracle=oracle, steps=20, out=tmp_path, resume=True), minimize(steps=20))


def test_the_folder_holds_text_and_arrays_only(tmp_path):
    result = minimize(steps=5, out=tmp_path, callback=lambda step: step.record(**{"=1+1": 2.0}))
    assert set(contents(tmp_path)) == {
        "run.json",
        "summary.json",
        "history.csv",
        "checkpoint.npz",
        "x.npy",
    }
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["format"], summary["cost"]["work"], summary["objective"]) == (
        1,
        result.cost.work,
        result.objective,
    )
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), result.x)
    assert (tmp_path / "history.csv").read_text().splitlines()[0].endswith(",'=1+1")
    assert all(
        array.dtype != object
        for array in np.load(tmp_path / "checkpoint.npz", allow_pickle=False).values()
    )
    assert_same(rayopt.load_result(tmp_path), result)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-100])


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[zipfile.ZipFile(path).getinfo("state/k.npy").header_offset - 3] ^= 1
    path.write_bytes(data)


def make_newer(path):
    meta, arrays = storage.read_arrays(path)
    storage.write_arrays(path, meta | {"format": 99}, arrays)


@pytest.mark.parametrize(
    ("harm", "options", "message"),
    [
        (None, {"resume": False}, "already holds run.json"),
        (None, {"seed": 1}, "seed was 0 and is now 1"),
        (None, {"blocks": 2}, "blocks was None"),
        (None, {"x0": [0, 0, 0]}, "x0 was"),
        (None, {"solver": every_solver()["MLMC"]}, "solver was ABVSG and is now MLMC"),
        (
            None,
            {"solver": rayopt.ABVSG(step_size=lambda k: 0.3, batch_size=13, eta=[1], beta=0.4)},
            "solver.step_size",
        ),
        (truncate, {}, "checkpoint.npz is damaged"),
        (flip_a_bit, {}, "checkpoint.npz is damaged"),
        (os.remove, {}, "holds no checkpoint.npz"),
        (lambda path: truncate(path.with_name("run.json")), {}, "run.json is damaged"),
        (make_newer, {}, "format 99"),
    ],
)
def test_a_folder_that_cannot_be_resumed_is_refused_and_left_as_it_is(
    harm, options, message, tmp_path
):
    minimize(steps=5, out=tmp_path)
    if harm:
        harm(tmp_path / "checkpoint.npz")
    before = contents(tmp_path)
    with pytest.raises(rayopt.FolderError, match=message):
        minimize(steps=9, out=tmp_path, **{"resume": True} | options)
    assert contents(tmp_path) == before


def test_a_second_run_in_the_same_folder_is_refused(tmp_path):
    def callback(step):
        with pytest.raises(rayopt.FolderError, match="another run is using"):
            minimize(steps=9, out=tmp_path, resume=True)

    assert_same(minimize(steps=2, out=tmp_path, callback=callback), minimize(steps=2))


@pytest.mark.parametrize("checkpoint_seconds", [0, 100])
def test_a_full_disk_loses_nothing(checkpoint_seconds, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    minimize(steps=5, out=tmp_path)
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(rayopt.FolderError, match="No space left") as caught:
            minimize(steps=9, out=tmp_path, resume=True, checkpoint_seconds=checkpoint_seconds)
    assert_same(caught.value.result, minimize(steps=9 if checkpoint_seconds else 6))
    assert contents(tmp_path) == before
    assert_same(minimize(steps=9, out=tmp_path, resume=True), minimize(steps=9))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the bits may differ")
def test_version_1_folders_open_whole(tmp_path, cli):
    shutil.copytree(ROOT / "tests" / "support" / "release_1", tmp_path, dirs_exist_ok=True)
    resumed, unbroken = minimize(steps=30, out="library", resume=True), minimize(steps=30)
    # Its bias is measured, and the rule for that is not the one that it began with.
    np.testing.assert_allclose(resumed.x, unbroken.x, atol=0.15)
    assert resumed.cost.samples == pytest.approx(unbroken.cost.samples, rel=0.2)
    assert json.loads(cli("evaluate", "train", "--episodes", 10, "--json"))["mean"] > 400
    assert cli("predict", "fit", "table.csv").splitlines()[1].startswith("small,")
    for folder in ("train", "fit"):
        steps = rayopt.load_result(folder).steps + 2
        cli("resume", folder, "--steps", steps, "--shards", 0)
        assert rayopt.load_result(folder).steps == steps
    assert "absg" in cli("resume", "compare", "--shards", 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the bits may differ")
@pytest.mark.parametrize(
    "name", sorted(os.listdir(ROOT / "tests" / "support" / "release_1" / "solvers"))
)
def test_each_solver_takes_up_all_of_its_version_1_state(name, tmp_path):
    shutil.copytree(
        ROOT / "tests" / "support" / "release_1" / "solvers" / name, tmp_path, dirs_exist_ok=True
    )
    (oracle, solver), stored = problem(name), rayopt.load_result(tmp_path)
    taken = minimize(solver, oracle, steps=stored.steps, out=tmp_path, resume=True).state
    measured = "bias.h" in stored.state
    # What the old rule weighed its level by is measured again. The level itself is kept.
    old = {"stay", "signal", "shortfall", "surplus", "jitter", "jitter.g", "jitter.eta"}
    old |= {f"bias.{n}" for n in ("steps", "doubt", "step_variance", "shared", "spent", "price")}
    for key in stored.state.keys() - old:
        np.testing.assert_array_equal(taken[key], stored.state[key], err_msg=key)
    resumed = minimize(solver, oracle, steps=stored.steps + 10, out=tmp_path, resume=True)
    unbroken = minimize(solver, oracle, steps=resumed.steps)
    np.testing.assert_allclose(resumed.x, unbroken.x, atol=0.25 if measured else 1e-6)


def test_tuned_numbers_are_saved_and_a_change_is_named_on_resuming(tmp_path, monkeypatch):
    auto = every_solver()["Auto"]
    minimize(auto, steps=3, out=tmp_path)
    stored = json.loads((tmp_path / "run.json").read_text())["tuning"]
    assert (stored["auto"]["first_batch"], stored["bias"]["level_ratio"]) == (6, 1.8)
    monkeypatch.setattr(rayopt.Auto, "_config", dataclasses.replace(auto._config, first_batch=9))
    assert minimize(auto, steps=1).history["batch_size"][0] == 9
    with pytest.warns(UserWarning, match="bits may differ.*auto.first_batch was 6 and is now 9"):
        minimize(auto, steps=4, out=tmp_path, resume=True)
