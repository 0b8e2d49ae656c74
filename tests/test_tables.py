import codecs
import csv
import gzip
import io
import json
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_breast_cancer, load_diabetes

import rayopt
from rayopt.tables.formats import read_table
from rayopt.tables.values import Values
from rayopt.tasks.table_model import TableRisk

CLEAN = """\
größe,weight,town,kind
1.5,1200,Zürich,café
-0.25,950,Köln,thé
3.125,2300,Zürich,café
0.5,1000,Malmö,thé
2,1750,Köln,café
"""
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def load(path, content=None, target="kind", decimal=None, **options):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    values = Values(read_table(path, wanted=[target]), decimal)
    return TableRisk(values, target, rayopt.ChiSquare(1), **options), values.table.notices


def frame():
    return pd.read_csv(io.StringIO(CLEAN))


def npz():
    file = io.BytesIO()
    np.savez(file, **{name: np.array(column.tolist()) for name, column in frame().items()})
    return file.getvalue()


VARIANTS = {
    "UTF-8 mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "semicolons": SEMICOLONS,
    "semicolons and thousands": SEMICOLONS.replace("1200", "1.200").replace("2300", "2.300"),
    "quoted thousands": CLEAN.replace("1200", '"1,200"'),
    "a sep line": "sep=;\n" + SEMICOLONS,
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "a title": "Sales by kind, in 2020\n\n" + CLEAN,
    "a padded title": "Sales;;;\n" + SEMICOLONS,
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", "\xa0\n"),
    "all quoted": frame().to_csv(index=False, quoting=csv.QUOTE_ALL),
    "upper-case target": CLEAN.replace("kind", "KIND"),
    "a trailing separator": CLEAN.replace("\n", ",\n"),
    "a row index": frame().to_csv(),
    "a true minus": CLEAN.replace("-", "\u2212"),
    "gzip": gzip.compress(CLEAN.encode()),
    "Parquet": frame().to_parquet(),
    "NPZ": npz(),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_tables_as_people_save_them_give_the_clean_result(name, tmp_path):
    oracle, notices = load(tmp_path / "table", VARIANTS[name])
    raw = np.column_stack([frame()[["größe", "weight"]], pd.get_dummies(frame()["town"])]).astype(
        float
    )
    np.testing.assert_allclose(
        oracle.features, (raw - raw.mean(axis=0)) / raw.std(axis=0), atol=1e-6
    )
    assert oracle.table_model.encoding.feature_names == [
        "größe",
        "weight",
        "town=Köln",
        "town=Malmö",
        "town=Zürich",
    ]
    assert (oracle.table_model.classes, oracle.targets.tolist()) == (
        ["café", "thé"],
        [0, 1, 0, 1, 0],
    )
    assert bool(notices) == any(word in name for word in ("1252", "title", "sep line", "index"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("950", ""), "row 3, column 'weight': the cell is empty"),
        ("Title\n\n" + CLEAN.replace("Malmö", " "), "row 7, column 'town': the cell is empty"),
        (CLEAN.replace("950", "n/a"), "row 3, column 'weight': 'n/a' is not a number"),
        (CLEAN.replace("950", "NaN"), "row 3, column 'weight': 'NaN'"),
        (CLEAN.replace("950", "1e999"), "row 3, column 'weight': .* too large"),
        (CLEAN.replace("950,", ""), "row 3: 3 cells under a header of 4"),
        (CLEAN.replace("1.5", "1,5"), "row 2: 5 cells"),
        ("a;kind\n1.200;x\n3.400;y\n", "row 2, column 'a': '1.200' is ambiguous.*--decimal"),
        ('a,kind\n7,x\n"1,200",y\n', "row 3, column 'a': '1,200' is ambiguous"),
        ("a;kind\n1.5;x\n2,5;y\n", "row 3, column 'a': '2,5' is not a number"),
        ("a,kind\n01/02/2024,x\n03/04/2024,y\n", "row 2, column 'a': '01/02/2024' is neither"),
        ("a,kind\n5%,x\n7%,y\n", "'5%' is neither"),
        ("a,kind\n1,0\n2,1\n3,NA\n", "row 4, column 'kind'.*--task classification"),
        ("a,kind\n" + "".join(f"id{i},{i % 2}\n" for i in range(50)), "like an id"),
        (CLEAN.replace("kind", "kinds"), "no column 'kind'; did you mean 'kinds'"),
        (CLEAN.replace("town", "weight"), "2 columns named 'weight'"),
        (CLEAN.replace("thé", "café"), "1 different values"),
        (CLEAN.splitlines()[0], "no rows"),
        (CLEAN.encode().replace(b"950", b"9\xff0"), "row 3: this row is not UTF-8"),
        ("", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + b"x" * 50, "is not CSV"),
        (frame().to_parquet()[:-20], "cannot read"),
        (
            frame().assign(weight=[1, None, 2, 3, 4]).to_parquet(),
            "row 2, column 'weight': the cell is empty",
        ),
    ],
)
def test_doubtful_tables_are_refused_with_row_and_column(content, message, tmp_path):
    with pytest.raises(rayopt.SettingsError, match=message):
        load(tmp_path / "table", content)


def test_options_settle_what_is_ambiguous(tmp_path):
    path = tmp_path / "table"
    for decimal, mean in [(".", 2.3), (",", 2300)]:
        assert load(path, "a;kind\n1.200;x\n3.400;y\n", decimal=decimal)[
            0
        ].table_model.encoding.mean == pytest.approx([mean])
    oracle, _ = load(path, "a,b,kind\n1,9,007\n2,,7\n3+,9,7\n", categorical=["a"], drop=["b"])
    assert (oracle.features.shape, oracle.table_model.classes) == ((3, 3), ["007", "7"])
    path.write_bytes("a,kind\n1,да\n2,нет\n".encode("cp1251"))
    assert Values(read_table(path, encoding="cp1251")).categories(1)[0] == ["да", "нет"]


def test_idx_images_find_their_labels(tmp_path):
    pixels = np.random.default_rng(0).integers(256, size=(6, 2, 2), dtype=np.uint8)
    (tmp_path / "t-labels-idx1-ubyte.gz").write_bytes(
        gzip.compress(struct.pack(">II", 2049, 6) + bytes([0, 1, 2] * 2))
    )
    images = gzip.compress(struct.pack(">IIII", 2051, 6, 2, 2) + pixels.tobytes())
    oracle, _ = load(tmp_path / "t-images-idx3-ubyte.gz", images, "label")
    np.testing.assert_allclose(oracle.table_model.encoding.mean, pixels.mean(axis=0).ravel())
    assert oracle.table_model.classes == ["0", "1", "2"]


def test_size_limits_are_met_before_reading(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(5 * 2**30)
    with pytest.raises(rayopt.SettingsError, match="limit is 4 GiB"):
        load(tmp_path / "huge.csv")
    with pytest.raises(rayopt.SettingsError, match="limit is 500,000,000"):
        load(tmp_path / "images", struct.pack(">IIII", 2051, 10**6, 28, 28))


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
    assert "row 3, column 'c': the model has never seen 'w'" in cli(
        "predict", "run", "new.csv", code=2
    )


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
        "--solver",
        solver,
        "--steps",
        100,
        "--out",
        "run",
    )
    assert summary("run")["objective"] < 0.95 * np.log(2)  # log 2 is the objective at the start


@pytest.mark.parametrize(
    ("flags", "solver"),
    [
        ([], "LBFGS"),
        (["--robust", "cvar:0.05"], "ProxABSG"),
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
