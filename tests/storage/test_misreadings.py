"""Files that invite a wrong reading give the clean table's fit, or say what is doubtful."""

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from support.files import csv, european, rows_of, workbook
from support.panels import assert_same_fit

import panelcube as pc


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60).round(4)
    y, k = 1 * (x + rng.logistic(size=60) > 0), rng.integers(3, size=60)
    return pd.DataFrame({"shop": [f"s{i}" for i in range(60)], "area": "n", "k": k, "x": x, "y": y})


@pytest.fixture
def save(tmp_path):
    def write(text):
        (tmp_path / "a.csv").write_text(text)
        return tmp_path / "a.csv"

    return write


def assert_reads_as(path, table, formula="y ~ x", **options):
    assert_same_fit(pc.fit(formula, path, "lpm", **options), pc.fit(formula, table, "lpm"), 1e-12)


def test_a_total_above_a_note_of_two_cells(table, save):
    with pytest.warns(pc.DataWarning, match="Left out the row 'Total'"):
        assert_reads_as(save(csv(table) + "Total,,1,2,30\nSource:,Nielsen,,,\n"), table)


def test_a_last_row_of_sums_and_means_warns(table, save):
    path = save(f"{csv(table)}All shops,,{table.k.sum()},{table.x.mean():.4f},")
    with pytest.warns(pc.DataWarning, match="equals the sum of the others"):
        pc.fit("k ~ x", path, family="gaussian")


def test_a_last_row_without_values_is_still_a_row(table, save):
    assert len(pc.fit("y ~ x", save(csv(table) + "s60,n,1,,\n"), "lpm").predict()) == 61


def test_the_foot_of_a_sheet_that_starts_in_its_second_column(table, tmp_path):
    rows, note = [[None, *row] for row in rows_of(table[["x", "y"]])], [None, "Source: Nielsen"]
    workbook(tmp_path / "a.xlsx", Data=[*rows, [], note])
    assert_reads_as(tmp_path / "a.xlsx", table)
    workbook(tmp_path / "a.xlsx", Data=[*rows, [None, "Total", 30], note])
    with pytest.warns(pc.DataWarning, match="Left out the row 'Total'"):
        assert_reads_as(tmp_path / "a.xlsx", table)


@pytest.mark.parametrize(("label", "rows"), [("Total", [0]), ("Subtotal", [20, 40])])
def test_totals_among_the_data_warn(table, save, label, rows):
    table.loc[rows, "shop"] = label
    with pytest.warns(pc.DataWarning, match=f"Row {rows[0] + 1} .* is labelled '{label}'"):
        assert_reads_as(save(csv(table)), table)


def test_lists_of_answers_do_not_turn_decimals_into_thousands_in_silence(table, save):
    table = table.assign(x=(1.5 + table.x / 10).round(3), answers="1,3")
    with pytest.warns(pc.DataWarning, match="taken for decimals"):
        assert_reads_as(save(csv(table, float_format="%.3f")), table)
    with pytest.warns(pc.DataWarning, match="taken for thousands"):
        pc.fit("y ~ x", save(csv(table, float_format="%.3f", sep=";")), "lpm")


def test_one_point_among_decimal_commas_warns(table, save):
    with pytest.warns(pc.DataWarning, match="Row 61 .*'1.234'.*taken for thousands"):
        pc.fit("y ~ x", save(european(table) + "s;n;1;1.234;1"), "lpm")


@pytest.mark.parametrize(("grouping", "mark"), [",.", ".,"])
def test_levels_with_separators_of_thousands(table, save, grouping, mark):
    table["k"] = 500 + 1000 * table.k
    written = table.assign(k=table.k.map("{:,}".format).str.replace(",", grouping))
    assert_reads_as(save(csv(written)), table, "y ~ C(k)", decimal=mark)


def test_which_value_label_is_one(table, tmp_path):
    path = tmp_path / "a.sav"
    pyreadstat.write_sav(table, path, variable_value_labels={"y": {0: "Employed", 1: "Unemployed"}})
    assert_reads_as(path, table)
    flipped = table.assign(y=2 - table.y)
    pyreadstat.write_sav(flipped, path, variable_value_labels={"y": {1: "Yes", 2: "No"}})
    with pytest.warns(pc.DataWarning, match="'No' is 1 and 'Yes' is 0.*order of its codes"):
        assert_reads_as(path, table.assign(y=1 - table.y))


@pytest.mark.parametrize("formula", ["k ~ x", "y ~ I(k * x)", "y ~ log(k + 1)"])
def test_codes_in_place_of_value_labels(table, tmp_path, formula):
    path = tmp_path / "a.dta"
    pyreadstat.write_dta(table, path, variable_value_labels={"k": {0: "a", 1: "b", 2: "c"}})
    with pytest.raises(pc.InputError, match=r"'k' has value labels.*labels=False"):
        pc.fit(formula, path, family="poisson")
    result = pc.fit(formula, path, family="poisson", labels=False)
    assert_same_fit(result, pc.fit(formula, table, family="poisson"))


@pytest.mark.parametrize("use", ["predict", "classification"])
def test_new_data_give_the_readers_warnings_once(table, save, use):
    result = pc.fit("y ~ x", table)
    with pytest.warns(pc.DataWarning, match="taken for decimals") as caught:
        getattr(result, use)(save("x\ty\n1.234\t1\n2.500\t0\n"))
    assert len(caught) == 1


@pytest.mark.parametrize("write", ["to_csv", "to_parquet", "to_stata"])
def test_a_code_for_missing_values_spares_ids(table, tmp_path, write):
    path = tmp_path / "a.dta" if write == "to_stata" else tmp_path / "a"
    table = table.assign(id=90 + table.index // 3, x=table.x.mask(table.index == 0, 99))
    getattr(table, write)(path)
    assert pc.fit("y ~ x", path, "pooled", unit="id", missing=99).nobs == 59


def test_a_column_that_partitions_a_folder_stays_numeric(table, tmp_path):
    table.to_parquet(tmp_path / "a.parquet", partition_cols=["k"])
    assert_reads_as(tmp_path / "a.parquet", table, "y ~ x + k")


@pytest.mark.parametrize("order", [["y", "x", "area"], ["y", "area", "x"], ["area", "y", "x"]])
def test_cells_with_line_breaks_and_commas(table, save, order):
    assert_reads_as(save(csv(table.assign(area="12 Main St,\nSpringfield, IL")[order])), table)


def test_stray_quotes_that_join_two_rows_are_refused(save):
    with pytest.raises(pc.InputError, match="quotation mark in line 2"):
        pc.fit("y ~ x", save('y,note,x\n1,"a,2\n0,b",3\n1,c,4\n'), "lpm")


@pytest.mark.parametrize("delimiter", " ,")
def test_names_that_numpy_wrote_as_a_comment(table, tmp_path, delimiter):
    names = ["y", "x", "k"]
    np.savetxt(tmp_path / "a", table[names], delimiter=delimiter, header=delimiter.join(names))
    assert_reads_as(tmp_path / "a", table)
    table.to_csv(tmp_path / "a", sep=delimiter, index_label="#")
    assert_reads_as(tmp_path / "a", table)


def test_an_empty_merged_range_beside_the_table(table, tmp_path):
    book = openpyxl.Workbook()
    for row in rows_of(table):
        book.active.append(row)
    book.active.merge_cells("H5:I9")
    book.save(tmp_path / "a.xlsx")
    assert_reads_as(tmp_path / "a.xlsx", table)


@pytest.mark.parametrize("form", ["{}", "{}/01/2020"])
def test_a_stray_word_among_times_shows_its_row(table, save, form):
    times = pd.Series(13 + table.index % 3).map(form.format).mask(table.index == 50, "ask")
    path = save(csv(table.assign(id=table.index // 3, t=times)))
    with pytest.raises(pc.InputError, match="'ask' in column 't' as a time, in row 51"):
        pc.fit("y ~ lag(y) + x", path, "pooled", unit="id", time="t")
