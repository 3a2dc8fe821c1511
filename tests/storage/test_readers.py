import gzip

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support.panels import YOGURT, assert_same_fit, fit

import panelcube as pc
from panelcube.storage.datasets import DATASETS
from panelcube.storage.readers import as_table

FILES = {
    "a.csv": lambda d, path: d.to_csv(path, index=False),
    "indexed.csv": lambda d, path: d.to_csv(path),
    "bom.csv": lambda d, path: d.to_csv(
        path, index=False, encoding="utf-8-sig", lineterminator="\r\n"
    ),
    "wide.txt": lambda d, path: d.to_csv(path, index=False, encoding="utf-16", sep="\t"),
    "semicolons.csv": lambda d, path: d.to_csv(path, index=False, sep=";"),
    "spaces.csv": lambda d, path: path.write_text("\n" + d.to_csv(index=False).replace(",", " , ")),
    "a.csv.gz": lambda d, path: path.write_bytes(gzip.compress(d.to_csv(index=False).encode())),
    "a.parquet": lambda d, path: d.set_index(["id", "t"]).to_parquet(path),
    "a.feather": lambda d, path: d.to_feather(path),
    "a.dta": lambda d, path: d.to_stata(path),
}


@pytest.mark.parametrize("name", FILES)
def test_files(name, yogurt, tmp_path):
    FILES[name](yogurt, tmp_path / name)
    assert_same_fit(fit(tmp_path / name, "pcml", YOGURT), fit(yogurt, "pcml", YOGURT), 1e-13)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda d: d.to_dict("list"),
        lambda d: d.set_index(["id", "t"]),
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: "yogurt",
    ],
)
def test_tables(convert, yogurt):
    assert_same_fit(fit(convert(yogurt), "pcml", YOGURT), fit(yogurt, "pcml", YOGURT), 1e-13)


def test_labelled_waves_in_a_stata_file_keep_their_gaps(yogurt, tmp_path):
    gapped = yogurt.query("t != 3 and t < 20")
    gapped.to_stata(tmp_path / "a.dta", value_labels={"t": {t: f"wave {t}" for t in range(20)}})
    assert_same_fit(fit(tmp_path / "a.dta", "qe", YOGURT), fit(gapped, "qe", YOGURT))


def test_levels_in_a_file_stay_apart_and_sort_as_numbers(tmp_path):
    (tmp_path / "a.csv").write_text(
        "y,code,dose\n" + "1,01,2.5\n0,1,10\n0,01,10\n1,1,2.5\n1,1,10\n"
    )
    names = pc.fit("y ~ C(code) + C(dose)", tmp_path / "a.csv", "lpm").params.index
    assert list(names) == ["Intercept", "C(code)[T.1]", "C(dose)[T.10.0]"]


def test_ids_survive_reading(tmp_path):
    (tmp_path / "ids.csv").write_text(f"id,big\n1,{2**53}\n01,{2**53 + 1}\n,\n")
    table = as_table(tmp_path / "ids.csv", {"id": "id", "big": "id"})
    assert table.nunique().tolist() == [2, 2]
    large = {"id": [2**53, 2**53 + 1, None]}
    assert all(as_table(data)["id"].nunique() == 2 for data in (large, pl.DataFrame(large)))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("empty.csv", b"", "is empty"),
        ("latin.csv", "y,x\n1,é\n".encode("cp1252"), "not UTF-8"),
        ("ragged.csv", b"y,x\n1,2,3\n0,1,5\n", "more cells than"),
        ("late.csv", b"y,x\n1,2\n0,1,5\n", "line 3"),
        ("twice.csv", b"y,x,x\n1,2,3\n0,1,5\n", "more than one column named 'x'"),
        ("comma.csv", b"y;x\n1;0,5\n0;1,5\n", "row 1 holds '0,5'"),
        ("broken.parquet", b"y,x\n", "Cannot read"),
        ("book.xlsx", b"PK", "save it as CSV or Parquet"),
    ],
)
def test_bad_files(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(pc.InputError, match=message):
        pc.fit("y ~ x", tmp_path / name)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("yoghurt", "Did you mean the bundled data set 'yogurt'"),
        ([1, 2], "not list"),
        ({"y": pd.Series([0, 1]), "x": pd.Series([1, 2], [1, 0])}, "different indexes"),
        ({"y": [0, 1], "x": [1]}, "one length"),
    ],
)
def test_what_is_not_a_table(data, message):
    with pytest.raises(pc.InputError, match=message):
        pc.fit("y ~ x", data)


@pytest.mark.parametrize("name", DATASETS)
def test_bundled_data_are_complete_and_numeric_where_they_should_be(name):
    data = pc.load_dataset(name)
    assert isinstance(data, pd.DataFrame) and len(data) > 50
    assert data.notna().all(axis=None)
