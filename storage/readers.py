"""Any kind of data that a user may pass, as one DataFrame."""

import os
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ..estimators.errors import InputError
from .datasets import DATASETS, dataset_path
from .delimited import read_delimited

_NOT_READ = (".xls", ".xlsx", ".ods", ".sav", ".rds", ".rda", ".rdata", ".json", ".pkl", ".pickle")


def load_dataset(name: str) -> pd.DataFrame:
    """A bundled data set. ``panelcube list datasets`` describes them and gives their sources."""
    return read_delimited(dataset_path(name), ())


def as_table(data: Any, id_columns: Collection[str] = ()) -> pd.DataFrame:
    """Accept a pandas, polars or Arrow table, a dict of arrays, a path or a bundled name.

    In a text file, ``id_columns`` are read so that ``01`` and ``1`` stay different.
    """
    if isinstance(data, pd.DataFrame):
        levels = [name for name in data.index.names if name and name not in data.columns]
        return data.reset_index(levels) if levels else data
    if isinstance(data, str | os.PathLike):
        return _read_file(locate(data), id_columns)
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
        return _from_arrow(pa.table(data))
    raise InputError(
        "The data must be a pandas, polars or Arrow table, a dict of arrays or a path, not "
        f"{type(data).__name__}."
    )


def locate(data: str | os.PathLike[str]) -> Path:
    """The file that a path or a bundled name stands for. A file that exists wins."""
    path = Path(data).expanduser()
    if os.path.isfile(path):  # noqa: PTH113  (unlike Path.is_file, this never raises)
        return path
    if str(data) in DATASETS:
        return dataset_path(str(data))
    nearest = get_close_matches(str(data), DATASETS, n=1)
    hint = f" Did you mean the bundled data set '{nearest[0]}'?" if nearest else ""
    raise InputError(f"There is no data file '{data}'.{hint}")


def _read_file(path: Path, id_columns: Collection[str]) -> pd.DataFrame:
    suffix = path.suffix.lower()
    if suffix in _NOT_READ:
        raise InputError(f"Cannot read '{path}': save it as CSV or Parquet.")
    try:
        if suffix in (".parquet", ".pq"):
            from pyarrow import parquet

            return as_table(_from_arrow(parquet.read_table(path)))
        if suffix in (".feather", ".arrow"):
            from pyarrow import feather

            return as_table(_from_arrow(feather.read_table(path)))
        if suffix == ".dta":
            return pd.read_stata(path)
        return read_delimited(path, id_columns)
    except InputError:
        raise
    except Exception as error:  # each library has its own ways to report a damaged file
        raise InputError(f"Cannot read '{path}': {str(error).strip()}") from None


def _from_arrow(table: pa.Table) -> pd.DataFrame:
    # By default an integer column with a gap becomes float, which would merge ids above 2^53.
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    return table.to_pandas(types_mapper=exact.get)


def _from_mapping(data: Mapping[str, Any]) -> pd.DataFrame:
    # Series are taken by position, and lists of integers with a None in them stay integers.
    columns = {}
    for name, values in data.items():
        if isinstance(values, pd.Series):
            values = values.array
        elif isinstance(values, list) and any(value is None for value in values):
            values = pd.array(values)
        columns[name] = values
    try:
        return pd.DataFrame(columns, copy=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"The data are not columns of one length: {error}") from None
