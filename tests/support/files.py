"""A table, saved in the ways that people and their programs save one."""

import bz2
import gzip
import lzma
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import xlwt


def csv(table, **options):
    return table.to_csv(index=False, lineterminator="\n", **options)


def european(table):
    return csv(table, sep=";", decimal=",")


def text(make, encoding="utf-8", pack=bytes):
    return lambda table, path: path.write_bytes(pack(make(table).encode(encoding)))


def inserting(line, at):
    def make(table):
        lines = csv(table).splitlines()
        return "\n".join([*lines[:at], line, *lines[at:]])

    return text(make)


def zipped(table, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/data.csv", european(table))
        archive.writestr("__MACOSX/export/._data.csv", "")


def rows_of(table):
    return [list(table), *table.astype(object).where(table.notna(), None).to_numpy().tolist()]


def workbook(path, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


def report_workbook(table, path):
    """A cover sheet, and a table that starts at B4 with a blank row in it and a note below."""
    header, *rows = ([None, *row] for row in rows_of(table))
    data = [["Yogurt purchases"], ["Exported", 2020], [], header, *rows[:9], [], *rows[9:]]
    workbook(path, About=[["price", "log ratio"]], Data=[*data, [], ["Source: A.C. Nielsen"]])


def old_workbook(table, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for i, row in enumerate(rows_of(table)):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(path)


def accented(table):
    return table.assign(**{"café €": "crème"})


WAYS = {
    "plain.csv": text(csv),
    "with-index.csv": lambda table, path: table.to_csv(path),
    "tabs.tsv": text(lambda table: csv(table, sep="\t")),
    "bars.txt": text(lambda table: csv(table, sep="|")),
    "aligned.dat": text(lambda table: table.to_string(index=False, float_format="%.17g")),
    "a.csv.gz": text(csv, pack=gzip.compress),
    "a.tsv.bz2": text(lambda table: csv(table, sep="\t"), pack=bz2.compress),
    "a.csv.xz": text(csv, "utf-16", lzma.compress),
    "a.csv.zst": text(csv, pack=lambda raw: pa.compress(raw, "zstd", asbytes=True)),
    "gzip-in-disguise.csv": text(csv, pack=gzip.compress),
    "a.zip": zipped,
    "bom.csv": text(csv, "utf-8-sig"),
    "unicode-text.txt": text(lambda table: csv(table, sep="\t").replace("\n", "\r\n"), "utf-16"),
    "unmarked-utf-16.csv": text(csv, "utf-16-le"),
    "big-endian.csv": text(csv, "utf-16-be"),
    "utf-32.csv": text(csv, "utf-32"),
    "western.csv": text(lambda table: european(accented(table)), "cp1252"),
    "cyrillic.csv": text(lambda table: csv(table.assign(марка="йогурт")), "cp1251"),
    "japanese.csv": text(lambda table: csv(table.assign(銘柄="ヨーグルト")), "cp932"),
    "semicolons.csv": text(lambda table: csv(table, sep=";")),
    "decimal-commas.csv": text(european),
    "quoted-decimal-commas.csv": text(lambda table: csv(table, decimal=",")),
    "declared-separator.csv": text(lambda table: "sep=;\n" + european(table)),
    "typographic-minus.csv": text(lambda table: csv(table).replace(",-", ",\u2212")),
    "exponents.csv": text(lambda table: csv(table, float_format="%+.17E")),
    "all-with-points.csv": text(lambda table: csv(table.astype(float))),
    "title.csv": text(lambda table: 'Yogurt; price, and 12" ads\n\n' + csv(table)),
    "padded-title.csv": text(
        lambda table: "Yogurt;;;;\nprice;in logs;;;\n;;;;\n" + european(table)
    ),
    "comments.csv": text(lambda table: "# id, t, price\n# by a script\n" + csv(table)),
    "group-names.csv": text(lambda table: "Who,When,What,Offer,Offer\n" + csv(table)),
    "wrapped-name.csv": text(lambda table: csv(table.assign(**{"day of\nweek": 1}))),
    "blank-row.csv": inserting("", 40),
    "row-of-spaces.csv": inserting("  ", 40),
    "row-of-commas.csv": inserting(",,,,", 40),
    "footnote.csv": text(lambda table: csv(table) + ",,,,\n\nSource: A.C. Nielsen\n\x1a"),
    "spaces.csv": text(lambda table: "\n" + csv(table).replace(",", " , ")),
    "no-break-spaces.csv": text(lambda table: csv(table).replace(",", "\u00a0,")),
    "spaces-before-quotes.csv": text(lambda table: csv(table, quoting=1).replace(",", ", ")),
    "rows-end-in-commas.csv": text(lambda t: csv(t).replace("\n", ",\n").replace(",\n", "\n", 1)),
    "names-end-in-a-comma.csv": text(lambda table: csv(table).replace("\n", ",\n", 1)),
    "cells-with-line-breaks.csv": text(lambda table: csv(table.assign(note='a "big",\nred one'))),
    "crlf.csv": text(lambda table: csv(table).replace("\n", "\r\n")),
    "cr.csv": text(lambda table: csv(table).replace("\n", "\r")),
    "mixed-line-ends.csv": text(lambda table: csv(table).replace("\n", "\r\r\n", 9).rstrip()),
    "capitals.CSV": text(lambda table: csv(table.rename(columns=str.upper))),
    "a.parquet": lambda table, path: table.set_index(["id", "t"]).to_parquet(path),
    "parts.parquet": lambda table, path: table.to_parquet(path, partition_cols=["dannon"]),
    "a.feather": lambda table, path: table.rename(columns=str.title).to_feather(path),
    "a.xlsx": lambda table, path: workbook(path, Data=rows_of(table)),
    "report.xlsx": report_workbook,
    "text-cells.xlsx": lambda table, path: workbook(
        path, Data=[line.split(";") for line in european(table).splitlines()]
    ),
    "a.xls": old_workbook,
    "text-in-disguise.xls": text(lambda table: csv(table, sep="\t")),
    "old.dta": lambda table, path: table.to_stata(path),
    "new.dta": lambda table, path: table.to_stata(
        path, version=118, value_labels={"dannon": {0: "Yoplait", 1: "Dannon"}}
    ),
    "a.sav": lambda table, path: pyreadstat.write_sav(table.rename(columns=str.upper), path),
    "a.zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
}


def dated(table, form, frequency="D"):
    """The times as text, starting on the second of January."""
    dates = pd.date_range("2020-01-02", periods=table.t.max() + 1, freq=frequency)
    return table.assign(t=dates[table.t].strftime(form))
