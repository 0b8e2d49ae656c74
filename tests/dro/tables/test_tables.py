import codecs
import csv
import gzip
import io
import struct

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support.tables import MESSY

import rayopt
from rayopt.dro.table_risk import TableRisk, read_examples
from rayopt.dro.tables.formats import read_table
from rayopt.dro.tables.frames import read_frame
from rayopt.dro.tables.values import Values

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
    values = Values(read_table(path, wanted=[target], labels=[target]), decimal)
    examples, model = read_examples(values, target, **options)
    return TableRisk(examples, rayopt.ChiSquare(1), model), values.table.notices


def frame():
    return pd.read_csv(io.StringIO(CLEAN))


def npz():
    file = io.BytesIO()
    np.savez(file, **{name: np.array(column.tolist()) for name, column in frame().items()})
    return file.getvalue()


def xlsx(**place):
    with pd.ExcelWriter(file := io.BytesIO()) as writer:
        if place:
            pd.DataFrame({"read me": ["first"]}).to_excel(writer, sheet_name="notes")
            pd.DataFrame({"Sales": []}).to_excel(writer, index=False)
        frame().to_excel(writer, index=False, **place)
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
    "xlsx": xlsx(),
    "xlsx with a title": xlsx(startrow=2),
    "prices": CLEAN.replace("1200", '"$1,200"').replace("950", "$950"),
}


@pytest.fixture(params=["careful", "bulk"])
def reader(request, monkeypatch):
    """A long file goes to pyarrow, which must change nothing."""
    if request.param == "bulk":
        monkeypatch.setattr("rayopt.dro.tables.delimited._FIRST_ROWS", 1)


@pytest.mark.usefixtures("reader")
@pytest.mark.parametrize("name", VARIANTS, ids=str)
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
    assert bool(notices) == any(
        word in name for word in ("1252", "title", "sep line", "index", "prices")
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("950", "9s0"), "row 3, column 'weight': '9s0' is not a number"),
        ("Title\n\n" + CLEAN.replace("1000", "many"), "row 7, column 'weight': 'many'"),
        (CLEAN.replace("950", "1e999"), "row 3, column 'weight': .* too large"),
        (CLEAN.replace("950,", ""), "row 3: 3 cells under a header of 4"),
        (CLEAN.replace("1.5", "1,5"), "row 2: 5 cells"),
        ("a;kind\n1.200;x\n3.400;y\n", "row 2, column 'a': '1.200' is ambiguous.*--decimal"),
        ('a,kind\n7,x\n"1,200",y\n', "row 3, column 'a': '1,200' is ambiguous"),
        ("a;kind\n1.5;x\n2,5;y\n", "row 3, column 'a': '2,5' is not a number"),
        ("a,kind\n2024-01-02,x\n2024-02-30,y\n", "row 3, column 'a': '2024-02-30' is not a date"),
        ("a,kind\n$5,x\n7 €,y\n", "row 3, column 'a': '7 €' is in another currency"),
        ("a,kind\n1,0\n2,1\n3,two\n", "row 4, column 'kind'.*--task classification"),
        ("a,kind\n" + "".join(f"id{i},{i % 2}\n" for i in range(50)), "no column left.*as an id"),
        (CLEAN.replace("kind", "kinds"), "no column 'kind'; did you mean 'kinds'"),
        (CLEAN.replace("town", "weight"), "2 columns named 'weight'"),
        (CLEAN.replace("thé", "café"), "1 different values"),
        (CLEAN.splitlines()[0], "no rows"),
        (CLEAN.encode().replace(b"950", b"9\xff0"), "encoding is unclear.*--encoding"),
        ("", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + b"x" * 50, "is not CSV"),
        (frame().to_parquet()[:-20], "cannot read"),
        (xlsx()[:-300], "cannot read"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
@pytest.mark.usefixtures("reader")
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


@pytest.mark.usefixtures("reader")
def test_missing_cells_dates_and_ids_are_handled_each_with_a_note(tmp_path):
    oracle, notes = load(tmp_path / "table", MESSY)
    encoding = oracle.table_model.encoding
    raw = (oracle.features * encoding.deviation + encoding.mean).round(9)
    found = dict(zip(encoding.feature_names, raw.T[:, :5].tolist(), strict=True))
    assert found == {
        "age": [20, 30, 40, 30, 60],
        "age is missing": [0, 1, 0, 1, 0],
        "port is missing": [0, 0, 1, 0, 1],
        "port=C": [0, 1, 0, 0, 0],
        "port=S": [1, 0, 0, 1, 0],
        "children=0": [1, 0, 0, 1, 0],
        "children=1": [0, 1, 0, 0, 1],
        "children=3+": [0, 0, 1, 0, 0],
        "born (days since 1970)": [12, 1, 1, 4, 31],
        "born is missing": [0, 0, 1, 0, 0],
        "woke (hours since midnight)": [6.5, 18, 18, 0, 12],
        "share": [0.05, 0.1, 0.2, 0.05, 0.05],
    }
    assert (oracle.row_count, oracle.table_model.classes) == (8, ["a", "b"])
    assert {note.split("'")[1] for note in notes} == set(MESSY.split()[0].split(","))


@pytest.mark.parametrize(
    ("cells", "order", "days"),
    [
        (["01/02/1970", "01/03/1970"], None, [1, 2]),
        (["01/02/1970", "01/03/1970"], "day-first", [31, 59]),
        (["01.02.1970", "1.3.1970"], None, [31, 59]),
        (["1/13/1970 12:00", "1970-01-02T03:00:00+03:00"], "day-first", [12.5, 1]),
        (["2 Jan 1970", "February 1, 1970", "1970-03"], None, [1, 31, 59]),
    ],
)
def test_dates_are_read_in_the_order_that_they_show_or_are_given(cells, order, days):
    values = Values(read_frame({"day": cells}), None, order)
    assert values.moments(0, values.moment_kind(0))[0].tolist() == days
    assert bool(values.table.notices) == (cells[0] == "01/02/1970" and not order)


def test_a_long_file_is_read_as_pandas_reads_it(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(5000, 2)), columns=["u", "v"])
    table.loc[4000, "u"], table["kind"] = np.nan, ["7"] * 4999 + ["007"]
    for options in ({}, {"sep": ";", "decimal": ","}):
        table.to_csv(tmp_path / "long", index=False, **options)
        found = read_table(tmp_path / "long", labels=["kind"])
        np.testing.assert_array_equal(found.columns[:2], table[["u", "v"]].T)
        assert found.columns[2].to_pylist() == table["kind"].tolist()


@pytest.mark.usefixtures("reader")
def test_a_nan_means_the_same_to_both_readers(tmp_path):
    def read(cell):
        (tmp_path / "table.csv").write_text(f"x,y\n1.5,a\n2.5,b\n{cell},a\n3.5,b\n")
        return Values(read_table(tmp_path / "table.csv")).numbers(0)

    for cell in ("-nan", "+nan", "-nan(ind)"):
        np.testing.assert_array_equal(read(cell), [1.5, 2.5, np.nan, 3.5])
    with pytest.raises(rayopt.SettingsError, match="row 4, column 'x': 'nAn' is not a number"):
        read("nAn")


def test_text_that_arrow_holds_as_views_is_text():
    table = read_frame(pa.table({"town": pa.array([" a", None, "b"], pa.string_view())}))
    assert table.columns[0].to_pylist() == ["a", "", "b"]


SALES = [(unit, 100 + 3 * unit) for unit in np.random.default_rng(0).integers(1, 40, 60).tolist()]
TOTALS = "{},{}\n".format(*np.sum(SALES, axis=0))
ROWS = "".join(f"{units},{sales}\n" for units, sales in SALES)


@pytest.mark.usefixtures("reader")
@pytest.mark.parametrize(
    ("text", "row"),
    [
        (f"units,sales\n{ROWS}{TOTALS}", 62),
        (f"units,sales\n{TOTALS}{ROWS}", 2),
        (f"units,sales\n{ROWS},\n,{TOTALS.split(',')[1]}", 63),
        ("who,units,sales\n" + "".join(f"a,{r}\n" for r in ROWS.split()) + f"Total,{TOTALS}", 62),
        (f"units,sales\n{ROWS}", None),
        (f"units,sales\n{ROWS}{TOTALS.split(',')[0]},{100 + 3 * np.sum(SALES, axis=0)[0]}", None),
    ],
    ids=["below", "above", "one column", "named", "none", "a large real row"],
)
def test_a_row_of_totals_is_left_out_and_named(text, row, tmp_path):
    (tmp_path / "sales.csv").write_text(text)
    fitted = rayopt.fit(tmp_path / "sales.csv", target="sales", robust="none", task="regression")
    found = rayopt.predict(fitted, {"who": ["a"], "units": [10]}).predictions
    assert found == pytest.approx([130], abs=0.01)
    said = [note for note in fitted.figures["notes"] if "totals" in note]
    assert said == [f"row {row} holds the columns' totals, and was left out"] * bool(row)


@pytest.mark.usefixtures("reader")
@pytest.mark.parametrize(
    "content",
    ["a,b\n1,1\n,\n3,1\n,\n\n", "Title\n,\na,b\n1,1\n\n , \n3,1\n", "a\n1\n\n3\n\n", None],
)
def test_predictions_line_up_with_the_rows_given(content, tmp_path, caplog):
    fitted = rayopt.fit({"a": [0, 1, 2, 4, 7], "y": [0.5, 1.5, 2.5, 4.5, 7.5]}, target="y")
    if content:
        (path := tmp_path / "new").write_text(content)
    else:
        pd.DataFrame({"a": [1, None, 3]}).to_excel(path := tmp_path / "new.xlsx", index=False)
    assert rayopt.predict(fitted, path).predictions == pytest.approx([1.5, 2.5, 3.5], abs=1e-3)
    assert "1 cell with no value" in caplog.text
