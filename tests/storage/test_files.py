"""A file as people save it gives the fit of the clean table, or a message that names the cause."""

import contextlib

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.files import WAYS, csv, dated, european, rows_of, workbook
from support.panels import YOGURT, assert_same_fit, fit

import panelcube as pc
from panelcube.storage.files import delimited
from panelcube.storage.readers import as_table


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv", encoding="utf-8"):
        raw = content if isinstance(content, bytes) else content.encode(encoding)
        (tmp_path / name).write_bytes(raw)
        return tmp_path / name

    return write


def assert_reads_as(path, table, formula=YOGURT, **options):
    result = fit(path, "qe", formula, **options)
    assert_same_fit(result, fit(table, "qe", formula), 1e-12)
    return " ".join(result.summary().split())


@pytest.mark.parametrize("name", WAYS)
def test_every_way_of_saving_the_yogurt_data(name, yogurt, tmp_path):
    WAYS[name](yogurt, tmp_path / name)
    assert_reads_as(tmp_path / name, yogurt)


@pytest.mark.parametrize("name", ["title.csv", "blank-row.csv", "cells-with-line-breaks.csv"])
def test_a_file_of_many_blocks(name, yogurt, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_CHARACTERS", 997)
    WAYS[name](yogurt, tmp_path / name)
    assert_reads_as(tmp_path / name, yogurt)


@pytest.mark.parametrize(("delimiter", "mark"), [",.", ";,"])
def test_a_late_surprise_in_a_column_that_began_plainly(yogurt, save, monkeypatch, delimiter, mark):
    monkeypatch.setattr(delimited, "_BLOCK_CHARACTERS", 997)
    table = yogurt.assign(price=(3 + yogurt.price).round(3).mask(yogurt.index < 300, 3.0))
    written = table.astype(str).assign(price=table.price.map("{:g}".format).str.replace(".", mark))
    table.loc[1500, ["price", "id"]] = 1234.5, 1000
    written.loc[1500, ["price", "id"]] = f"1 234{mark}5", "01"
    assert_reads_as(save(csv(written, sep=delimiter)), table)


def test_the_summary_says_how_the_file_was_read(yogurt, save):
    table = yogurt.rename(columns={"price": "Price"}).assign(é=1)
    summary = assert_reads_as(save("Yogurt\n" + european(table), encoding="cp1252"), yogurt)
    assert "'data.csv': names in line 2; decimal comma; not Unicode, so read as cp1252" in summary
    assert "'price' is 'Price' in the data" in summary


@pytest.mark.parametrize("code", ["", " ", "NA", ".", "n/a", "#N/A", ".a"])
@pytest.mark.parametrize("write", [{}, {"sep": ";", "decimal": ","}], ids=["point", "comma"])
def test_missing_cells(yogurt, save, code, write):
    holed = yogurt.assign(price=yogurt.price.mask(yogurt.index % 50 == 7))
    assert "rows with 'price' missing" in assert_reads_as(
        save(csv(holed, na_rep=code, **write)), holed
    )


@pytest.mark.parametrize("name", ["decimal-commas.csv", "a.xlsx", "a.parquet", "old.dta"])
def test_ones_own_code_for_missing_values(yogurt, tmp_path, name):
    holed = yogurt.assign(price=yogurt.price.mask(yogurt.index % 50 == 7))
    WAYS[name](holed.fillna(-99), tmp_path / name)
    assert_reads_as(tmp_path / name, holed, missing=-99)


@pytest.mark.parametrize("name", ["plain.csv", "decimal-commas.csv", "a.xlsx"])
def test_one_stray_word_is_an_error_that_shows_the_row(yogurt, tmp_path, name):
    prices = yogurt.price.astype(object).mask(yogurt.index == 1500, "ask")
    WAYS[name](yogurt.assign(price=prices), tmp_path / name)
    with pytest.raises(pc.InputError, match="'price' looks numeric, but row 1501 holds 'ask'"):
        fit(tmp_path / name, "qe", YOGURT)
    holed = yogurt.assign(price=yogurt.price.mask(yogurt.index == 1500))
    assert_reads_as(tmp_path / name, holed, missing="ask")


@pytest.mark.parametrize(("grouping", "mark"), [",.", ".,", " ,", "\u202f,", "'."])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_separators_of_thousands(yogurt, save, grouping, mark, delimiter):
    table = yogurt.assign(price=(yogurt.price * 1e7).round(2))
    written = table.price.map("{:,.2f}".format).str.translate({44: grouping, 46: mark})
    assert_reads_as(save(csv(table.assign(price=written), sep=delimiter)), table)


@pytest.fixture
def thousands(yogurt):
    """Prices such as 1,234, as numbers and as text."""
    table = yogurt.assign(price=(5000 + 1000 * yogurt.price).round())
    return table, table.price.map("{:,.0f}".format)


@pytest.mark.parametrize(("mark", "delimiter"), [",,", ",;", ",\t", ".;"])
def test_an_ambiguous_number_names_the_option_that_settles_it(thousands, save, mark, delimiter):
    table, written = thousands
    path = save(csv(table.assign(price=written.str.replace(",", mark)), sep=delimiter))
    with pytest.raises(
        pc.InputError, match=rf"Row 1 of column 'price' holds '4{mark}903'.*decimal="
    ):
        fit(path, "qe", YOGURT)
    assert_reads_as(path, table, decimal=".,".replace(mark, ""))
    assert_reads_as(path, table.assign(price=table.price / 1000), decimal=mark)


def test_other_columns_settle_an_ambiguous_number(thousands, save):
    table, written = thousands
    with pytest.warns(pc.DataWarning, match="taken for thousands.*decimal="):
        summary = assert_reads_as(save(csv(table.assign(price=written, share=0.25))), table)
    assert "'4,903' in 'price' has a separator of thousands" in summary
    small = table.assign(price=table.price / 1000)
    assert_reads_as(save(csv(table.assign(price=written, share="0,25"), sep=";")), small)
    assert_reads_as(save(csv(small, float_format="%.3f")), small)
    with pytest.warns(pc.DataWarning, match="taken for thousands.*decimal="):
        assert_reads_as(save(csv(table.assign(price=written, share=0.25), sep=";")), table)
    with pytest.warns(pc.DataWarning, match="taken for decimals.*decimal="):
        assert_reads_as(save(csv(small, float_format="%.3f", sep="\t")), small)


@pytest.mark.parametrize(
    ("form", "frequency"),
    [
        *((form, "D") for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d%b%Y")),
        *((form, "D") for form in ("%B %d, %Y", "%m/%d/%y", "%d/%m/%Y %H:%M")),
        *((form, "MS") for form in ("%Ym%m", "%b %Y", "%m/%Y")),
        ("%m/%d/%Y %I:%M %p", "12h"),
    ],
)
def test_dates_as_text(yogurt, save, form, frequency):
    gapped = yogurt.query("t != 4")
    assert_reads_as(save(csv(dated(gapped, form, frequency))), gapped)


@pytest.mark.parametrize(("form", "order"), [("%d/%m/%Y", "dmy"), ("%m/%d/%Y", "mdy")])
def test_ambiguous_dates_name_the_option_that_settles_them(yogurt, save, form, order):
    path = save(csv(dated(yogurt, form, "MS")))
    with pytest.raises(pc.InputError, match="date_order='dmy' or date_order='mdy'"):
        fit(path, "qe", YOGURT)
    assert "a step of 1 month" in assert_reads_as(path, yogurt, date_order=order)
    with pytest.raises(pc.InputError, match=r"'\d\d/\d\d/2020' in column 't' is no date"):
        fit(dated(yogurt, form), "qe", YOGURT, date_order={"dmy": "mdy", "mdy": "dmy"}[order])


@pytest.mark.parametrize("name", ["a.xlsx", "old.dta", "a.sav"])
def test_stored_dates(yogurt, tmp_path, name):
    gapped = yogurt.query("t != 4").reset_index(drop=True)
    WAYS[name](gapped.assign(t=pd.to_datetime(dated(gapped, "%F", "MS").t)), tmp_path / name)
    assert "a step of 1 month" in assert_reads_as(tmp_path / name, gapped)


@pytest.mark.parametrize(
    ("name", "page"), [("цена", "cp1251"), ("価格", "cp932"), ("prêt", "cp1252")]
)
def test_a_name_in_the_formula_gives_away_the_code_page(yogurt, save, name, page):
    table = yogurt.rename(columns={"price": name})
    formula = YOGURT.replace("price", name)
    assert f"read as {page}" in assert_reads_as(save(csv(table), encoding=page), table, formula)


def test_labels_in_an_unknown_code_page_warn(yogurt, save):
    table = yogurt.assign(featured=np.where(yogurt.featured > 0, "да", "нет"))
    path = save(csv(table), encoding="cp1251")
    with pytest.warns(pc.DataWarning, match="Give the option encoding="):
        assert_reads_as(path, table)
    assert "featured[T.нет]" in assert_reads_as(path, table, encoding="cp1251")


def test_a_total_is_never_taken_for_data_in_silence(yogurt, save):
    table = yogurt.assign(shop="a")[["shop", "t", "price"]]
    total = f",{table.t.sum()},{table.price.sum()}"
    with pytest.warns(pc.DataWarning, match="Left out the row 'Total'"):
        result = pc.fit("t ~ price", save(f"{csv(table)}Total{total}"), family="poisson")
    assert_same_fit(result, pc.fit("t ~ price", table, family="poisson"))
    with pytest.warns(pc.DataWarning, match="equals the sum of the others"):
        pc.fit("t ~ price", save(f"{csv(table)}Yhteensä{total}"), family="gaussian")
    category = save(csv(table.assign(shop=np.where(table.index % 2, "Total", "Shell"))))
    assert pc.fit("t ~ price", category, family="poisson").nobs == len(table)


def test_short_lines_warn(yogurt, save):
    holed = yogurt.assign(featured=yogurt.featured.mask(yogurt.index == 40))
    with pytest.warns(pc.DataWarning, match="fewer cells than names, the first being line 42"):
        assert_reads_as(save(csv(holed).replace(",\n", "\n")), holed)


def test_sheets(yogurt, tmp_path):
    path, first, second = tmp_path / "waves.xlsx", yogurt[:400], yogurt[400:800]
    workbook(path, **{"2019": rows_of(first), "Wave 2": rows_of(second), "Empty": []})
    assert "sheet '2019'" in assert_reads_as(path, first, sheet=2019)
    assert_reads_as(path, second, sheet="wave 2")
    for sheet, message in (
        (None, "any of these sheets.*'2019', 'Wave 2'. Give the option 'sheet'"),
        ("Wave2", "Unknown sheet 'Wave2'.*Did you mean 'Wave 2'"),
        ("Empty", "Sheet 'Empty' of .* is empty"),
    ):
        with pytest.raises(pc.InputError, match=message):
            fit(path, "qe", YOGURT, sheet=sheet)


def test_merged_ids_and_stored_numbers_in_a_workbook(yogurt, tmp_path):
    table = yogurt[:400].assign(price=(5 + yogurt.price).round(3))
    table.set_index(["id", "t"]).to_excel(tmp_path / "a.xlsx")
    assert openpyxl.load_workbook(tmp_path / "a.xlsx").active.merged_cells.ranges
    assert_reads_as(tmp_path / "a.xlsx", table, decimal=",")


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels(yogurt, tmp_path, write):
    table = yogurt.query("t != 3").reset_index(drop=True)
    labels = {
        "t": {t: f"wave {t}" for t in range(200)},  # must keep their gap
        "featured": {-1: "rival", 0: "none", 1: "own", 9: "refused"},
        "price": {99: "refused"},
    }
    coded = table.assign(price=table.price.mask(table.index == 5, 99))
    write(coded, tmp_path / "data", variable_value_labels=labels)
    with pytest.warns(pc.DataWarning, match="'price' is used as numbers.*99 'refused'"):
        fit(tmp_path / "data", "qe", YOGURT)
    levels = pd.Categorical.from_codes(table.featured + 1, ["rival", "none", "own"])
    expected = table.assign(price=table.price.mask(table.index == 5), featured=levels)
    assert "featured[T.own]" in assert_reads_as(tmp_path / "data", expected, missing="refused")


def test_values_that_spss_declares_missing(yogurt, tmp_path):
    holed = yogurt.assign(price=yogurt.price.mask(yogurt.index % 50 == 7))
    pyreadstat.write_sav(holed.fillna(99), tmp_path / "a.sav", missing_ranges={"price": [99]})
    assert_reads_as(tmp_path / "a.sav", holed)


def test_levels_stay_apart_and_sort_as_numbers(save):
    path = save("y,code,dose\n1,01,2.5\n0,1,10\n0,01,10\n1,1,2.5\n1,1,10\n")
    names = pc.fit("y ~ C(code) + C(dose)", path, "lpm").params.index
    assert list(names) == ["Intercept", "C(code)[T.1]", "C(dose)[T.10.0]"]


def test_predictions_for_a_file_need_no_outcome(yogurt, save):
    result = pc.fit("dannon ~ price", save(european(yogurt)), decimal=",")
    new = save(european(yogurt.drop(columns="dannon")), "new.csv")
    np.testing.assert_allclose(result.predict(new), result.predict())
    np.testing.assert_allclose(result.predict(yogurt), result.predict())


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.csv", b"", {}, "is empty"),
        ("a.csv", b"y,x\n", {}, "no rows"),
        ("a.csv", b"y,x\n1,2,3\n0,1,5\n", {}, "line 2 .* more cells than the 2 names in line 1"),
        ("a.csv", b"Title\n\ny,x\n1,2\n0,1,5\n", {}, "In line 5"),
        ("a.csv", b'y,x,note\n1,2,"a\n0,3,b\n1,4,c"\n', {}, "quotation mark in line 2"),
        ("a.csv", b"y,x,x\n1,2,3\n0,1,5\n", {}, "more than one column named 'x'"),
        ("a.csv", b"y,X,\xef\xbc\xb8\n1,2,3\n0,1,5\n", {}, "'x' could be any of"),
        ("a.csv", b"y,z,xx\n1,2,3\n0,1,5\n", {}, "Unknown column 'x'. Did you mean 'xx'"),
        ("a.csv", b"y;x\n1;0,5\n0;1,5\n1;2.5\n", {}, "row 3 holds '2.5'"),
        ("a.csv", b"y;x\n1;0,5\n0;1,5\n", {"decimal": "."}, "row 1 holds '0,5'"),
        ("a.csv", b"y,x\n1,0.5\n0,1.5\n", {"decimal": ","}, "row 1 holds '0.5'"),
        ("a.csv", b"y,x,g\n1,2,1.23457E+15\n", {"unit": "g"}, "lost its last digits"),
        ("a.csv", b"y,x\n1,\xe9\n", {"encoding": "utf-8"}, "not valid utf-8"),
        ("a.csv", b"y,x\n1,2\n", {"encoding": "klingon"}, "Unknown encoding"),
        ("a.csv", b"y,x\n1,2\n", {"sheet": "A"}, "'sheet' does not apply to a text file"),
        ("a.csv", b"y,x\n1,2\n", {"decimal": ";"}, "should be '.' or ','"),
        ("a.csv", b"y,x\n1,2\n", {"decimals": ","}, "Did you mean 'decimal'"),
        ("a.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "is not text"),
        ("a.csv.gz", b"\x1f\x8b\x08\0\0\0\0\0", {}, "Cannot read"),
        ("a.parquet", b"y,x\n", {}, "Cannot read"),
        ("a.xlsx", b"PK\x03\x04", {}, "Cannot read"),
        ("a.dta", b"<stata_dta>", {}, "Cannot read"),
        ("a.rds", b"", {}, "save it as CSV or Parquet"),
    ],
)
def test_bad_files(save, name, content, options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.fit("y ~ x", save(content, name), **options)


def test_options_for_files_are_not_ignored_for_a_table(yogurt):
    with pytest.raises(pc.InputError, match="'missing' does not apply to a table in memory"):
        pc.fit("dannon ~ price", yogurt, missing=-99)


PIECES = ["y", "x", "1", "0", "2.5", "1,234", "NA", "Total", "é", *',;\t "\n\r\0']


@settings(max_examples=150)
@given(st.lists(st.sampled_from(PIECES), max_size=25), st.sampled_from(["", "y,x\n", "y;x\n"]))
def test_any_text_gives_a_table_or_an_error_of_ours(tmp_path_factory, pieces, header):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes((header + "".join(pieces)).encode())
    with contextlib.suppress(pc.InputError):
        try:
            assert len(as_table(path, {"y": "value", "x": "value"})) > 0
        except pc.InputError as error:
            assert "Cannot read" not in str(error), "a library's error, and not a diagnosis"
