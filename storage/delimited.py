"""CSV and other delimited text."""

import bz2
import csv
import gzip
import lzma
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import pandas as pd

from ..estimators.data.panel import Role
from ..estimators.errors import InputError
from .text import detect_encoding

_OPENERS: dict[str, Callable[..., IO[Any]]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_DELIMITERS = ",;\t|"
_MISSING = ["", ".", "NA", "N/A", "#N/A", "NaN", "nan", "NULL"]
# Before 3.1, pandas can misread a number's last bit unless asked not to; then the option went.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_NUMBERS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def read_delimited(path: Path, roles: Mapping[str, Role]) -> pd.DataFrame:
    """Read a table whose first line that is not blank holds the column names."""
    opener = _OPENERS.get(path.suffix.lower(), open)
    with opener(path, "rb") as raw:
        encoding = detect_encoding(raw.read(4))
    try:
        with opener(path, "rt", encoding=encoding) as text:
            table = _parse(text, path, roles)
    except UnicodeDecodeError:
        raise InputError(f"'{path}' is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind == "O":
            role = roles.get(table.columns[position])
            table.isetitem(position, _tidy_text(table.iloc[:, position], role))
    return table


def _parse(text: IO[str], path: Path, roles: Mapping[str, Role]) -> pd.DataFrame:
    header = next((line for line in iter(text.readline, "") if line.strip()), None)
    if header is None:
        raise InputError(f"'{path}' is empty.")
    headings = {mark: next(csv.reader([header], delimiter=mark)) for mark in _DELIMITERS}
    delimiter = max(_DELIMITERS, key=lambda mark: len(headings[mark]))
    names = [name.strip().strip('"') for name in headings[delimiter]]
    text.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)
        try:
            table = pd.read_csv(
                text,
                sep=delimiter,
                header=0,
                names=range(len(names)),  # pandas would rename a repeated name
                index_col=False,
                dtype={
                    position: str
                    for position, name in enumerate(names)
                    if roles.get(name) in ("id", "factor")
                },
                keep_default_na=False,
                na_values=_MISSING,
                skipinitialspace=True,
                low_memory=False,
                **_EXACT_NUMBERS,
            )
        except pd.errors.ParserWarning:
            raise InputError(
                f"The rows of '{path}' have more cells than its first line, '{header.strip()}', "
                "has column names."
            ) from None
    table.columns = names
    return table


def _tidy_text(column: pd.Series, role: Role | None) -> pd.Series:
    """Strip spaces. Ids and levels become numbers, and sort as such, if that merges none."""
    if pd.api.types.infer_dtype(column) != "string":
        return column
    column = column.str.strip()
    column = column.mask(column.isin(_MISSING))
    if role in ("id", "factor") and column.dropna().str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
        return column.astype("string").astype("Int64")
    if role == "factor":
        numbers = pd.to_numeric(column, errors="coerce")
        return numbers if numbers.nunique() == column.nunique() else column
    return column
