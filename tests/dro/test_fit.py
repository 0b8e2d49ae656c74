"""`fit` and `predict`, as a user meets them."""

import csv
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn import datasets
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import ROOT, assert_same
from support.tables import MESSY

import rayopt


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def test_fit_comes_within_a_percent_of_the_breast_cancer_optimum(cli):
    table = load_breast_cancer(as_frame=True).frame
    table.to_csv("cancer.csv", index=False)
    printed = cli(
        "fit",
        "cancer.csv",
        "--target",
        "Target",
        "--robust",
        "chi2:1",
        "--l1",
        0.01,
        "--out",
        "run",
    )
    found = summary("run")
    assert found["status"] == "settled"
    assert 0.432703 - 1e-5 <= found["objective"] <= 0.432703 * 1.01
    assert found["fit"]["zero_weights"] >= 5
    assert all(word in printed for word in ("objective", "mean loss", "worst class", "sparsity"))
    table.drop(columns="target").iloc[:, ::-1].to_csv("new.csv", index=False, sep=";", decimal=",")
    predictions = pd.read_csv(io.StringIO(cli("predict", "run", "new.csv")))
    assert (predictions["prediction"] == table["target"]).mean() == found["fit"]["accuracy"] > 0.97


def test_plain_regression_is_least_squares(cli):
    table = load_diabetes(as_frame=True, scaled=False).frame[
        ["age", "sex", "bmi", "bp", "s5", "target"]
    ]
    table.to_parquet("diabetes.parquet")
    printed = cli(
        "fit",
        "diabetes.parquet",
        "--target",
        "target",
        "--robust",
        "none",
        "--group",
        "sex",
        "--out",
        "run",
    )
    design = np.column_stack([table[["age", "bmi", "bp", "s5"]], np.ones(442)])
    expected = design @ np.linalg.lstsq(design, table["target"])[0]
    cli("predict", "run", "diabetes.parquet", "--out", "out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv")["prediction"], expected, atol=0.01)
    by_group = ((expected - table["target"]) ** 2 / 2).groupby(table["sex"]).mean()
    assert f"worst group     '{by_group.idxmax():.0f}', mean loss {by_group.max():.6g}" in printed


@pytest.mark.slow
def test_labels_that_look_like_formulas_stay_text(cli):
    Path("t.csv").write_text('a,c,kind\n-3,u,=1+1\n0,u,-2\n3,v,"@x, y"\n')
    cli(
        "fit",
        "t.csv",
        "--target",
        "kind",
        "--task",
        "classification",
        "--steps",
        300,
        "--out",
        "run",
    )
    rows = list(csv.reader(io.StringIO(cli("predict", "run", "t.csv"))))
    assert [row[0] for row in rows] == ["prediction", "'=1+1", "-2", "'@x, y"]
    assert "overwrite" in cli("predict", "run", "t.csv", "--out", "t.csv", code=2)
    Path("new.csv").write_text("a,c\n1,u\n2,w\n")
    assert len(cli("predict", "run", "new.csv").splitlines()) == 3
    assert (
        "column 'c': 1 cell of a category that the model does not know, such as 'w'" in cli.stderr
    )
    assert "probability of =1+1" in cli("predict", "run", "t.csv", "--probabilities")
    assert "against the table's target: rows 3, accuracy 1" in cli.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", ["prox-absg", "prox-abvsg", "mprox-bvsg", "mlmc", "dual", "primal-dual"]
)
def test_fit_offers_the_other_solvers(cli, solver):
    load_breast_cancer(as_frame=True).frame.to_csv("cancer.csv", index=False)
    cli(
        "fit",
        "cancer.csv",
        "--target",
        "target",
        "--l1",
        0.01,
        "--robust",
        "chi2:1",
        "--no-compare",
        "--solver",
        solver,
        "--steps",
        100,
        "--out",
        "run",
    )
    assert summary("run")["objective"] < 0.95 * np.log(2)  # log 2 is the objective at the start


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "solver"),
    [
        ([], "Newton"),
        (["--robust", "cvar:0.05"], "Newton"),
        (["--eta", "64"], "ProxABSG"),
        (["--solver", "lbfgs", "--robust", "cvar:0.05"], "LBFGS"),
    ],
)
def test_fit_chooses_its_solver_and_resumes_with_it(cli, flags, solver):
    load_breast_cancer(as_frame=True).frame.to_csv("cancer.csv", index=False)
    fit = ["fit", "cancer.csv", "--target", "target", "--l1", 0.01, *flags]
    cli(*fit, "--steps", 9, "--out", "whole")
    cli(*fit, "--steps", 4, "--out", "part")
    cli("resume", "part", "--steps", 9)
    whole, resumed = rayopt.load_result("whole"), rayopt.load_result("part")
    assert whole.settings["solver"]["name"] == solver
    np.testing.assert_array_equal(whole.x, resumed.x)


def test_the_default_is_no_constant_model_and_a_constant_model_is_a_finding():
    table = {"x": range(1, 11), "y": list("aabaabbabb")}
    result = rayopt.fit(table, target="y")
    assert (result.figures["accuracy"], result.findings) == (0.8, [])
    with pytest.warns(rayopt.FindingWarning, match="constant_model"):
        assert rayopt.fit(table, target="y", robust="chi2:1").objective == pytest.approx(np.log(2))


def test_a_solver_without_a_prox_gets_no_penalty():
    table = {"x": range(1, 11), "y": list("aabaabbabb")}
    assert rayopt.fit(table, target="y", solver="bsgd", steps=50).figures["accuracy"] == 0.8


def test_a_large_target_keeps_its_digits(cli):
    Path("t.csv").write_text("x,y\n1,1700000001\n2,1700000002\n3,1700000003\n")
    cli("fit", "t.csv", "--target", "y", "--out", "run")
    assert cli("predict", "run", "t.csv").split()[1:] == ["1700000001", "1700000002", "1700000003"]


def test_predict_reads_a_messy_table_as_fit_did_from_a_file_or_a_frame(tmp_path):
    (tmp_path / "t.csv").write_text(MESSY)
    result = rayopt.fit(tmp_path / "t.csv", target="kind", out=tmp_path / "run")
    whole, frame = (
        rayopt.predict(tmp_path / "run", tmp_path / "t.csv"),
        pd.read_csv(tmp_path / "t.csv"),
    )
    assert whole.scores["mean_loss"] == pytest.approx(result.figures["mean_loss"])
    # By themselves these rows show neither the order of the dates nor that a column is categories.
    few = frame.iloc[[1, 3]].assign(children=[1.0, 0.0])
    for table in (few, pa.Table.from_pandas(few)):
        assert rayopt.predict(result, table).by_class["b"] == pytest.approx(
            whole.by_class["b"][[1, 3]]
        )
    np.testing.assert_allclose(rayopt.fit(frame, target="kind").x, result.x)


def test_coefficients_are_in_the_tables_units():
    table = load_diabetes(as_frame=True, scaled=False).frame
    found = rayopt.fit(table, target="target", robust="none").figures["coefficients"]["target"]
    design = table.drop(columns="target").assign(**{"(intercept)": 1.0})
    expected = dict(zip(design, np.linalg.lstsq(design, table["target"])[0], strict=True))
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "anes96", "modechoice"])
def test_on_real_tables_the_default_is_about_as_accurate_as_scikit_learn(name):
    from statsmodels import datasets as others

    if hasattr(others, name):
        table, target = (data := getattr(others, name).load_pandas()).data, data.endog_name
    else:
        table, target = getattr(datasets, f"load_{name}")(as_frame=True).frame, "target"
    train, test = train_test_split(table, test_size=0.5, random_state=0)
    plain = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
    plain.fit(train.drop(columns=target), train[target])
    ours = rayopt.predict(rayopt.fit(train, target=target), test).scores["accuracy"]
    assert ours >= plain.score(test.drop(columns=target), test[target]) - 0.02


@pytest.mark.slow
def test_the_comparison_is_on_rows_that_neither_fit_has_seen(cli):
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.normal(size=(200, 60))).assign(y=rng.integers(2, size=200))
    figures = rayopt.fit(noise, target="y", robust="chi2:0.01", l2=1e-3).figures
    assert figures["held_out"]["accuracy"]["robust"]["mean"] < 0.62 < 0.7 < figures["accuracy"]

    small, x = rng.random(3000) < 0.05, rng.normal(size=3000)
    y = np.where(small, -x, x) + 0.5 * rng.normal(size=3000)
    pd.DataFrame({"x": x, "g": np.where(small, "<few>", "many"), "y": y}).to_csv("t.csv")
    printed = cli("fit", "t.csv", "--target", "y", "--group", "g", "--out", "run")
    few = summary("run")["fit"]["held_out"]["groups"]["<few>"]
    slope = np.polyfit(x, y, 1)
    assert few["rmse"]["plain"]["mean"] == pytest.approx(
        np.std((y - np.polyval(slope, x))[small]), 0.02
    )
    assert few["rmse"]["difference"]["mean"] < -5 * few["rmse"]["difference"]["error"] < 0
    assert all(
        words in printed for words in ("chose --robust chi2", "<few>", "RMSE", "(intercept)")
    )
    assert "&lt;few&gt;" in rayopt.report("run").read_text()


@pytest.mark.filterwarnings("ignore:the bits may differ")
def test_a_restarted_job_keeps_the_defaults_that_its_folder_began_with(cli):
    shutil.copytree(ROOT / "tests" / "support" / "release_1", ".", dirs_exist_ok=True)
    cli("fit", "table.csv", "--target", "size", "--out", "fit", "--resume", "--steps", 22)
    assert rayopt.load_result("fit").steps == 22


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
def test_shards_and_a_resume_give_the_same_bits(tmp_path):
    rng = np.random.default_rng(0)
    table = dict(enumerate(rng.normal(size=(3, 9000))))
    table["y"] = table[0] + rng.logistic(size=9000) > 0
    options = {"target": "y", "robust": "cvar:0.8", "l1": 0.01, "compare": False}
    rayopt.fit(table, steps=3, shards=0, out=tmp_path, **options)
    resumed = rayopt.fit(table, shards=2, out=tmp_path, resume=True, **options)
    assert_same(resumed, rayopt.fit(table, shards=0, **options))
