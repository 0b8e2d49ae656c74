"""What earlier releases offered and stored."""

import pickle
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


def test_training_in_process_loads_only_gymnasium(tmp_path):
    source = """
    import rayopt
    rayopt.train("Taxi-v4", steps=2, shards=0)
    heavy = {"ray", "torch", "gymnasium", "numba", "matplotlib", "pyarrow", "pandas"}
    print(sorted(heavy & set(sys.modules)))
    """
    assert run(script(tmp_path, source), tmp_path) == "['gymnasium']\n"


def test_every_public_name_loads():
    assert all(getattr(rayopt, name) is not None for name in rayopt.__all__)


@pytest.mark.filterwarnings("error")
def test_adjust_takes_its_own_record():
    step, batch, x = rayopt.AutoStep(0.1), rayopt.GrowingBatch(8), np.array([2.0])
    assert step.adjust(step.init(0 * x), x, stationarity=4.0).size == 0.5
    assert step.adjust(travel=step.init(0 * x), x=x, stationarity=4.0).size == 0.5
    assert batch.adjust(batch.init(), 1.0, 4.0).size == 12


def test_a_pickle_finds_classes_by_their_released_paths():
    assert pickle.loads(b"crayopt.tasks.estimators\nRobustClassifier\n.") is rayopt.RobustClassifier
    assert pickle.loads(b"crayopt.findings\nFinding\n.") is rayopt.Finding
    state = pickle.dumps({"code": "a", "message": "b", "remedy": "c"}, 2)[2:-1]
    assert str(pickle.loads(b"crayopt.findings\nFinding\n)\x81" + state + b"b.")) == "a: b; c"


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
    np.testing.assert_equal({key: after[key] for key in before}, before)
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
