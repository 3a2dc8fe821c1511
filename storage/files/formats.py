"""Which format a file has. Its first bytes decide, since names are often wrong."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from ...estimators.errors import InputError, listing
from .arrow import read_arrow_file
from .delimited import read_delimited
from .source import Source

_NOT_READ = (".rds", ".rda", ".rdata", ".json", ".jsonl", ".pkl", ".pickle", ".sas7bdat", ".html")
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def _open_zstd(path: Path) -> IO[bytes]:
    return io.BufferedReader(pa.input_stream(str(path), compression="zstd"))


_DECOMPRESSORS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": _open_zstd,
}


def read_file(source: Source) -> pd.DataFrame:
    try:
        return source.label(_read(source))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways to report a damaged file
        raise InputError(f"Cannot read '{source.path}': {str(error).strip()}") from None


def _read(source: Source) -> pd.DataFrame:
    path, suffix = source.path, source.path.suffix.lower()
    if suffix in _NOT_READ:
        raise InputError(f"Cannot read '{path}': save it as CSV or Parquet.")
    if suffix in (".parquet", ".pq"):  # perhaps a folder of parts
        return read_arrow_file(source, "parquet")
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith((b"PAR1\x15", b"ARROW1", b"FEA1")):
        return read_arrow_file(source, "parquet" if start.startswith(b"PAR1") else "feather")
    if start.startswith((b"<stata_dta>", b"$FL2", b"$FL3")) or suffix in (".dta", ".sav"):
        from .labelled import read_labelled

        spss = start.startswith(b"$FL") or suffix == ".sav"
        return read_labelled(source, "SPSS" if spss else "Stata")
    if start.startswith(_ZIP):
        with zipfile.ZipFile(path) as archive:
            if not {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
                return read_delimited(partial(archive.open, _only_member(archive)), source)
    if start.startswith((_ZIP, _OLD_EXCEL)):
        from .workbooks import read_workbook

        return read_workbook(source)
    for magic, decompress in _DECOMPRESSORS.items():
        if start.startswith(magic):
            return read_delimited(partial(decompress, path), source)
    return read_delimited(lambda: path.open("rb"), source)


def _only_member(archive: zipfile.ZipFile) -> str:
    """The folders and hidden files that macOS adds do not count."""
    names = [
        name
        for name in archive.namelist()
        if not name.endswith("/") and not Path(name).name.startswith(".")
    ]
    if len(names) != 1:
        raise InputError(
            f"'{archive.filename}' must hold one file, but holds: {listing(names) or 'none'}."
        )
    return names[0]
