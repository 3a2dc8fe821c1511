"""Tables in memory, and the bundled data."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support.panels import YOGURT, assert_same_fit, fit

import panelcube as pc
from panelcube.storage.datasets import DATASETS, dataset_path
from panelcube.storage.readers import as_table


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


def test_large_ids_survive_a_gap():
    large = {"id": [2**53, 2**53 + 1, None]}
    assert all(as_table(data)["id"].nunique() == 2 for data in (large, pl.DataFrame(large)))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("yoghurt", "Did you mean the bundled data set 'yogurt'"),
        ("~$draft.xlsx", "no data file"),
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
    pd.testing.assert_frame_equal(data, pd.read_csv(dataset_path(name)), rtol=1e-14)
    assert data.notna().all(axis=None)
