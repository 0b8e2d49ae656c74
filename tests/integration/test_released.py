"""What earlier releases offered and stored."""

import functools
import inspect
import pickle
import re
import shutil

import gymnasium as gym
import numpy as np
import pytest
from support import ROOT, every_solver, quadratic, run, script

import rayopt


def test_import_loads_no_heavy_library(tmp_path):
    source = """
    import rayopt, rayopt.cli.main
    oracle = rayopt.FunctionOracle(lambda x, *_: x, [1.0])
    rayopt.minimize(oracle, rayopt.ABSG(step_size=0.1, batch_size=8, eta=[1, 2]), steps=20)
    print(sorted({"ray", "torch", "gymnasium", "numba", "matplotlib"} & set(sys.modules)))
    """
    assert run(script(tmp_path, source), tmp_path) == "[]\n"


def test_every_public_name_loads():
    assert all(getattr(rayopt, name) is not None for name in rayopt.__all__)


def test_the_released_module_paths_still_import():
    from rayopt.problems.policy.compiled.classic import pendulum_observe
    from rayopt.problems.robust.tables.formats import read_table
    from rayopt.tables import formats

    assert formats.read_table is read_table
    assert pendulum_observe((0.0, 2.0)) == (1, 0, 2)
    assert read_table(ROOT / "tests" / "support" / "release_1" / "table.csv").rows == 4


#: A line is a flag or a call. In a call, ! marks what had no default, and * begins the keywords.
RELEASED = (ROOT / "tests" / "support" / "released_names.txt").read_text().splitlines()


def test_every_released_call_is_still_taken():
    for name, words in (line[:-1].split("(") for line in RELEASED if line.endswith(")")):
        thing = functools.reduce(getattr, name.split("."), rayopt)
        if not words:
            continue
        signature, (placed, _, named) = inspect.signature(thing), words.partition("*")
        own = [None] * ("self" in signature.parameters)
        placed, named = placed.split(), named.split()
        signature.bind(*own, *placed, **{word.rstrip("!"): 0 for word in named})
        if not name.endswith(".adjust"):  # each release had its own order, as is tested below
            signature.bind(*own, **{word[:-1]: 0 for word in placed + named if word.endswith("!")})
            order = list(signature.parameters)[len(own) :][: len(placed)]
            assert order == [word.rstrip("!") for word in placed], name


def test_every_released_flag_is_still_offered(cli):
    helps = functools.cache(lambda command: re.findall(r"--[\w-]+", cli(command, "--help")))
    flags = [line.split() for line in RELEASED if not line.endswith(")")]
    assert [(command, flag) for command, flag in flags if flag not in helps(command)] == []


def test_the_first_releases_methods_work_and_warn():
    step, batch = rayopt.AutoStep(0.1), rayopt.GrowingBatch(8)
    solver = rayopt.ProxABSG(step_size=step, batch_size=batch, eta=[1], regularizer=rayopt.L1(1))
    state = {"x": np.zeros(1), "k": 0, "stationarity": 1.0, "noise": 4.0}
    with pytest.warns(DeprecationWarning, match="deprecated") as caught:  # noqa: PT031
        assert (step.size(state), batch.size(state), step.adjust(state, 3.0)) == (0.1, 8, 0.1)
        state["x"] = np.array([2.0])
        assert step.adjust(state, stationarity=4.0) == step.size(state) == 2 / 5
        assert solver.measure(state)(np.array([2.0])) == pytest.approx(3)
        batch.adjust(state=state)
        assert batch.size(state) == 12
        record = solver.init(np.array([2.0]), rayopt.Sampler(rayopt.FunctionOracle(abs, [0.0])))
        assert solver.measure(record)(np.array([2.0])) == pytest.approx(3)
        batch.adjust(record := record.replace(stationarity=1.0, noise=4.0))
        assert batch.size(record) == 12
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.filterwarnings("error")
def test_the_second_releases_adjust_is_as_it_was():
    step, batch, x = rayopt.AutoStep(0.1), rayopt.GrowingBatch(8), np.array([2.0])
    assert step.adjust(step.init(0 * x), x, stationarity=4.0).size == 0.5
    assert step.adjust(travel=step.init(0 * x), x=x, stationarity=4.0).size == 0.5
    assert batch.adjust(batch.init(), 1.0, 4.0).size == 12


def test_a_pickle_finds_classes_by_their_released_paths():
    assert pickle.loads(b"crayopt.tasks.estimators\nRobustClassifier\n.") is rayopt.RobustClassifier
    assert pickle.loads(b"crayopt.findings\nFinding\n.") is rayopt.Finding


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the bits may differ")
@pytest.mark.parametrize("name", ["train", "fit", "solvers/Auto", "solvers/ABSG", "solvers/ABVSG"])
def test_a_folder_of_the_second_release_opens_whole_and_resumes(name, tmp_path, cli):
    shutil.copytree(ROOT / "tests" / "support" / "release_2", tmp_path, dirs_exist_ok=True)

    def resume(steps):
        if name in ("train", "fit"):
            cli("resume", name, "--steps", steps, "--shards", 0)
            return rayopt.load_result(name)
        solver = every_solver()[name.removeprefix("solvers/")]
        return rayopt.minimize(quadratic(), solver, steps=steps, out=name, resume=True, shards=0)

    stored = rayopt.load_result(name)
    before, after = stored.state, resume(stored.steps).state
    if name == "train":  # the earlier recipe's critic, discounts and average are dropped
        kept = {key for key in before if key in after and not key.startswith("value.")}
        assert {"x", "k", "observations.mean", "progress.best"} <= kept
        before, after = ({key: state[key] for key in kept} for state in (before, after))
    if name == "solvers/Auto":  # it measures its curvature anew, in its metric
        dropped = {key for key in before if key.startswith("curvature.")} | {"eta", "reach"}
        before, after = ({key: s[key] for key in before.keys() - dropped} for s in (before, after))
    np.testing.assert_equal(after, before)
    resumed = resume(stored.steps + 1)
    assert resumed.steps == stored.steps + 1
    assert not np.array_equal(resumed.x, stored.x)
    if name == "solvers/Auto":
        fresh = rayopt.minimize(quadratic(), every_solver()["Auto"], steps=200, shards=0)
        np.testing.assert_allclose(resume(200).x, fresh.x, atol=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the bits may differ")
@pytest.mark.parametrize("name", ["1/train", "2/train", "3/train", "3/wrapped"])
def test_a_training_run_of_any_release_resumes_with_its_policy_history_and_cost(name, cli):
    shutil.copytree(ROOT / "tests" / "support" / f"release_{name}", "old")
    stored, policy = rayopt.load_result("old"), rayopt.load_policy("old", last=True)

    def resume(steps):
        if name == "3/wrapped":  # its program gave objects, so the folder has no command
            options = {"wrappers": [gym.wrappers.ClipAction], "hidden": 4, "envs": 4, "shards": 0}
            rayopt.train(
                "Pendulum-v1", batch_steps=120, steps=steps, out="old", resume=True, **options
            )
        else:
            cli("resume", "old", "--steps", steps, "--shards", 0)
        return rayopt.load_result("old")

    rows = np.random.default_rng(0).normal(size=(20, len(policy.architecture.shift)))
    assert resume(stored.steps).x.tobytes() == stored.x.tobytes()
    np.testing.assert_array_equal(rayopt.load_policy("old", last=True)(rows), policy(rows))
    resumed = resume(stored.steps + 2)
    assert (resumed.steps, resumed.findings) == (stored.steps + 2, [])
    assert not np.array_equal(resumed.x, stored.x)
    for column, values in stored.history.items():
        np.testing.assert_array_equal(resumed.history[column][: stored.steps], values)
    assert resumed.cost.work == resumed.history["work"][-1] > stored.cost.work
    assert "Is it learning?" in rayopt.report("old", picture=False).read_text()
